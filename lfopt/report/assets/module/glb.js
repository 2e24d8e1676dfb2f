// Reads the GLB files that lfopt writes: the container, the textured mesh and the camera that goes with it.
import { minus, times } from "./algebra.js";
import { checkedCamera, checkedDirection, checkedLength, checkedMesh, checkedNumbers, demand } from "./checks.js";
import { loadImage } from "./images.js";

const GLB_HEADER = 20; // bytes, with the header of the first chunk
const CHUNK_HEADER = 8;
const MODEL_PICTURE = 1000; // pixels down the picture of a model's camera, which glTF gives no size
// By glTF's component type: the bytes, the reader, and what stands for 1 if it is normalised.
const COMPONENTS = { 5121: [1, "getUint8", 255], 5123: [2, "getUint16", 65535], 5125: [4, "getUint32"], 5126: [4, "getFloat32"] };

export class Glb {
  constructor(bytes) {
    const text = (from, to) => new TextDecoder().decode(bytes.subarray(from, to));
    if (bytes.length < GLB_HEADER || text(0, 4) !== "glTF") throw new Error("This is not a GLB file.");
    const header = new DataView(bytes.buffer, bytes.byteOffset);
    const jsonEnd = GLB_HEADER + header.getUint32(12, true);
    demand(jsonEnd <= bytes.length, "it is cut short");
    try {
      this.json = JSON.parse(text(GLB_HEADER, jsonEnd));
    } catch {
      demand(false, "its JSON cannot be read");
    }
    demand(Array.isArray(this.json?.nodes), "it has no nodes");
    this.binary = bytes.subarray(jsonEnd + CHUNK_HEADER);
  }

  /** The bytes of a buffer view. */
  part(index) {
    const { byteOffset = 0, byteLength } = this.json.bufferViews?.[index] ?? {};
    demand(byteOffset >= 0 && byteOffset + byteLength <= this.binary.length, "it is cut short, or lacks a part");
    return this.binary.subarray(byteOffset, byteOffset + byteLength);
  }

  /** An accessor's rows of `width` numbers, flat in an array of this `Kind`. */
  rows(index, width, Kind) {
    const { bufferView, byteOffset = 0, componentType, count, normalized } = this.json.accessors?.[index] ?? {};
    const [bytes, [size, read, one] = []] = [this.part(bufferView), COMPONENTS[componentType]];
    const stride = Math.max(this.json.bufferViews[bufferView].byteStride ?? 0, width * size);
    demand(count > 0 && byteOffset >= 0 && byteOffset + (count - 1) * stride + width * size <= bytes.length, "a mesh is cut short");
    const view = new DataView(bytes.buffer, bytes.byteOffset + byteOffset);
    return new Kind(width * count).map((_, i) => view[read](Math.floor(i / width) * stride + (i % width) * size, true) / (normalized ? one : 1));
  }

  /** What tells the run that the file is of. */
  get run() {
    return this.json.asset?.extras?.run;
  }

  get meshNode() {
    return this.json.nodes.find((node) => this.json.meshes?.[node?.mesh]);
  }

  /** {positions, faces, places, image} in its node's frame, or null if the file has no textured mesh. */
  async texturedMesh() {
    const { attributes, indices } = this.json.meshes?.[this.meshNode?.mesh]?.primitives?.[0] ?? {};
    const image = this.json.images?.[0];
    if (attributes?.TEXCOORD_0 === undefined || !image) return null;
    const mesh = checkedMesh(this.rows(attributes.POSITION, 3, Float32Array), this.rows(indices, 1, Uint32Array));
    const places = this.rows(attributes.TEXCOORD_0, 2, Float32Array);
    demand(3 * places.length === 2 * mesh.positions.length, "its texture does not fit its mesh");
    return { ...mesh, places, image: await loadImage(this.part(image.bufferView), image.mimeType, false) };
  }

  /** {camera, up, distance} in the frame of the mesh's node, as lfopt.formats.mesh_encoding.Viewpoint; or null. */
  viewpoint() {
    const node = this.json.nodes.find((each) => each?.extras?.up && this.json.cameras?.[each.camera]?.perspective);
    if (!node) return null;
    const { yfov, aspectRatio } = this.json.cameras[node.camera].perspective;
    const column = (i) => checkedNumbers(node.matrix, "the camera's matrix", 16).slice(4 * i, 4 * i + 3);
    const [width, height, length] = [Math.round(MODEL_PICTURE * aspectRatio), MODEL_PICTURE, MODEL_PICTURE / 2 / Math.tan(yfov / 2)];
    const K = [[length, 0, width / 2], [0, length, height / 2], [0, 0, 1]];
    const centre = minus(column(3), this.meshNode.translation ?? [0, 0, 0]);
    return {
      camera: checkedCamera({ K, R: [column(0), times(column(1), -1), times(column(2), -1)], centre, width, height }),
      up: checkedDirection(node.extras.up, "the vertical"),
      distance: checkedLength(node.extras.distance, "the distance"),
    };
  }
}
