"""Stands in for `nvdiffrast.torch` with real OpenGL, on tensors in host memory, and enforces its contract."""

from collections import defaultdict
from functools import cache
from itertools import combinations

import moderngl
import numpy as np
import torch

SUBPIXELS = 16  # nvdiffrast's 4 bits. OpenGL's own grid is finer, so it leaves a snapped corner where it is.

# Only coverage and the depth test see the snapped `position`. What is written comes from the face's own corners.
VERTEX_SHADER = """
#version 330
in vec4 position, first, second, third;
flat out mat3x4 corners;
flat out int face;
void main() {
    gl_Position = position;
    corners = mat3x4(first, second, third);
    face = gl_VertexID / 3;
}
"""
FRAGMENT_SHADER = """
#version 330
uniform vec2 size;
flat in mat3x4 corners;
flat in int face;
out vec4 rast;
void main() {
    vec2 centre = 2.0 * gl_FragCoord.xy / size - 1.0;
    mat4x3 rows = transpose(corners);
    vec3 areas = cross(rows[0] - centre.x * rows[3], rows[1] - centre.y * rows[3]);
    vec4 point = corners * areas;
    vec2 weights = areas.xy / (areas.x + areas.y + areas.z);
    rast = vec4(clamp(weights, 0.0, 1.0), clamp(point.z / point.w, -1.0, 1.0), face + 1);
}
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


def _snapped(positions, size):
    """Corners before the near plane move to the grid. Those that clipping makes keep OpenGL's finer one."""
    snapped, front = positions.astype(float), (positions[:, 2] >= -positions[:, 3]) & (positions[:, 3] > 0)
    steps = np.multiply(size, SUBPIXELS / 2) / snapped[front, 3:]
    snapped[front, :2] = np.rint(snapped[front, :2] * steps) / steps
    return snapped.astype(np.float32)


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
    frame, corners = gl.framebuffer([colour], depth), gl.buffer(reserve=64 * tri.numel())
    array = gl.vertex_array(program, [(corners, "4f 4f 4f 4f", "position", "first", "second", "third")])
    program["size"] = width, height
    frame.use()
    rast = np.empty((len(pos), height, width, 4), np.float32)
    for image, positions in zip(rast, pos.detach().numpy(), strict=True):
        whole_faces = positions[tri.numpy()].reshape(-1, 12).repeat(3, 0)
        corners.write(np.hstack([_snapped(positions, (width, height))[tri.numpy().ravel()], whole_faces]).tobytes())
        frame.clear()
        array.render(moderngl.TRIANGLES)
        frame.read_into(image, components=4, dtype="f4")
    for resource in (array, corners, frame, colour, depth):
        resource.release()
    return torch.from_numpy(rast), torch.zeros(*rast.shape[:3], 4 if grad_db else 0)


def _silhouette_edges(corners, tri):
    """For each face, its edges that no other face continues on their other side."""
    sides = defaultdict(set)
    for face in tri.tolist():
        for turn in range(3):
            a, b = sorted((face[turn - 1], face[turn - 2]))
            (x, y), (u, v) = corners[b] - corners[a], corners[face[turn]] - corners[a]
            sides[a, b].add(x * v > y * u)
    return [[edge for edge in combinations(sorted(face), 2) if len(sides[edge]) == 1] for face in tri.tolist()]


def antialias(color, rast, pos, tri, topology_hash=None, pos_gradient_boost=1.0):
    """As Laine et al. (2020) describe it: two neighbours that show different faces are blended if a silhouette edge
    of the nearer face passes between their centres. Rows take the steep edges, and columns the shallow ones."""
    _require(color.dtype == rast.dtype == pos.dtype == torch.float32 and tri.dtype == torch.int32, "wrong dtype")
    _require(all(each.is_contiguous() for each in (color, rast, pos, tri)), "inputs must be contiguous")
    _require(color.ndim == 4 and rast.shape == (*color.shape[:3], 4), "color and rast must be images of one size")
    _require(pos.ndim == 3 and len(pos) == len(color) and pos.shape[2] == 4, "pos must be [B, V, 4]")
    mixed, size = color.clone(), torch.tensor([color.shape[2], color.shape[1]])
    for image, positions in enumerate(pos):
        corners = (positions[:, :2] / positions[:, 3:] + 1) * size / 2 - 0.5
        plain, face = corners.detach().numpy(), rast[image, ..., 3].long().numpy().T - 1
        depth, edges = np.where(face >= 0, rast[image, ..., 2].numpy().T, np.inf), _silhouette_edges(plain, tri)
        for axis, step in enumerate(np.eye(2, dtype=int)):
            for first in np.argwhere(np.diff(face, axis=axis)):
                near, far = sorted([tuple(first), tuple(first + step)], key=depth.__getitem__)
                for a, b in edges[face[near]]:
                    span, line = plain[b] - plain[a], near[1 - axis]
                    if (
                        abs(span[1 - axis]) <= abs(span[axis])
                        or not 0 <= (line - plain[a, 1 - axis]) / span[1 - axis] <= 1
                    ):
                        continue
                    way = (line - corners[a, 1 - axis]) / (corners[b, 1 - axis] - corners[a, 1 - axis])
                    reach = (corners[a, axis].lerp(corners[b, axis], way) - near[axis]) * (far[axis] - near[axis])
                    if 0 <= reach <= 1:
                        cut, other = ((image, y, x) for x, y in ((far, near) if reach > 0.5 else (near, far)))
                        mixed[cut] += (reach - 0.5).abs() * (color[other] - color[cut])
                        break
    return mixed
