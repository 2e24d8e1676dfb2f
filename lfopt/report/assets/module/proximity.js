// How far a point is from a mesh, by a hierarchy of boxes over its faces.
import { clamp, minus, norm, plus, times } from "./algebra.js";

const LEAF_FACES = 8;
const TOUCHING = 0.003; // of the scene's distance
const proximities = new WeakMap();

/** It is built when first asked for. */
export function proximityOf(mesh) {
  if (!proximities.has(mesh)) proximities.set(mesh, new Proximity(mesh));
  return proximities.get(mesh);
}

// These two run thousands of times in a frame, so they make no arrays.

function squaredGapToBox([x, y, z], { low, high }) {
  return Math.max(low[0] - x, x - high[0], 0) ** 2 + Math.max(low[1] - y, y - high[1], 0) ** 2 + Math.max(low[2] - z, z - high[2], 0) ** 2;
}

/** To the face's plane if the point lies over the face, and else to the nearest edge. */
function squaredGapToFace([x, y, z], p, faces, face) {
  const a = 3 * faces[3 * face], b = 3 * faces[3 * face + 1], c = 3 * faces[3 * face + 2];
  const ux = p[b] - p[a], uy = p[b + 1] - p[a + 1], uz = p[b + 2] - p[a + 2];
  const vx = p[c] - p[a], vy = p[c + 1] - p[a + 1], vz = p[c + 2] - p[a + 2];
  const nx = uy * vz - uz * vy, ny = uz * vx - ux * vz, nz = ux * vy - uy * vx;
  let over = true, least = Infinity;
  for (let corner = 0; corner < 3; corner++) {
    const from = 3 * faces[3 * face + corner], to = 3 * faces[3 * face + ((corner + 1) % 3)];
    const ex = p[to] - p[from], ey = p[to + 1] - p[from + 1], ez = p[to + 2] - p[from + 2];
    const dx = x - p[from], dy = y - p[from + 1], dz = z - p[from + 2];
    const along = clamp((dx * ex + dy * ey + dz * ez) / (ex * ex + ey * ey + ez * ez) || 0, 0, 1);
    least = Math.min(least, (dx - along * ex) ** 2 + (dy - along * ey) ** 2 + (dz - along * ez) ** 2);
    over &&= (ey * dz - ez * dy) * nx + (ez * dx - ex * dz) * ny + (ex * dy - ey * dx) * nz > 0;
  }
  return over ? ((x - p[a]) * nx + (y - p[a + 1]) * ny + (z - p[a + 2]) * nz) ** 2 / (nx * nx + ny * ny + nz * nz) : least;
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
    let least = limit ** 2;
    for (const waiting = [this.root]; waiting.length; ) {
      const node = waiting.pop();
      if (squaredGapToBox(point, node) >= least) continue;
      if (node.end - node.first > LEAF_FACES) {
        const [a, b] = (node.halves ??= this.split(node));
        if (squaredGapToBox(point, a) < squaredGapToBox(point, b)) waiting.push(b, a);
        else waiting.push(a, b);
      } else {
        for (let at = node.first; at < node.end; at++) least = Math.min(least, squaredGapToFace(point, positions, faces, order[at]));
      }
    }
    return Math.sqrt(least);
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
