// Draws in a context that three.js owns, and leaves its state as three.js remembers it.
// Its own `resetState` would also forget the render target and a reversed depth buffer, in the middle of a frame.
import { indices } from "./algebra.js";
import { TEXTURE_UNITS } from "./gpu.js";

const SWITCHES = ["BLEND", "CULL_FACE", "DEPTH_TEST", "POLYGON_OFFSET_FILL", "SAMPLE_ALPHA_TO_COVERAGE", "SCISSOR_TEST", "STENCIL_TEST"];
const PIXEL_STORE = { UNPACK_ALIGNMENT: 4, UNPACK_FLIP_Y_WEBGL: 0, UNPACK_PREMULTIPLY_ALPHA_WEBGL: 0, UNPACK_COLORSPACE_CONVERSION_WEBGL: 0 };

/** Calls `draw` with the state that the renderer expects. `deleted` holds the textures that it deletes. */
export function borrowed(gl, deleted, draw) {
  const undoings = [];
  function keep(name, set, wanted) {
    const old = gl.getParameter(gl[name]);
    undoings.push(() => set(old));
    if (wanted !== undefined) set(wanted);
  }

  for (const name of SWITCHES) keep(name, (on) => gl[on ? "enable" : "disable"](gl[name]), false);
  for (const [name, wanted] of Object.entries(PIXEL_STORE)) keep(name, (value) => gl.pixelStorei(gl[name], value), wanted);
  for (const name of ["DRAW_FRAMEBUFFER", "READ_FRAMEBUFFER"]) keep(`${name}_BINDING`, (buffer) => gl.bindFramebuffer(gl[name], buffer));
  for (const name of ["ARRAY_BUFFER", "PIXEL_PACK_BUFFER"]) keep(`${name}_BINDING`, (buffer) => gl.bindBuffer(gl[name], buffer), null);
  keep("COLOR_WRITEMASK", (mask) => gl.colorMask(...mask), [true, true, true, true]);
  keep("DEPTH_WRITEMASK", (mask) => gl.depthMask(mask), true);
  keep("DEPTH_FUNC", (test) => gl.depthFunc(test), gl.LESS);
  keep("VIEWPORT", (box) => gl.viewport(...box));
  keep("VERTEX_ARRAY_BINDING", (array) => gl.bindVertexArray(array));
  // A program that three.js has deleted lives on only while it is current.
  const program = gl.getParameter(gl.CURRENT_PROGRAM);
  undoings.push(() => gl.useProgram(gl.isProgram(program) ? program : null));
  keep("ACTIVE_TEXTURE", (textureUnit) => gl.activeTexture(textureUnit));
  for (const textureUnit of indices(TEXTURE_UNITS)) {
    gl.activeTexture(gl.TEXTURE0 + textureUnit);
    for (const kind of ["2D", "2D_ARRAY"]) {
      keep(`TEXTURE_BINDING_${kind}`, (texture) => {
        gl.activeTexture(gl.TEXTURE0 + textureUnit);
        gl.bindTexture(gl[`TEXTURE_${kind}`], deleted.has(texture) ? null : texture);
      });
    }
  }
  try {
    return draw();
  } finally {
    for (const undo of undoings.reverse()) undo();
  }
}
