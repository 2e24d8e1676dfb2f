// What a three.js camera sees of a light field, as one of our cameras.
import { apply, clamp, dot, inverted, minus, norm, plus, times, transposed } from "./algebra.js";
import { decomposed, resampled, usefulDensity } from "./cameras.js";

const PARALLEL_DISTANCE = 300; // of the scene's; a camera this far away stands in for an orthographic one
const CROP_MARGIN = 4; // pixels round an object's box, which hold its soft outline
const LEAST_DENSITY = 0.5; // of the screen's; with fewer pixels, the steps of a contour would show

/** The rows that take a point of the light field to its pixel. `toClip` is a matrix of three.js, and `size` the viewport's. */
function pixelRows({ elements }, [width, height]) {
  const [x, y, z, w] = [0, 1, 2, 3].map((row) => [0, 4, 8, 12].map((column) => elements[column + row]));
  return { x: times(plus(w, x), width / 2), y: times(minus(w, y), height / 2), z, w };
}

function pinhole({ x, y, z, w }, middle, reversed) {
  if (norm(w.slice(0, 3)) > 0) return decomposed([x, y, w]);
  const at = (row) => dot(row, middle) + row[3];
  const axis = times(z.slice(0, 3), (reversed ? -1 : 1) / (PARALLEL_DISTANCE * norm(z.slice(0, 3))));
  const depth = [...axis, 1 - dot(axis, middle)];
  const converging = (row) => plus(row, times(minus(depth, [0, 0, 0, 1]), at(row)));
  return decomposed([converging(x), converging(y), depth]);
}

/**
 * {camera, window}: the camera to blend for, and the viewport's pixels that it shows, as left, top, width and height.
 * Unless the picture is `whole` it holds only the `corners` of the mesh's box, so that a small object costs little and
 * chooses its photographs for itself. It is null if they are out of sight.
 */
export function sighting(toClip, size, { corners, whole, reversed, sharpestFocal, mostPixels }) {
  const middle = times(plus(corners[0], corners[7]), 0.5);
  const { K, R, centre } = pinhole(pixelRows(toClip, size), middle, reversed);
  const landed = corners.map((corner) => apply(K, apply(R, minus(corner, centre))));
  const nearest = Math.min(...landed.map((point) => point[2]));
  const ends = size.map((side, axis) => {
    if (whole || nearest <= 0) return [0, side];
    const places = landed.map((point) => point[axis] / point[2]);
    return [Math.floor(Math.min(...places) - CROP_MARGIN), Math.ceil(Math.max(...places) + CROP_MARGIN)].map((end) => clamp(end, 0, side));
  });
  const [[left, width], [top, height]] = ends.map(([low, high]) => [low, high - low]);
  if (!(width > 0 && height > 0) || ![...K.flat(), ...centre].every(Number.isFinite)) return null;
  const cropped = { K: [minus(K[0], [0, 0, left]), minus(K[1], [0, 0, top]), K[2]], R, centre, width, height };
  if (nearest > 1) Object.assign(cropped, { near: nearest / 4, remoteness: nearest });
  const density = clamp(usefulDensity(cropped, sharpestFocal), LEAST_DENSITY, 1);
  return { camera: resampled(cropped, density, mostPixels), window: [left, top, width, height] };
}

/** Column by column, the 4 × 4 matrix that takes a pixel's (x, y, 1, inverse depth) to its point. */
export function unprojection({ K, R, centre }) {
  return [...transposed(inverted(K)).flatMap((column) => [...apply(transposed(R), column), 0]), ...centre, 1];
}
