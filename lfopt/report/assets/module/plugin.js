// The plugin for GLTFLoader. lfopt.d.ts says what it offers.
import { EXTENSION } from "./library.js";
import { hasLumigraph, readLumigraph } from "./lumigraph.js";
import { lumigraphMeshClass, sharedAsset } from "./three-mesh.js";

export function lumigraphPlugin(three, { onFallback = (error) => console.warn(`lfopt: ${error.message}`) } = {}) {
  if (!three?.Mesh) throw new TypeError("Give lumigraphPlugin your three.js: loader.register(lumigraphPlugin(THREE)).");
  const LumigraphMesh = lumigraphMeshClass(three);

  async function meshOf(parser, index) {
    const node = parser.json.nodes[index];
    const part = async (view) => new Uint8Array(await parser.getDependency("bufferView", view));
    async function plainMesh(error) {
      const plain = await parser.createNodeMesh(index);
      if (!plain) throw error;
      onFallback(new Error(`${error.message} The plain texture is shown instead.`, { cause: error }));
      return plain;
    }
    const fail = (mesh, error) => plainMesh(error).then((plain) => mesh.add(plain.clone()), onFallback);
    return readLumigraph(node, part).then((lumigraph) => new LumigraphMesh(sharedAsset(three, lumigraph, fail)), plainMesh);
  }

  return (parser) => ({ name: EXTENSION, createNodeMesh: (index) => (hasLumigraph(parser.json.nodes[index]) ? meshOf(parser, index) : null) });
}

export function isLumigraph(object) {
  return Boolean(object?.isLumigraph);
}
