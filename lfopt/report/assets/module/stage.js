// A canvas that draws a scene in any mode, and notices when its context is lost or restored.
import { resampled, sizeOf } from "./cameras.js";
import { Renderer } from "./renderer.js";
import { Surfaces } from "./surfaces.js";

const MESH_PIXELS = 2048 ** 2; // at most, in a picture of the mesh
const BLENDED_PIXELS = 1_500_000; // at most, in a blended one, each of whose pixels costs far more

export class Stage {
  /** `onChange` is called when `lost` changes. */
  constructor(onChange) {
    this.canvas = Object.assign(document.createElement("canvas"), { part: "canvas" });
    this.gl = this.canvas.getContext("webgl2", { preserveDrawingBuffer: true }); // so that the picture can be saved
    if (!this.gl) throw new Error("This browser has no WebGL 2, or it is switched off. The scene cannot be shown without it.");
    this.canvas.addEventListener("webglcontextlost", (event) => {
      event.preventDefault(); // asks to have it back
      this.renderer = this.surfaces = null;
      onChange();
    });
    this.canvas.addEventListener("webglcontextrestored", onChange);
  }

  get lost() {
    return this.gl.isContextLost();
  }

  /** Frees what was made for a scene. */
  clear() {
    for (const part of [this.renderer, this.surfaces]) part?.dispose();
    this.renderer = this.surfaces = null;
    this.canvas.width = 1;
  }

  /** A page may hold only a few contexts, so this one is not left to the garbage collector. */
  close() {
    this.canvas.remove();
    if (!this.lost) this.gl.getExtension("WEBGL_lose_context")?.loseContext();
  }

  sized(camera) {
    const [width, height] = sizeOf(camera);
    if (this.canvas.width !== width || this.canvas.height !== height) Object.assign(this.canvas, { width, height });
    return camera;
  }

  /** `camera` has the element's size, and gets up to `density` pixels along each of its own. Haste takes a `share` of those. */
  blend(scene, camera, density, share, mesh, candidates) {
    this.renderer ??= new Renderer(this.gl, scene);
    this.renderer.draw(this.sized(resampled(camera, share * density, share ** 2 * BLENDED_PIXELS)), null, mesh, candidates);
  }

  drawMesh(camera, density, mesh, mode, rampEnds, zoom) {
    this.surfaces ??= new Surfaces(this.gl);
    this.surfaces.draw(this.sized(resampled(camera, density, MESH_PIXELS)), mesh, mode, rampEnds, zoom);
  }
}
