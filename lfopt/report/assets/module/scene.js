// What the element shows: a light field with its textured model, or either of them alone.
import { plus, times } from "./algebra.js";
import { Frame } from "./cameras.js";
import { Glb } from "./glb.js";
import { hasLumigraph, readFrame, readLumigraph } from "./lumigraph.js";

const UNTURNED = [[1, 0, 0], [0, 1, 0], [0, 0, 1]];
const NO_MODEL = "This is not a textured GLB as lfopt render writes it.";

/** The bytes of a URL, a Blob, a buffer or a view of one. `progress` is told how many have come. */
export async function bytesOf(source, signal, progress) {
  if (typeof source !== "string" && !(source instanceof URL)) return new Uint8Array(await new Blob([source]).arrayBuffer());
  const chunks = [];
  try {
    const response = await fetch(source, { signal });
    if (!response.ok) throw new Error(`the server answered ${response.status}`);
    let length = 0;
    for (let reader = response.body.getReader(), chunk; (chunk = (await reader.read()).value); chunks.push(chunk)) progress((length += chunk.length));
  } catch (error) {
    throw new Error(`The file ${String(source).slice(0, 200)} could not be loaded: ${error.message}.`);
  }
  return bytesOf(new Blob(chunks));
}

/** From the data set's frame to that of the file's mesh, or null if the file does not say. */
function modelFrame(glb) {
  const matrix = glb.json.asset?.extras?.fromDataSet;
  return matrix ? readFrame(matrix, 1) : null;
}

/** A textured model as a scene with no photographs, about the point that its camera looks at. */
async function readModel(glb) {
  const mesh = await glb.texturedMesh();
  const viewpoint = mesh && glb.viewpoint();
  if (!viewpoint) throw new Error(NO_MODEL);
  const { camera, up, distance } = viewpoint;
  const frame = new Frame(UNTURNED, 1 / distance, times(plus(camera.centre, times(camera.R[2], distance)), -1 / distance));
  const [model, start] = [{ ...mesh, positions: frame.points(mesh.positions) }, frame.camera(camera)];
  const fromDataSet = frame.after(modelFrame(glb) ?? new Frame(UNTURNED, 1, [0, 0, 0]));
  return { model, proxy: model, meshes: new Map(), views: [], sources: [], up, hub: [0, 0, 0], start, fromDataSet, run: glb.run };
}

/** What `readLumigraph` gives, the `model` and the `run`. If one of the first two is damaged the other is kept, with a `warning`. */
export async function readScene(bytes) {
  const glb = new Glb(bytes);
  const node = glb.json.nodes.find(hasLumigraph);
  if (!node) return readModel(glb);
  const [field, mesh] = await Promise.allSettled([readLumigraph(node, (index) => glb.part(index)), glb.texturedMesh()]);
  if (field.reason) {
    const scene = await readModel(glb).catch(() => Promise.reject(field.reason));
    return { ...scene, warning: `${field.reason.message} This is its plain texture.` };
  }
  const model = mesh.value && { ...mesh.value, positions: mesh.value.positions.map((length) => length / field.value.distance) };
  return { ...field.value, model, run: glb.run, warning: mesh.reason && `${mesh.reason.message} The plain texture cannot be shown.` };
}

/** The textured model of another GLB of the same run, in the frame of `scene`. */
export async function readModelFor(scene, bytes) {
  const glb = new Glb(bytes);
  const mesh = await glb.texturedMesh();
  if (!mesh) throw new Error(NO_MODEL);
  const frame = modelFrame(glb);
  if (glb.run && glb.run !== scene.run) throw new Error("This model is of another scene, or of another run of this one.");
  if (!glb.run || !frame) throw new Error("This model does not say which scene it is of. Write it again with lfopt render.");
  return { ...mesh, positions: scene.fromDataSet.after(frame.inverse).points(mesh.positions) };
}
