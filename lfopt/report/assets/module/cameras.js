// Cameras as in lfopt.scene: {K, R, centre, width, height}. Lengths are in units of the scene's distance.
// One that stands far outside the capture also has a `remoteness`: how many times farther from the scene it is.
import { across, apply, dot, inverted, minus, norm, plus, product, times, transposed, unit } from "./algebra.js";

const OVERSAMPLING = 1.5; // a picture's pixels to one of the photographs', at most; more add no detail

export const focal = ({ K }) => (K[0][0] + K[1][1]) / 2;
export const sizeOf = ({ width, height }) => [width, height];
export const parallaxScale = (camera, view) => focal(view) * norm(minus(view.centre, camera.centre));

/** As if a remote camera stood as near as the photographs. Else the least bump would hide a point from all of them. */
export const hidingScale = (camera, view) => parallaxScale(camera, view) / (camera.remoteness ?? 1);
export const nearFocal = (camera) => focal(camera) / (camera.remoteness ?? 1);

export function resized(camera, width, height) {
  const [x, y, last] = camera.K;
  return { ...camera, K: [times(x, width / camera.width), times(y, height / camera.height), last], width, height };
}

/** With `density` times as many pixels along each side, or fewer if that would be over `mostPixels`. */
export function resampled(camera, density, mostPixels) {
  const scale = Math.min(density, Math.sqrt(mostPixels / (camera.width * camera.height)));
  return resized(camera, ...sizeOf(camera).map((side) => Math.max(1, Math.round(side * scale))));
}

/** How many pixels a blended picture needs along each of `camera`'s, at most. */
export function usefulDensity(camera, sharpestFocal) {
  return (OVERSAMPLING * sharpestFocal) / nearFocal(camera);
}

/** The point at a depth of 1 behind the middle of the picture. */
export function pointAhead({ K, R, centre, width, height }) {
  return plus(centre, apply(transposed(R), apply(inverted(K), [width / 2, height / 2, 1])));
}

/** K, R and the centre of the three rows of four numbers that take a point to its pixel. */
export function decomposed(rows) {
  const left = rows.map((row) => row.slice(0, 3));
  const z = unit(left[2]);
  const y = unit(across(left[1], z));
  const R = [unit(across(across(left[0], z), y)), y, z];
  const K = product(left, transposed(R)).map((row) => times(row, 1 / norm(left[2])));
  return { K, R, centre: apply(inverted(left), rows.map((row) => -row[3])) };
}

/** The twin of lfopt.scene.nearest_cameras. */
export function nearestViews(camera, candidates, count) {
  const distances = candidates.map((view) => norm(minus(view.centre, camera.centre)));
  const farthest = Math.max(...distances) || 1;
  const rank = (view, i) => 2e6 * (dot(view.R[2], camera.R[2]) < 0) + Math.round((1e6 * distances[i]) / farthest);
  const ranked = candidates.map((view, i) => ({ view, rank: rank(view, i) })).sort((a, b) => a.rank - b.rank);
  return ranked.slice(0, count).map(({ view }) => view);
}

/** A similarity that takes x to `scale * rotation * x + shift`. */
export class Frame {
  constructor(rotation, scale, shift) {
    Object.assign(this, { rotation, scale, shift });
  }

  point(point) {
    return plus(times(apply(this.rotation, point), this.scale), this.shift);
  }

  /** Flat triples. */
  points(positions) {
    const moved = new Float32Array(positions.length);
    for (let i = 0; i < positions.length; i += 3) moved.set(this.point(positions.subarray(i, i + 3)), i);
    return moved;
  }

  camera(camera) {
    return { ...camera, R: product(camera.R, transposed(this.rotation)), centre: this.point(camera.centre) };
  }

  after(first) {
    return new Frame(product(this.rotation, first.rotation), this.scale * first.scale, this.point(first.shift));
  }

  get inverse() {
    const back = transposed(this.rotation);
    return new Frame(back, 1 / this.scale, times(apply(back, this.shift), -1 / this.scale));
  }
}
