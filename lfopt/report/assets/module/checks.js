// What a file says is checked before it sizes an array or becomes the text of a shader.
import { cross, dot } from "./algebra.js";

const LONGEST_SIDE = 16384; // pixels; no GPU holds more

export function demand(condition, what) {
  if (!condition) throw new Error(`The file is damaged: ${what}.`);
}

/** A finite number, or nested lists of them with these lengths. */
export function checkedNumbers(value, name, ...shape) {
  demand(shape.length ? Array.isArray(value) && value.length === shape[0] : Number.isFinite(value), `${name} is not valid`);
  return shape.length ? value.map((each) => checkedNumbers(each, name, ...shape.slice(1))) : value;
}

export function checkedCount(value, name, most) {
  demand(Number.isInteger(value) && value > 0 && value <= most, `${name} is not from 1 to ${most}`);
  return value;
}

export function checkedLength(value, name) {
  demand(checkedNumbers(value, name) > 0, `${name} is not above 0`);
  return value;
}

export function checkedDirection(value, name) {
  demand(Math.abs(Math.hypot(...checkedNumbers(value, name, 3)) - 1) < 0.01, `${name} is no unit vector`);
  return value;
}

export function checkedSize(table) {
  return { width: checkedCount(table?.width, "a width", LONGEST_SIDE), height: checkedCount(table.height, "a height", LONGEST_SIDE) };
}

export function checkedCamera(table) {
  const [size, K, R] = [checkedSize(table), checkedNumbers(table.K, "K", 3, 3), checkedNumbers(table.R, "R", 3, 3)];
  demand(K[0][0] > 0 && K[1][1] > 0 && K[2][2] === 1, "a camera has no focal length");
  demand(Math.abs(dot(R[0], cross(R[1], R[2])) - 1) < 0.1, "a camera's R is no rotation");
  return { K, R, centre: checkedNumbers(table.centre, "a camera's centre", 3), ...size };
}

export function checkedMesh(positions, faces) {
  demand(faces.length % 3 === 0 && faces.every((vertex) => 3 * vertex < positions.length), "a face names no vertex");
  demand(positions.every(Number.isFinite), "a vertex lies nowhere");
  return { positions, faces };
}
