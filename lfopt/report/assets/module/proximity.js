// How far a point is from a mesh, by a hierarchy of boxes over its faces.
import { cross, dot, minus, nearestOnSegment, norm, plus, times } from "./algebra.js";

const LEAF_FACES = 8;
const TOUCHING = 0.003; // of the scene's distance
const proximities = new WeakMap();

/** It is built when first asked for. */
export function proximityOf(mesh) {
  if (!proximities.has(mesh)) proximities.set(mesh, new Proximity(mesh));
  return proximities.get(mesh);
}

function distanceToTriangle(point, corners) {
  const edges = corners.map((corner, i) => [corner, corners[(i + 1) % 3]]);
  const normal = cross(minus(corners[1], corners[0]), minus(corners[2], corners[0]));
  const over = edges.every(([a, b]) => dot(cross(minus(b, a), minus(point, a)), normal) > 0);
  if (over) return Math.abs(dot(minus(point, corners[0]), normal)) / norm(normal);
  return Math.min(...edges.map(([a, b]) => norm(minus(point, nearestOnSegment(point, a, b)))));
}

class Proximity {
  constructor({ positions, faces }) {
    Object.assign(this, { positions, faces, order: new Uint32Array(faces.length / 3).map((_, face) => face) });
    this.root = this.node(0, this.order.length);
  }

  /** The box round a run of `order`. It is split only when a search enters it, which few ever do. */
  node(first, end) {
    const { positions, faces, order } = this;
    const [low, high] = [[Infinity, Infinity, Infinity], [-Infinity, -Infinity, -Infinity]];
    for (let corner = 3 * first; corner < 3 * end; corner++) {
      const at = 3 * faces[3 * order[Math.floor(corner / 3)] + (corner % 3)];
      for (let axis = 0; axis < 3; axis++) {
        low[axis] = Math.min(low[axis], positions[at + axis]);
        high[axis] = Math.max(high[axis], positions[at + axis]);
      }
    }
    return { first, end, low, high, halves: null };
  }

  /** At the mean of the faces' first corners, along the longest side. */
  split({ first, end, low, high }) {
    const [{ positions, faces }, run, sides] = [this, this.order.subarray(first, end), minus(high, low)];
    const axis = sides.indexOf(Math.max(...sides));
    const place = (face) => positions[3 * faces[3 * face] + axis];
    const mean = run.reduce((total, face) => total + place(face), 0) / run.length;
    let below = 0;
    run.forEach((face, i) => {
      if (place(face) >= mean) return;
      run[i] = run[below];
      run[below++] = face;
    });
    const middle = first + (below % run.length || run.length >> 1);
    return [this.node(first, middle), this.node(middle, end)];
  }

  /** The distance to the nearest face, or `limit` if that is less. */
  distance(point, limit) {
    const { positions, faces, order } = this;
    const gap = ({ low, high }) => norm(point.map((value, axis) => Math.max(low[axis] - value, value - high[axis], 0)));
    const corner = (at) => Array.from(positions.subarray(3 * faces[at], 3 * faces[at] + 3));
    for (const waiting = [this.root]; waiting.length; ) {
      const node = waiting.pop();
      if (gap(node) >= limit) continue;
      if (node.end - node.first > LEAF_FACES) {
        const [a, b] = (node.halves ??= this.split(node));
        waiting.push(...(gap(a) < gap(b) ? [b, a] : [a, b]));
        continue;
      }
      for (const face of order.subarray(node.first, node.end)) {
        limit = Math.min(limit, distanceToTriangle(point, [0, 1, 2].map((i) => corner(3 * face + i))));
      }
    }
    return limit;
  }

  /** Whether the segment from `a` to `b` touches the mesh. Each step along it is as long as the mesh is far. */
  crosses(a, b) {
    const length = norm(minus(b, a));
    for (let gone = 0, step; gone < length; gone += step) {
      step = this.distance(plus(a, times(minus(b, a), gone / length)), length - gone + TOUCHING);
      if (step < TOUCHING) return true;
    }
    return false;
  }
}
