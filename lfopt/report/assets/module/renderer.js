// The WebGL 2 twin of lfopt.lumigraph.Renderer. Inverse depths are kept as the bits of floats in integer textures,
// which every WebGL 2 can draw to. Those textures have the picture's top row first; the finished picture has it last.
import { apply, columnMajor, indices, inverted, minus, product, times, transposed } from "./algebra.js";
import { hidingScale, sizeOf } from "./cameras.js";
import { Gpu } from "./gpu.js";
import { CONSTANTS, PLAIN_CONSTANTS, SOFT_CONSTANTS } from "./library.js";
import { PlainBlend } from "./plain-blend.js";
import { SoftBlend } from "./soft-blend.js";

const SPARE_LAYERS = 4; // so that a drag to and fro does not upload the same photographs again
const NEAR = 0.005; // of the scene's distance, unless a camera has its own `near`

const largestSize = (pictures) => ["width", "height"].map((side) => Math.max(...pictures.map((each) => each[side])));

/** The uniforms of `mesh-vertex`. `yDirection` is 1 for a texture of depths and -1 for a picture. */
export function aimed({ K, R, centre, width, height, near = NEAR }, yDirection) {
  const toClip = [[2 / width, 0, -1], [0, (2 * yDirection) / height, -yDirection], [0, 0, 1]];
  return { rotation: columnMajor(R), projection: columnMajor(product(toClip, K)), centre, near };
}

export class Renderer {
  /** `lumigraph` is what `readLumigraph` gives, and `deleted` is as for a `Gpu`. */
  constructor(gl, lumigraph, deleted) {
    const { blend, sources, background } = lumigraph;
    const constants = {
      ...CONSTANTS,
      ...(blend.soft ? SOFT_CONSTANTS : PLAIN_CONSTANTS),
      ...blend.parameters,
      ...{ SOURCES: blend.sources, OCCLUSION: blend.occlusion, FILL: blend.fill, CUTOUTS: blend.cutouts, BACKGROUND: background },
    };
    const gpu = new Gpu(gl, constants, deleted);
    Object.assign(this, { gl, gpu, lumigraph, constants, staleMipmaps: true });

    const count = Math.min(sources.length, blend.sources + SPARE_LAYERS);
    this.layers = indices(count).map((index) => ({ index, view: null, mesh: null }));
    this.photos = gpu.texture("RGBA8", [...largestSize(sources), count], { filter: "LINEAR", mipmaps: blend.soft });
    this.occluders = gpu.texture("R32UI", [...largestSize(sources), count]);
    this.hasOwnDepths = blend.soft && sources.every((view) => view.own);
    this.levels = gpu.texture("R8I", this.hasOwnDepths ? largestSize(sources.map((view) => view.own)) : [1, 1]);
    this.blend = new (blend.soft ? SoftBlend : PlainBlend)(this);
  }

  dispose() {
    this.gpu.dispose();
  }

  /** Own depths are offsets from the proxy, and serve no other mesh. */
  usesOwnDepths(mesh) {
    return this.hasOwnDepths && mesh === this.lumigraph.proxy;
  }

  /** Draws inverse depths into a texture or its `layer`. If `camera` is a view's, its own depth moves the mesh's. */
  rasterize(mesh, camera, texture, { layer, asOccluder = true } = {}) {
    const { gl, gpu, levels } = this;
    const own = this.usesOwnDepths(mesh) && camera.own;
    if (own) {
      gpu.bind(levels);
      gl.pixelStorei(gl.UNPACK_ALIGNMENT, 1);
      gl.pixelStorei(gl.UNPACK_PREMULTIPLY_ALPHA_WEBGL, false);
      gl.texSubImage2D(levels.kind, 0, 0, 0, own.width, own.height, gl.RED_INTEGER, gl.BYTE, own.levels);
    }
    const moved = own ? { levelStep: own.step, toLevels: [own.width / camera.width, own.height / camera.height] } : { levelStep: 0 };
    gpu.target(texture, sizeOf(camera), { layer, zBuffer: true });
    gpu.use("mesh-vertex", "mesh-depth", { ...aimed(camera, 1), ...moved, levels, asOccluder });
    gpu.drawMesh(mesh);
  }

  /** The layers that hold the photographs of `views`, and the mesh's depths in them. The least recent are reused. */
  layersOf(views, mesh) {
    const { gl, gpu, photos } = this;
    const used = views.map((view) => {
      let layer = this.layers.find((other) => other.view === view);
      if (!layer) {
        layer = Object.assign(this.layers.find((other) => !views.includes(other.view)), { view, mesh: null });
        gpu.bind(photos);
        gl.pixelStorei(gl.UNPACK_PREMULTIPLY_ALPHA_WEBGL, true);
        gl.texSubImage3D(photos.kind, 0, 0, 0, layer.index, ...sizeOf(view), 1, gl.RGBA, gl.UNSIGNED_BYTE, view.photograph);
        this.staleMipmaps = true;
      }
      if (layer.mesh !== mesh) this.blend.drawDepths(mesh, view, layer.index);
      return Object.assign(layer, { mesh });
    });
    this.layers = [...this.layers.filter((layer) => !used.includes(layer)), ...used];
    return used;
  }

  /** Few pictures need them, so they are made only when one does. */
  updateMipmaps() {
    if (!this.staleMipmaps) return;
    this.gpu.bind(this.photos);
    this.gl.generateMipmap(this.photos.kind);
    this.staleMipmaps = false;
  }

  /** The uniforms for the source table of lfopt.lumigraph.weights. Each centre's fourth number is taken from `extras`. */
  sourceTable(camera, layers, extras) {
    const column = (entry) => layers.flatMap(({ view }, i) => entry(view, product(view.K, view.R), minus(view.centre, camera.centre), i));
    return {
      matrices: column((_, toPixels) => columnMajor(product(toPixels, transposed(camera.R)))),
      epipoles: column((view, toPixels, offset) => [...times(apply(toPixels, offset), -1), hidingScale(camera, view)]),
      centres: column((_, __, offset, i) => [...apply(camera.R, offset), extras[i]]),
      sizes: layers.flatMap(({ view, index }) => [...sizeOf(view), index]),
      sourceCount: layers.length,
      toRay: columnMajor(inverted(camera.K)),
    };
  }

  /** Blends `candidates` through a mesh into a texture, or the canvas if `target` is null. Its colours are premultiplied. */
  draw(camera, target, mesh = this.lumigraph.proxy, candidates = this.lumigraph.sources) {
    this.inverseDepths = this.gpu.atLeast(this.inverseDepths, "R32UI", sizeOf(camera));
    this.rasterize(mesh, camera, this.inverseDepths);
    this.blend.draw(camera, target, mesh, candidates);
  }
}
