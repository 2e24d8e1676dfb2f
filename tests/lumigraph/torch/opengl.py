"""Stands in for `nvdiffrast.torch` with real OpenGL, on tensors in host memory, and enforces its contract."""

from functools import cache

import moderngl
import numpy as np
import torch

VERTEX_SHADER = """
#version 330
in vec4 position;
out vec2 weights;
out vec2 depth;
flat out int face;
void main() {
    gl_Position = position;
    weights = vec2(gl_VertexID % 3 == 0, gl_VertexID % 3 == 1);
    depth = position.zw;
    face = gl_VertexID / 3;
}
"""
FRAGMENT_SHADER = """
#version 330
in vec2 weights;
in vec2 depth;
flat in int face;
out vec4 rast;
void main() { rast = vec4(clamp(weights, 0.0, 1.0), depth.x / depth.y, face + 1); }
"""


@cache
def open_gl():
    gl = moderngl.create_context(standalone=True, backend="egl")
    gl.enable_only(moderngl.DEPTH_TEST)
    return gl, gl.program(vertex_shader=VERTEX_SHADER, fragment_shader=FRAGMENT_SHADER)


class RasterizeCudaContext:
    def __init__(self, device=None):
        self.device = torch.device(device)


def _require(holds, message):
    if not holds:
        raise RuntimeError(message)


def rasterize(glctx, pos, tri, resolution, ranges=None, grad_db=True):
    _require(isinstance(glctx, RasterizeCudaContext), "glctx must be a context")
    _require(pos.device == tri.device == glctx.device, "pos and tri must be on the context's device")
    _require(pos.dtype == torch.float32 and tri.dtype == torch.int32, "pos must be float32 and tri int32")
    _require(pos.is_contiguous() and tri.is_contiguous(), "pos and tri must be contiguous")
    _require(pos.data_ptr() % 16 == 0, "pos must be aligned to 16 bytes")
    _require(ranges is None and pos.ndim == 3 and pos.shape[2] == 4 and pos.numel(), "pos must be [>0, >0, 4]")
    _require(tri.ndim == 2 and tri.shape[1] == 3 and 0 < len(tri) <= 1 << 24, "tri must be [>0, 3]")
    height, width = resolution
    _require(height > 0 and width > 0, "resolution must be positive")

    gl, program = open_gl()
    colour, depth = gl.renderbuffer((width, height), 4, dtype="f4"), gl.depth_renderbuffer((width, height))
    frame, corners = gl.framebuffer([colour], depth), gl.buffer(reserve=16 * tri.numel())
    array = gl.vertex_array(program, [(corners, "4f", "position")])
    frame.use()
    rast = np.empty((len(pos), height, width, 4), np.float32)
    for image, positions in zip(rast, pos.detach().numpy(), strict=True):
        corners.write(positions[tri.numpy()].tobytes())
        frame.clear()
        array.render(moderngl.TRIANGLES)
        frame.read_into(image, components=4, dtype="f4")
    for resource in (array, corners, frame, colour, depth):
        resource.release()
    return torch.from_numpy(rast), torch.zeros(*rast.shape[:3], 4 if grad_db else 0)
