// Reads the glTF extension that lfopt's docs/gltf-extension.md specifies.
import { norm, times, transposed } from "./algebra.js";
import { Frame } from "./cameras.js";
import { checkedCamera, checkedCount, checkedDirection, checkedLength, checkedMesh, checkedNumbers, checkedSize, demand } from "./checks.js";
import { loadImage } from "./images.js";
import { BLEND_PARAMETERS, EXTENSION, MOST_BLENDED, VERSION } from "./library.js";

const MOST_TRIPLES = 20_000_000; // far more than a browser draws in time
const DECODED_PIXELS = 32_000_000; // up to these, all photographs stay decoded, so that no frame waits for one

export const hasLumigraph = (node) => Boolean(node?.extensions?.[EXTENSION]);

/** A zlib stream that must hold `length` bytes. */
async function inflated(bytes, length) {
  const [reader, whole] = [new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate")).getReader(), new Uint8Array(length)];
  let filled = 0;
  try {
    for (let chunk; (chunk = (await reader.read()).value); filled += chunk.length) whole.set(chunk, filled);
  } catch {
    filled = NaN;
  }
  demand(filled === length, "a packed part cannot be unpacked");
  return whole;
}

async function unpackedTriples(bytes, triples) {
  const count = 3 * checkedCount(triples, "a mesh's size", MOST_TRIPLES);
  const [planes, values] = [await inflated(bytes, 4 * count), new Int32Array(count)];
  for (let i = 0; i < count; i++) {
    const folded = planes[i] | (planes[count + i] << 8) | (planes[2 * count + i] << 16) | (planes[3 * count + i] << 24);
    values[i] = ((folded >>> 1) ^ -(folded & 1)) + (i < 3 ? 0 : values[i - 3]);
  }
  return values;
}

function readBlend(table) {
  demand(["plain", "soft"].includes(table?.kind), "its blend is unknown");
  const soft = table.kind === "soft";
  const parameters = Object.entries(soft ? BLEND_PARAMETERS : {}).map(([name, key]) => [name, checkedNumbers(table[key], key)]);
  return {
    soft,
    sources: Math.min(checkedCount(table.sources, "the number of sources", Infinity), MOST_BLENDED),
    ...Object.fromEntries(["occlusion", "fill", "cutouts", "steady"].map((name) => [name, Boolean(table[name])])),
    zenith: table.zenith ? checkedDirection(table.zenith, "the zenith") : null,
    parameters: Object.fromEntries(parameters),
  };
}

/** From the data set's frame to ours. */
export function readFrame(matrix, distance) {
  const columns = [0, 4, 8, 12].map((first) => checkedNumbers(matrix, "fromDataSet", 16).slice(first, first + 3));
  const scale = checkedLength(norm(columns[0]), "the scale of fromDataSet");
  const rotation = transposed(columns.slice(0, 3).map((column) => times(column, 1 / scale)));
  return new Frame(rotation, scale / distance, times(columns[3], 1 / distance));
}

/**
 * A node's light field, with its lengths divided by the scene's distance. `part(index)` gives a buffer view's bytes,
 * or a promise of them. A view has its camera's properties, a `name`, and perhaps a `photograph` and an `own` depth.
 */
export async function readLumigraph(node, part) {
  const table = node.extensions[EXTENSION];
  if (table.version > VERSION) throw new Error("The file was written by a newer lfopt. Use the lfopt.js that came with it.");
  const { navigation, views: listed } = table;
  const distance = checkedLength(navigation?.distance, "the distance");
  const placed = (camera) => ({ ...checkedCamera(camera), centre: times(camera.centre, 1 / distance) });
  demand(Array.isArray(listed) && listed.some((view) => view?.photograph), "it has no photograph");
  const pixels = listed.reduce((total, view) => total + (view?.photograph ? view.width * view.height : 0), 0);

  async function readMesh(packed) {
    const step = checkedLength(packed?.step, "a mesh's step") / distance;
    const steps = await unpackedTriples(await part(packed.vertices), packed.vertexCount);
    const faces = await unpackedTriples(await part(packed.faces), packed.faceCount);
    return checkedMesh(new Float32Array(steps).map((steps) => steps * step), new Uint32Array(faces.buffer));
  }

  async function readView(listing) {
    const [view, { photograph, ownDepth }] = [{ ...placed(listing), name: String(listing.name) }, listing];
    if (!photograph) return view;
    view.photograph = await loadImage(await part(photograph.bufferView), photograph.mimeType, pixels <= DECODED_PIXELS);
    demand(view.photograph.width === view.width && view.photograph.height === view.height, "a photograph lacks its camera's size");
    if (!ownDepth) return view;
    const { width, height } = checkedSize(ownDepth);
    const levels = new Int8Array((await inflated(await part(ownDepth.bufferView), width * height)).buffer);
    return { ...view, own: { width, height, levels, step: checkedNumbers(ownDepth.step, "an own depth's step") * distance } };
  }

  const described = {
    blend: readBlend(table.blend),
    background: checkedNumbers(table.background ?? -1, "the background"),
    distance,
    up: checkedDirection(navigation.up, "the vertical"),
    hub: navigation.hub ? times(checkedNumbers(navigation.hub, "the hub", 3), 1 / distance) : null,
    start: placed(navigation.start),
    fromDataSet: readFrame(table.fromDataSet ?? [1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1], distance),
  };
  const others = Object.entries(table.meshes ?? {}).map(async ([name, packed]) => [name, await readMesh(packed)]);
  const [proxy, meshes, views] = await Promise.all([readMesh(table.proxy), Promise.all(others), Promise.all(listed.map(readView))]);
  return { ...described, proxy, meshes: new Map(meshes), views, sources: views.filter((view) => view.photograph) };
}

/** Frees the decoded photographs, without waiting for the garbage collector. */
export function closeLumigraph(lumigraph) {
  for (const { photograph } of lumigraph.sources) photograph.close?.();
}
