// Draws a mesh itself on the canvas: textured, shaded, as a wireframe, or coloured by depth.
import { clamp } from "./algebra.js";
import { sizeOf } from "./cameras.js";
import { Gpu } from "./gpu.js";
import { CONSTANTS } from "./library.js";
import { aimed } from "./renderer.js";

const LOOKS = { texture: "textured", mesh: "clay", wireframe: "clay", depth: "depth" }; // in mesh-surface.glsl
const OPAQUE_WIRE_EDGE = 10; // pixels; shorter edges fade, or they would hide the faces
const ANISOTROPY = 8; // keeps a floor's texture sharp at a grazing angle

export class Surfaces {
  constructor(gl) {
    Object.assign(this, { gl, gpu: new Gpu(gl, CONSTANTS), edges: new Map(), textured: null });
  }

  dispose() {
    this.gpu.dispose();
  }

  textureOf(image) {
    const { gl, gpu } = this;
    if (this.textured?.image === image) return this.textured.texture;
    const texture = gpu.texture("RGBA8", sizeOf(image), { filter: "LINEAR", mipmaps: true });
    gl.texSubImage2D(texture.kind, 0, 0, 0, gl.RGBA, gl.UNSIGNED_BYTE, image);
    gl.generateMipmap(texture.kind);
    const filtering = gl.getExtension("EXT_texture_filter_anisotropic");
    if (filtering) gl.texParameterf(texture.kind, filtering.TEXTURE_MAX_ANISOTROPY_EXT, ANISOTROPY);
    if (this.textured) gpu.delete(this.textured.texture.handle);
    this.textured = { image, texture };
    return texture;
  }

  /** `rampEnds` are the inverse depths that the colours of depth span. `zoom` is the camera's over its first picture's. */
  draw(camera, mesh, mode, rampEnds, zoom) {
    const { gl, gpu, edges } = this;
    const use = (look, uniforms) => gpu.use("mesh-vertex", "mesh-surface", { ...aimed(camera, -1), ...uniforms }, `void main() { colour = ${look}(); }`);
    use(LOOKS[mode], mode === "texture" ? { image: this.textureOf(mesh.image) } : { rampEnds });
    gpu.target(null, sizeOf(camera), { zBuffer: true });
    gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);
    gl.enable(gl.POLYGON_OFFSET_FILL);
    gl.polygonOffset(1, 1); // the faces step back behind their edges
    gpu.drawMesh(mesh);
    gl.disable(gl.POLYGON_OFFSET_FILL);
    if (mode !== "wireframe") return;

    const endOfEdge = (_, i) => mesh.faces[3 * Math.floor(i / 6) + ((((i % 6) + 1) >> 1) % 3)];
    if (!edges.has(mesh)) edges.set(mesh, new Uint32Array(2 * mesh.faces.length).map(endOfEdge));
    const edge = zoom * Math.sqrt((6 * camera.width * camera.height) / mesh.faces.length);
    use("wire", { wireOpacity: clamp(edge / OPAQUE_WIRE_EDGE, 0.2, 0.85) });
    gl.enable(gl.BLEND);
    gl.blendFunc(gl.ONE, gl.ONE_MINUS_SRC_ALPHA);
    gpu.drawMesh(mesh, gl.LINES, edges.get(mesh));
    gl.disable(gl.BLEND);
  }
}
