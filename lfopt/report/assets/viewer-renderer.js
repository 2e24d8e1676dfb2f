// The WebGL2 twin of lfopt.lumigraph.Renderer. Inverse depths are kept as the bits of floats in integer textures,
// which every WebGL2 can draw to. Those textures have the picture's top row first; the canvas has it last.

const SPARE_LAYERS = 4; // so that a drag to and fro does not upload the same photographs again
const [PHOTO_UNIT, OCCLUDER_UNIT, DEPTH_UNIT, SCRATCH_UNIT, COARSE_UNIT, LEVEL_UNIT, CORNER_UNIT] = [0, 1, 2, 3, 4, 5, 6];
const LOOKS = { shaded: 0, depth: 1, wire: 2 };

function shaderHeader({ constants, depthRamp, blend }) {
  const literal = (value) => (Array.isArray(value) ? `vec3(${value.map(literal)})` : value.toExponential());
  return [
    "#version 300 es",
    ...["float", "int", "sampler2DArray", "usampler2DArray", "usampler2D"].map((type) => `precision highp ${type};`),
    ...Object.entries(constants).map(([name, value]) => `#define ${name} (${literal(value)})`),
    ...Object.entries(LOOKS).map(([name, value]) => `#define LOOK_${name.toUpperCase()} ${value}`),
    `#define MOST_SOURCES ${blend.sources}`,
    ...["occlusion", "fill", "cutouts"].map((name) => `#define ${name.toUpperCase()} ${blend[name]}`),
    `#define RAMP vec3[](${depthRamp.map(literal)})`,
    "",
  ].join("\n");
}

/** `main` follows the fragment shader's text. */
function linkProgram(gl, header, vertexName, fragmentName, main = "") {
  const program = gl.createProgram();
  for (const [type, name, end] of [[gl.VERTEX_SHADER, vertexName, ""], [gl.FRAGMENT_SHADER, fragmentName, main]]) {
    const shader = gl.createShader(type);
    gl.shaderSource(shader, header + document.getElementById(`shader-${name}`).textContent + end);
    gl.compileShader(shader);
    if (!gl.getShaderParameter(shader, gl.COMPILE_STATUS)) throw new Error(gl.getShaderInfoLog(shader));
    gl.attachShader(program, shader);
  }
  gl.linkProgram(program);
  if (!gl.getProgramParameter(program, gl.LINK_STATUS)) throw new Error(gl.getProgramInfoLog(program));
  return program;
}

class Renderer {
  /** `meshes` holds {positions, faces} by stage, and `images` the photograph of each view that has one. */
  constructor(gl, data, meshes, images) {
    Object.assign(this, { gl, data, images });
    const header = shaderHeader(data);
    this.depthProgram = linkProgram(gl, header, "mesh-vertex", "mesh-depth");
    this.surfaceProgram = linkProgram(gl, header, "mesh-vertex", "mesh-surface");
    this.meshes = new Map([...meshes].map(([stage, mesh]) => [stage, this.uploadMesh(mesh)]));

    const size = ["width", "height"].map((side) => Math.max(...data.views.map((view) => view[side])));
    const count = Math.min(images.size, data.blend.sources + SPARE_LAYERS);
    this.layers = Array.from({ length: count }, (_, index) => ({ index, view: null, occluder: null }));
    this.photos = this.newTexture(PHOTO_UNIT, gl.RGBA8, gl.LINEAR, [...size, count]);
    this.occluders = this.newTexture(OCCLUDER_UNIT, gl.R32UI, gl.NEAREST, [...size, count + 1]);
    this.spareLayer = { index: count }; // for depths that are only read back
    this.inverseDepth = this.newTexture(DEPTH_UNIT, gl.R32UI, gl.NEAREST, size);

    this.offscreen = this.newFramebuffer(size);
    gl.pixelStorei(gl.UNPACK_ALIGNMENT, 1);
    this.levels = new Map(data.views.filter(({ own }) => own).map(({ own }) => [own, this.uploadLevels(own)]));
    gl.pixelStorei(gl.UNPACK_PREMULTIPLY_ALPHA_WEBGL, true);
    this.blend = new (data.blend.soft ? SoftBlend : PlainBlend)(this, header, size);
  }

  /** With a z-buffer. It is left bound. */
  newFramebuffer(size) {
    const { gl } = this;
    const framebuffer = gl.createFramebuffer();
    const zBuffer = gl.createRenderbuffer();
    gl.bindRenderbuffer(gl.RENDERBUFFER, zBuffer);
    gl.renderbufferStorage(gl.RENDERBUFFER, gl.DEPTH_COMPONENT24, ...size);
    gl.bindFramebuffer(gl.FRAMEBUFFER, framebuffer);
    gl.framebufferRenderbuffer(gl.FRAMEBUFFER, gl.DEPTH_ATTACHMENT, gl.RENDERBUFFER, zBuffer);
    return framebuffer;
  }

  uploadLevels({ levels, width, height }) {
    const { gl } = this;
    const texture = this.newTexture(LEVEL_UNIT, gl.R8, gl.NEAREST, [width, height]);
    gl.texSubImage2D(gl.TEXTURE_2D, 0, 0, 0, width, height, gl.RED, gl.UNSIGNED_BYTE, levels);
    return texture;
  }

  hasOwnDepths(mesh) {
    return this.levels.size > 0 && mesh === this.meshes.get("after");
  }

  newTexture(unit, format, filter, size) {
    const { gl } = this;
    const [texture, kind] = [gl.createTexture(), size.length === 3 ? gl.TEXTURE_2D_ARRAY : gl.TEXTURE_2D];
    gl.activeTexture(gl.TEXTURE0 + unit);
    gl.bindTexture(kind, texture);
    gl[`texStorage${size.length}D`](kind, 1, format, ...size);
    gl.texParameteri(kind, gl.TEXTURE_MIN_FILTER, filter);
    gl.texParameteri(kind, gl.TEXTURE_MAG_FILTER, filter);
    return texture;
  }

  newIndices(indices) {
    const { gl } = this;
    const buffer = gl.createBuffer();
    gl.bindBuffer(gl.ELEMENT_ARRAY_BUFFER, buffer);
    gl.bufferData(gl.ELEMENT_ARRAY_BUFFER, indices, gl.STATIC_DRAW);
    return { buffer, count: indices.length };
  }

  uploadMesh({ positions, faces }) {
    const { gl } = this;
    const vertices = gl.createVertexArray();
    gl.bindVertexArray(vertices);
    gl.bindBuffer(gl.ARRAY_BUFFER, gl.createBuffer());
    gl.bufferData(gl.ARRAY_BUFFER, positions, gl.STATIC_DRAW);
    gl.enableVertexAttribArray(0);
    gl.vertexAttribPointer(0, 3, gl.FLOAT, false, 0, 0);
    return { vertices, faces, triangles: this.newIndices(faces), edges: null };
  }

  /** Starts using a program, and returns the look-up of its uniforms. */
  use(program) {
    this.gl.useProgram(program);
    return (name) => this.gl.getUniformLocation(program, name);
  }

  /** `yDirection` is 1 for a texture and -1 for the canvas. */
  aim(uniform, camera, yDirection) {
    const { gl } = this;
    const toClip = [[2 / camera.width, 0, -1], [0, (2 * yDirection) / camera.height, -yDirection], [0, 0, 1]];
    gl.uniformMatrix3fv(uniform("rotation"), false, columnMajor(camera.R));
    gl.uniformMatrix3fv(uniform("projection"), false, columnMajor(product(toClip, camera.K)));
    gl.uniform3fv(uniform("centre"), camera.centre);
    gl.viewport(0, 0, camera.width, camera.height);
    gl.enable(gl.DEPTH_TEST);
  }

  drawElements(mesh, kind, { buffer, count }) {
    const { gl } = this;
    gl.bindVertexArray(mesh.vertices);
    gl.bindBuffer(gl.ELEMENT_ARRAY_BUFFER, buffer);
    gl.drawElements(kind, count, gl.UNSIGNED_INT, 0);
  }

  /** Draws the inverse depth into a layer of the occluders, or without `layer` into `texture`. */
  rasterize(mesh, camera, layer, texture = this.inverseDepth) {
    const { gl } = this;
    gl.bindFramebuffer(gl.FRAMEBUFFER, this.offscreen);
    if (layer) gl.framebufferTextureLayer(gl.FRAMEBUFFER, gl.COLOR_ATTACHMENT0, this.occluders, 0, layer.index);
    else gl.framebufferTexture2D(gl.FRAMEBUFFER, gl.COLOR_ATTACHMENT0, gl.TEXTURE_2D, texture, 0);
    this.drawDepth(mesh, camera, true);
  }

  /** Into the bound framebuffer. If `camera` is a photograph's, its own depth moves the mesh's. */
  drawDepth(mesh, camera, asOccluder) {
    const { gl } = this;
    const [uniform, own] = [this.use(this.depthProgram), this.hasOwnDepths(mesh) && camera.own];
    this.aim(uniform, camera, 1);
    gl.uniform1i(uniform("levels"), LEVEL_UNIT);
    gl.uniform1f(uniform("levelStep"), own ? own.step : 0);
    if (own) {
      gl.activeTexture(gl.TEXTURE0 + LEVEL_UNIT);
      gl.bindTexture(gl.TEXTURE_2D, this.levels.get(own));
      gl.uniform2f(uniform("toLevels"), own.width / camera.width, own.height / camera.height);
      gl.uniform1i(uniform("asOccluder"), asOccluder);
    }
    gl.clearBufferuiv(gl.COLOR, 0, [0, 0, 0, 0]);
    gl.clearBufferfv(gl.DEPTH, 0, [1]);
    this.drawElements(mesh, gl.TRIANGLES, mesh.triangles);
  }

  /** The first channel of what was just drawn. */
  readFloats(width, height) {
    const { gl } = this;
    const bits = new Uint32Array(4 * width * height);
    gl.readPixels(0, 0, width, height, gl.RGBA_INTEGER, gl.UNSIGNED_INT, bits);
    return new Float32Array(bits.buffer).filter((_, i) => i % 4 === 0);
  }

  /** The layers that hold the photographs of `views` and the mesh's depths in them. The least recent are reused. */
  layersOf(views, mesh, drawOccluder = this.rasterize.bind(this)) {
    const { gl } = this;
    const used = views.map((view) => {
      let layer = this.layers.find((other) => other.view === view);
      if (!layer) {
        layer = Object.assign(this.layers.find((other) => !views.includes(other.view)), { view, occluder: null });
        const box = [0, 0, layer.index, view.width, view.height, 1];
        gl.activeTexture(gl.TEXTURE0 + PHOTO_UNIT);
        gl.texSubImage3D(gl.TEXTURE_2D_ARRAY, 0, ...box, gl.RGBA, gl.UNSIGNED_BYTE, this.images.get(view));
      }
      if (this.data.blend.occlusion && layer.occluder !== mesh) drawOccluder(mesh, view, layer);
      layer.occluder = mesh;
      return layer;
    });
    this.layers = [...this.layers.filter((layer) => !used.includes(layer)), ...used];
    return used;
  }

  /** The source table of lfopt.lumigraph.weights. Each centre's fourth number is taken from `extras`. */
  setSourceTable(uniform, camera, layers, extras) {
    const { gl } = this;
    const column = (entry) =>
      layers.flatMap(({ view }, i) => entry(view, product(view.K, view.R), minus(view.centre, camera.centre), i));
    const matrices = column((_, toPixels) => columnMajor(product(toPixels, transposed(camera.R))));
    const epipoles = column((view, toPixels, offset) => [...times(apply(toPixels, offset), -1), parallaxScale(camera, view)]);
    gl.uniformMatrix3fv(uniform("matrices"), false, matrices);
    gl.uniform4fv(uniform("epipoles"), epipoles);
    gl.uniform4fv(uniform("centres"), column((_, __, offset, i) => [...apply(camera.R, offset), extras[i]]));
    gl.uniform3fv(uniform("sizes"), layers.flatMap(({ view, index }) => [view.width, view.height, index]));
    gl.uniform1i(uniform("sourceCount"), layers.length);
    gl.uniformMatrix3fv(uniform("toRay"), false, columnMajor(inverted(camera.K)));
  }

  coverViewport() {
    const { gl } = this;
    gl.disable(gl.DEPTH_TEST);
    gl.bindVertexArray(null);
    gl.drawArrays(gl.TRIANGLES, 0, 3);
  }

  /** The lumigraph blend on the canvas, without the photograph of the view `excluded`. */
  drawColour(stage, camera, excluded) {
    const candidates = this.data.views.filter((view) => this.images.has(view) && view !== excluded);
    this.blend.draw(this.meshes.get(stage), camera, candidates);
  }

  /** The mesh itself on the canvas. `look` is "shaded", "wireframe" or "depth". */
  drawSurface(stage, camera, look, wireOpacity) {
    const { gl } = this;
    const mesh = this.meshes.get(stage);
    const uniform = this.use(this.surfaceProgram);
    gl.bindFramebuffer(gl.FRAMEBUFFER, null);
    this.aim(uniform, camera, -1);
    gl.clearColor(...times(this.data.constants.EMPTY, 1 / 255), 1);
    gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);
    gl.uniform1i(uniform("look"), look === "depth" ? LOOKS.depth : LOOKS.shaded);
    gl.enable(gl.POLYGON_OFFSET_FILL);
    gl.polygonOffset(1, 1); // the faces step back behind their edges
    this.drawElements(mesh, gl.TRIANGLES, mesh.triangles);
    gl.disable(gl.POLYGON_OFFSET_FILL);
    if (look !== "wireframe") return;

    const endOfEdge = (_, i) => mesh.faces[3 * Math.floor(i / 6) + (((i % 6) + 1) >> 1) % 3];
    mesh.edges ??= this.newIndices(new Uint32Array(2 * mesh.faces.length).map(endOfEdge));
    gl.uniform1i(uniform("look"), LOOKS.wire);
    gl.uniform1f(uniform("wireOpacity"), wireOpacity(mesh.faces.length / 3));
    gl.enable(gl.BLEND);
    gl.blendFunc(gl.SRC_ALPHA, gl.ONE_MINUS_SRC_ALPHA);
    this.drawElements(mesh, gl.LINES, mesh.edges);
    gl.disable(gl.BLEND);
  }
}
