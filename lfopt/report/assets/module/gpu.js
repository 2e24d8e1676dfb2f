// What is made in one WebGL 2 context, so that all of it can be freed. No draw relies on what an earlier one bound.
import { SHADERS } from "./library.js";

export const TEXTURE_UNITS = 6; // the most samplers in a shader

const literal = (value) => {
  if (Array.isArray(value)) return `${Array.isArray(value[0]) ? "vec3[]" : "vec3"}(${value.map(literal)})`;
  return typeof value === "boolean" ? value : value.toExponential();
};

export class Gpu {
  /** The shaders know the `constants` by name. What it deletes is added to `deleted`. */
  constructor(gl, constants, deleted = new WeakSet()) {
    Object.assign(this, { gl, deleted, owned: new Map(), programs: new Map(), meshes: new Map() });
    this.header = [
      "#version 300 es",
      ...["float", "int", "sampler2D", "sampler2DArray", "isampler2D", "usampler2D", "usampler2DArray"].map((type) => `precision highp ${type};`),
      ...Object.entries(constants).map(([name, value]) => `#define ${name} (${literal(value)})`),
      "",
    ].join("\n");
    [this.framebuffer, this.noVertices] = [this.create("Framebuffer"), this.create("VertexArray")];
  }

  create(kind) {
    const object = this.gl[`create${kind}`]();
    this.owned.set(object, kind);
    return object;
  }

  delete(object) {
    this.gl[`delete${this.owned.get(object)}`](object);
    this.owned.delete(object);
    if (object) this.deleted.add(object);
  }

  dispose() {
    for (const object of this.owned.keys()) this.delete(object);
  }

  /** {handle, kind, size}. A size of three numbers makes an array of layers. */
  texture(format, size, { filter = "NEAREST", mipmaps = false } = {}) {
    const { gl } = this;
    const [longest, largest] = [Math.max(size[0], size[1]), gl.getParameter(gl.MAX_TEXTURE_SIZE)];
    if (longest > largest) throw new Error(`This device draws no picture or texture of over ${largest} pixels a side.`);
    const texture = { handle: this.create("Texture"), kind: size.length === 3 ? gl.TEXTURE_2D_ARRAY : gl.TEXTURE_2D, size };
    this.bind(texture);
    gl[`texStorage${size.length}D`](texture.kind, mipmaps ? 32 - Math.clz32(longest) : 1, gl[format], ...size);
    gl.texParameteri(texture.kind, gl.TEXTURE_MIN_FILTER, mipmaps ? gl.LINEAR_MIPMAP_LINEAR : gl[filter]);
    gl.texParameteri(texture.kind, gl.TEXTURE_MAG_FILTER, gl[filter]);
    for (const axis of [gl.TEXTURE_WRAP_S, gl.TEXTURE_WRAP_T]) gl.texParameteri(texture.kind, axis, gl.CLAMP_TO_EDGE);
    return texture;
  }

  /** `texture` if it holds `size`, or else a new one in its place, with room for a window that is still growing. */
  atLeast(texture, format, size, options) {
    if (texture && size.every((side, i) => side <= texture.size[i])) return texture;
    for (const old of [texture, texture?.zBuffer]) if (old) this.delete(old.handle);
    const grown = (side, i) => (texture && i < 2 ? Math.max(texture.size[i], 64 * Math.ceil(side / 64)) : side);
    return this.texture(format, size.map(grown), options);
  }

  bind({ handle, kind }, textureUnit = 0) {
    this.gl.activeTexture(this.gl.TEXTURE0 + textureUnit);
    this.gl.bindTexture(kind, handle);
  }

  /** Draws from now on into `size` pixels of a texture or its `layer`, or of the canvas if `texture` is null. */
  target(texture, size, { layer, zBuffer = false } = {}) {
    const { gl } = this;
    gl.bindFramebuffer(gl.FRAMEBUFFER, texture && this.framebuffer);
    gl.viewport(0, 0, ...size);
    gl[zBuffer ? "enable" : "disable"](gl.DEPTH_TEST);
    if (!texture) return;
    if (layer === undefined) gl.framebufferTexture2D(gl.FRAMEBUFFER, gl.COLOR_ATTACHMENT0, gl.TEXTURE_2D, texture.handle, 0);
    else gl.framebufferTextureLayer(gl.FRAMEBUFFER, gl.COLOR_ATTACHMENT0, texture.handle, 0, layer);
    // WebGL wants both attachments of one size, so each texture that is drawn with depths has its own.
    if (zBuffer) texture.zBuffer ??= this.texture("DEPTH_COMPONENT24", texture.size.slice(0, 2));
    gl.framebufferTexture2D(gl.FRAMEBUFFER, gl.DEPTH_ATTACHMENT, gl.TEXTURE_2D, zBuffer ? texture.zBuffer.handle : null, 0);
    if (!zBuffer) return;
    gl.clearBufferuiv(gl.COLOR, 0, [0, 0, 0, 0]);
    gl.clearBufferfv(gl.DEPTH, 0, [1]);
  }

  /** The floats whose bits are the first channel of the target. */
  readFloats(width, height) {
    const { gl } = this;
    const bits = new Uint32Array(4 * width * height);
    gl.readPixels(0, 0, width, height, gl.RGBA_INTEGER, gl.UNSIGNED_INT, bits);
    return new Float32Array(bits.buffer).filter((_, i) => i % 4 === 0);
  }

  link(vertexName, fragmentName, main) {
    const { gl } = this;
    const program = this.create("Program");
    const shaders = [[gl.VERTEX_SHADER, SHADERS[vertexName]], [gl.FRAGMENT_SHADER, SHADERS[fragmentName] + main]].map(([type, text]) => {
      const shader = gl.createShader(type);
      gl.shaderSource(shader, this.header + text);
      gl.compileShader(shader);
      gl.attachShader(program, shader);
      return shader;
    });
    gl.linkProgram(program);
    const linked = gl.getProgramParameter(program, gl.LINK_STATUS);
    const log = linked || [...shaders.map((shader) => gl.getShaderInfoLog(shader)), gl.getProgramInfoLog(program)].join(" ");
    for (const shader of shaders) gl.deleteShader(shader);
    if (!linked) throw new Error(`This device cannot run the shaders: ${log.trim()}`);
    const uniforms = Array.from({ length: gl.getProgramParameter(program, gl.ACTIVE_UNIFORMS) }, (_, i) => {
      const { name, type } = gl.getActiveUniform(program, i);
      return { name: name.replace("[0]", ""), type, location: gl.getUniformLocation(program, name) };
    });
    return { program, uniforms };
  }

  /** Starts using two shaders, with the `values` of their uniforms by name. `main` follows the second's text. */
  use(vertexName, fragmentName, values, main = "") {
    const { gl, programs } = this;
    const key = [vertexName, fragmentName, main].join();
    if (!programs.has(key)) programs.set(key, this.link(vertexName, fragmentName, main));
    const { program, uniforms } = programs.get(key);
    const setters = {
      [gl.FLOAT]: "1fv", [gl.FLOAT_VEC2]: "2fv", [gl.FLOAT_VEC3]: "3fv", [gl.FLOAT_VEC4]: "4fv",
      [gl.INT]: "1iv", [gl.BOOL]: "1iv", [gl.INT_VEC2]: "2iv",
    };
    gl.useProgram(program);
    let textureUnit = 0;
    for (const { name, type, location } of uniforms) {
      const value = values[name];
      if (value === undefined) continue;
      if (type === gl.FLOAT_MAT3) gl.uniformMatrix3fv(location, false, value);
      else if (type in setters) gl[`uniform${setters[type]}`](location, value.length ? value : [Number(value)]);
      else {
        this.bind(value, textureUnit);
        gl.uniform1i(location, textureUnit++);
      }
    }
  }

  /** Draws vertices that the shader places by their number; by default, those of `screen-vertex`. */
  drawCount(kind = this.gl.TRIANGLES, count = 3) {
    this.gl.bindVertexArray(this.noVertices);
    this.gl.drawArrays(kind, 0, count);
  }

  buffer(kind, content) {
    this.gl.bindBuffer(kind, this.create("Buffer"));
    this.gl.bufferData(kind, content, this.gl.STATIC_DRAW);
  }

  /** Draws `corners` of a mesh's vertices. Both are uploaded on first use. */
  drawMesh({ positions, places, faces }, kind = this.gl.TRIANGLES, corners = faces) {
    const { gl, meshes } = this;
    if (!meshes.has(corners)) {
      meshes.set(corners, this.create("VertexArray"));
      gl.bindVertexArray(meshes.get(corners));
      this.buffer(gl.ELEMENT_ARRAY_BUFFER, corners);
      for (const [location, values] of [positions, places].filter(Boolean).entries()) {
        this.buffer(gl.ARRAY_BUFFER, values);
        gl.enableVertexAttribArray(location);
        gl.vertexAttribPointer(location, values === positions ? 3 : 2, gl.FLOAT, false, 0, 0);
      }
    }
    gl.bindVertexArray(meshes.get(corners));
    gl.drawElements(kind, corners.length, gl.UNSIGNED_INT, 0);
  }
}
