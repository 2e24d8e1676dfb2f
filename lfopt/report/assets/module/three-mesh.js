// A light field as a mesh of three.js. Before it is drawn, our renderer blends a picture for the same camera, and the
// proxy takes its colours from that. So the proxy hides, is hidden, casts shadows and is picked as any mesh is.
import { indices } from "./algebra.js";
import { borrowed } from "./borrowing.js";
import { focal, sizeOf } from "./cameras.js";
import { closeLumigraph } from "./lumigraph.js";
import { Renderer } from "./renderer.js";
import { sighting, unprojection } from "./sighting.js";
import { meshMaterial, surroundingsMaterial } from "./three-materials.js";

const USUAL_PIXELS = 1_500_000; // in a blended picture, at most
const FOLLOWED = ["opacity", "color", "fog", "clippingPlanes", "clipIntersection"]; // by the surroundings' material

/** What one mesh has made in one renderer's context. */
class Painter {
  constructor(gl, lumigraph) {
    Object.assign(this, { gl, lumigraph, deleted: new WeakSet(), renderer: null });
    this.forget = () => (this.renderer = this.picture = this.drawn = null);
    gl.canvas.addEventListener("webglcontextlost", this.forget);
  }

  /** Draws into `picture`, unless that holds this camera's already. */
  paint(camera) {
    const key = JSON.stringify(camera);
    if (key === this.drawn) return;
    borrowed(this.gl, this.deleted, () => {
      this.renderer ??= new Renderer(this.gl, this.lumigraph, this.deleted);
      this.picture = this.renderer.gpu.atLeast(this.picture, "RGBA8", sizeOf(camera), { filter: "LINEAR" });
      this.renderer.draw(camera, this.picture);
    });
    this.drawn = key;
  }

  dispose() {
    this.gl.canvas.removeEventListener("webglcontextlost", this.forget);
    this.renderer?.dispose();
  }
}

/** Lends a WebGL texture to a texture of three.js. Releases before ExternalTexture look it up in their properties. */
function lend(renderer, texture, { handle }) {
  if (texture.isExternalTexture) texture.sourceTexture = handle;
  else renderer.properties.get(texture).__webglTexture = handle;
}

function geometryOf(three, positions, faces) {
  const geometry = new three.BufferGeometry().setAttribute("position", new three.BufferAttribute(positions, 3));
  return faces ? geometry.setIndex(new three.BufferAttribute(faces, 1)) : geometry;
}

/** What a mesh shares with its clones. `fail(mesh, error)` is told if a device cannot blend. */
export function sharedAsset(three, lumigraph, fail) {
  const { proxy, distance, sources } = lumigraph;
  const geometry = geometryOf(three, proxy.positions.map((length) => length * distance), proxy.faces);
  geometry.computeBoundingBox();
  const ends = [geometry.boundingBox.min, geometry.boundingBox.max].map((end) => end.toArray());
  const corners = indices(8).map((corner) => [0, 1, 2].map((axis) => ends[(corner >> axis) & 1][axis] / distance));
  return { lumigraph, fail, geometry, corners, sharpestFocal: Math.max(...sources.map(focal)), meshes: 0 };
}

/** The class is made from the page's own three.js, since this module imports none. */
export function lumigraphMeshClass(three) {
  return class LumigraphMesh extends three.Mesh {
    isLumigraph = true;
    maxPixels = USUAL_PIXELS;
    #asset;
    #uniforms;
    #ownMaterial;
    #surroundings;
    #painters = new Map();
    #failed = false;

    constructor(asset) {
      const texture = () => new (three.ExternalTexture ?? three.Texture)();
      const values = { lumigraph: texture(), lumigraphDepths: texture(), lumigraphToView: new three.Matrix4() };
      Object.assign(values, { lumigraphWindow: [0, 0, 1, 1], lumigraphSize: [1, 1], lumigraphFills: false });
      const uniforms = Object.fromEntries(Object.entries(values).map(([name, value]) => [name, { value }]));
      super(asset.geometry, meshMaterial(three, uniforms));
      [this.#asset, this.#uniforms, this.#ownMaterial, this.backdrop] = [asset, uniforms, this.material, asset.lumigraph.blend.fill];
      asset.meshes++;
      this.material.addEventListener("dispose", () => this.#release());

      // Its three vertices coincide on the proxy, so it changes no bounding box, and is missed by rays and by other passes.
      const point = asset.geometry.attributes.position.array.subarray(0, 3);
      const triangle = geometryOf(three, new Float32Array(9).map((_, i) => point[i % 3]));
      this.#surroundings = new three.Mesh(triangle, surroundingsMaterial(three, uniforms));
      Object.assign(this.#surroundings, { name: "surroundings", frustumCulled: false, layers: this.layers, renderOrder: -1 });
      this.#surroundings.onBeforeRender = (renderer, _, camera, __, material) => {
        const wanted = this.material.visible && (this.backdrop || !asset.lumigraph.blend.fill);
        triangle.setDrawRange(0, wanted && this.#prepare(renderer, camera, material === this.#surroundings.material) ? 3 : -1); // with -1 it draws nothing at all
        for (const name of FOLLOWED) this.#surroundings.material[name] = this.#ownMaterial[name];
      };
      this.add(this.#surroundings);
    }

    onBeforeRender(renderer, _, camera, __, material) {
      this.#prepare(renderer, camera, material === this.#ownMaterial);
    }

    clone(recursive = true) {
      const other = new LumigraphMesh(this.#asset);
      const { material } = other;
      other.copy(this, false);
      if (this.material === this.#ownMaterial) other.material = material.copy(this.material);
      for (const child of recursive ? this.children : []) if (child !== this.#surroundings) other.add(child.clone());
      return Object.assign(other, { backdrop: this.backdrop, maxPixels: this.maxPixels });
    }

    dispose() {
      if (!this.#asset) return;
      for (const part of [this.#ownMaterial, this.#surroundings.material, this.#surroundings.geometry]) part.dispose();
      if (--this.#asset.meshes === 0) {
        this.#asset.geometry.dispose();
        closeLumigraph(this.#asset.lumigraph);
      }
      this.#asset = null;
      this.visible = false;
      super.dispose?.();
    }

    #release() {
      for (const painter of this.#painters.values()) painter.dispose();
      this.#painters.clear();
    }

    /** Blends the picture and sets the uniforms. Returns whether there is a picture. */
    #prepare(renderer, camera, usesPicture) {
      if (!usesPicture || !this.#asset || this.#failed || this.material !== this.#ownMaterial) return false;
      const [{ lumigraph, corners, sharpestFocal, fail }, gl] = [this.#asset, renderer.getContext()];
      if (gl.isContextLost()) return false;
      const [left, bottom, ...size] = gl.getParameter(gl.VIEWPORT);
      const toView = new three.Matrix4().makeScale(...Array(3).fill(lumigraph.distance));
      toView.premultiply(this.matrixWorld).premultiply(camera.matrixWorldInverse);
      const whole = this.backdrop && lumigraph.blend.fill;
      const options = { corners, whole, reversed: camera.reversedDepth, sharpestFocal, mostPixels: this.maxPixels };
      const seen = sighting(toView.clone().premultiply(camera.projectionMatrix), size, options);
      if (!seen) return false;

      if (!this.#painters.has(gl)) this.#painters.set(gl, new Painter(gl, lumigraph));
      const painter = this.#painters.get(gl);
      try {
        painter.paint(seen.camera);
      } catch (error) {
        if (gl.isContextLost()) return false;
        [this.#failed, this.#ownMaterial.visible] = [true, false];
        this.#release();
        fail(this, error);
        return false;
      }
      const [uniforms, [x, y, width, height]] = [this.#uniforms, seen.window];
      lend(renderer, uniforms.lumigraph.value, painter.picture);
      lend(renderer, uniforms.lumigraphDepths.value, painter.renderer.inverseDepths);
      uniforms.lumigraphWindow.value = [left + x, bottom + size[1] - y - height, width, height];
      uniforms.lumigraphSize.value = sizeOf(seen.camera);
      uniforms.lumigraphFills.value = lumigraph.blend.fill;
      uniforms.lumigraphToView.value.fromArray(unprojection(seen.camera)).premultiply(toView);
      return true;
    }
  };
}
