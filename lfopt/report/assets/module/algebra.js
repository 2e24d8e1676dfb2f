// Vectors are arrays, and matrices are arrays of rows.

export const clamp = (value, low, high) => Math.min(high, Math.max(low, value));
export const sum = (values) => values.reduce((total, value) => total + value, 0);
export const indices = (count) => Array.from({ length: count }, (_, i) => i);
export const median = (values) => Float64Array.from(values).sort()[values.length >> 1];
export const radians = (degrees) => (degrees * Math.PI) / 180;

export const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
export const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
export const plus = (a, b) => a.map((value, i) => value + b[i]);
export const minus = (a, b) => a.map((value, i) => value - b[i]);
export const times = (a, factor) => a.map((value) => value * factor);
export const norm = (a) => Math.hypot(...a);
export const unit = (a) => times(a, 1 / norm(a));
/** What is left of `a` without its part along a unit `axis`. */
export const across = (a, axis) => minus(a, times(axis, dot(a, axis)));

export const apply = (matrix, vector) => matrix.map((row) => dot(row, vector));
export const transposed = (matrix) => matrix[0].map((_, i) => matrix.map((row) => row[i]));
export const product = (a, b) => a.map((row) => apply(transposed(b), row));
export const columnMajor = (matrix) => transposed(matrix).flat();

export function inverted([a, b, c]) {
  return transposed([cross(b, c), cross(c, a), cross(a, b)]).map((row) => times(row, 1 / dot(a, cross(b, c))));
}

/** Rodrigues' rotation of a vector about a unit axis. */
export function rotated(vector, axis, angle) {
  const along = times(axis, dot(axis, vector) * (1 - Math.cos(angle)));
  return plus(plus(times(vector, Math.cos(angle)), times(cross(axis, vector), Math.sin(angle))), along);
}

/** The point of the segment from `a` to `b` that is nearest to `point`. */
export function nearestOnSegment(point, a, b) {
  const edge = minus(b, a);
  return plus(a, times(edge, clamp(dot(minus(point, a), edge) / dot(edge, edge) || 0, 0, 1)));
}

/** Gauss-Jordan elimination of a positive definite matrix, for several right-hand sides. */
export function solved(matrix, sides) {
  let rows = matrix.map((row, i) => [...row, ...sides[i]]);
  for (const i of indices(rows.length)) {
    const pivot = times(rows[i], 1 / rows[i][i]);
    rows = rows.map((row, j) => (i === j ? pivot : minus(row, times(pivot, row[i]))));
  }
  return rows.map((row) => row.slice(matrix.length));
}
