"""Triangles in homogeneous pixel coordinates (x·z, y·z, z), and the depth that they give a pixel.

A rasteriser only says which triangle each pixel shows. The depth comes from here, so it is the same for both
rasterisers, is not snapped to a subpixel grid, and is differentiable.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from lfopt.interrupts import check_interrupt
from lfopt.lumigraph.torch.transforms import is_transformed
from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.scene import Camera

# About what the temporaries of drawing one copy of a mesh take.
RENDER_BYTES_A_PIXEL = 96
RENDER_BYTES_A_FACE = 512
ROUNDING = 256  # units in the last place by which a face's plane may miss its own corners


def project(vertices: np.ndarray, camera: Camera) -> np.ndarray:
    """Homogeneous pixel coordinates [V, 3]. Made in float64, they fit float32 wherever the scene lies."""
    return vertices @ camera.matrix[:, :3].T + camera.matrix[:, 3]


def project_all(workspace: Workspace, vertices: np.ndarray, cameras: Sequence[Camera]) -> Tensor:
    """`project` of vertices [..., 3] for B cameras, float32 [B, ..., 3]. With float64, only the vertices travel."""
    if not workspace.has_float64:
        return workspace.tensor(np.stack([project(vertices, camera) for camera in cameras]))
    x, y, z = workspace.tensor(vertices.reshape(-1, 3).T[..., None], np.float64)
    by_x, by_y, by_z, constant = workspace.tensor(np.stack([each.matrix.T[:, None] for each in cameras], 1), np.float64)
    # Not a matrix product, which cuBLAS refuses in deterministic mode.
    return constant.addcmul(by_x, x).addcmul_(by_y, y).addcmul_(by_z, z).float().view(-1, *vertices.shape)


def render_bytes(camera: Camera, face_count: int) -> int:
    return RENDER_BYTES_A_PIXEL * camera.width * camera.height + RENDER_BYTES_A_FACE * face_count


def image_size(camera: Camera, like: Tensor) -> Tensor:
    """(width, height), filled in on the device: a copy from the host would wait for all earlier work."""
    size = like.new_full((2,), camera.width)
    size[1:].fill_(camera.height)
    return size


def extents(points: Tensor, camera: Camera) -> tuple[Tensor, Tensor, Tensor]:
    """For sets of points [N, n, 3]: their hull's lowest and highest (x, y) in the image, and whether it may be seen."""
    size = image_size(camera, points)
    scaled, depth = points[..., :2], points[..., 2:]
    outside = (scaled < -depth).all(1).any(1) | (scaled > (size + 1) * depth).all(1).any(1)
    seen = (depth > 0).any(1)[:, 0] & ~outside & points.isfinite().flatten(1).all(1)
    in_front = (depth > 0).all(1)
    pixels = (scaled / depth).nan_to_num().clamp(min=0).minimum(size)
    return torch.where(in_front, pixels.amin(1), 0), torch.where(in_front, pixels.amax(1), size), seen


class Triangles:
    """The `faces` [F, 3] of B copies of a mesh with `points` [B, V, 3], as one list of B·F triangles.

    Each is described relative to the corner `origin` of its own box, which keeps a small triangle exact in float32.

    Attributes:
        origin, size: The first pixel and the pixel counts (x, y) of the box, [B·F, 2]. The size is 0 if it is unseen.
        corners: [B·F, 3, 3], relative to the origin and scaled to depths of at most 1.
        edges: The lines opposite each corner, [B·F, 3, 3], positive inside.
        winding: 1 or -1 for the two ways in which the corners can run round in the image, and 0 edge-on, [B·F].
        overlap: The pixels by which triangles are widened, so that rounding opens no crack between neighbours.
    """

    def __init__(self, points: Tensor, faces: Tensor, camera: Camera) -> None:
        self.points, self.faces, self.camera = points, faces, camera
        self.overlap = 2 * torch.finfo(points.dtype).eps * (camera.width + camera.height)
        corners = points[:, faces].flatten(0, 1)
        low, high, seen = extents(corners.detach(), camera)
        self.origin = (low - (0.5 + self.overlap)).ceil()

        depth = corners[..., 2:]
        unit = torch.where(seen, depth.detach().abs().amax((1, 2)), 1)
        self.corners = torch.cat([corners[..., :2] - self.origin[:, None] * depth, depth], 2) / unit[:, None, None]
        edges = torch.linalg.cross(self.corners.roll(-1, 1), self.corners.roll(-2, 1))
        determinant = (edges[:, 0] * self.corners[:, 0]).sum(1)
        self.winding = determinant.detach().sign()
        self.edges = edges * self.winding[:, None, None]
        seen &= determinant.abs() > torch.finfo(points.dtype).tiny ** 0.5
        self.size = torch.where(seen[:, None], (high + (0.5 + self.overlap)).floor() - self.origin, 0)

        # An edge function over the determinant is its corner's share of the inverse depth (Olano and Greer 1997).
        self._shares = self.edges / torch.where(seen, determinant.abs() * unit, torch.inf)[:, None, None]
        limits = 1 / torch.cat([depth.amax(1), depth.amin(1)], 1).clamp(min=torch.finfo(points.dtype).tiny ** 0.5)
        self._planes = torch.cat([self._shares.sum(1), self.origin, limits], 1)

    def inverse_depth_at(self, triangle: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """The inverse depth of each listed triangle at a pixel position. The three broadcast together."""
        planes = self._planes.index_select(0, triangle.flatten()).view(*triangle.shape, 7)
        along_x, along_y, constant, left, top, farthest, nearest = planes.unbind(-1)
        value = along_x * (x - left) + (along_y * (y - top) + constant)
        # Just outside a triangle seen edge-on, its plane is far from the triangle itself.
        limited = value.clamp(farthest, nearest)
        if not (value.requires_grad or is_transformed(value)):
            return limited
        # Where the clamp only corrects rounding, the gradient goes straight through it. But a rasteriser that snaps
        # also shows pixels truly outside their face, and the depth of those may be a corner's.
        rounded = (limited - value).abs() <= ROUNDING * torch.finfo(value.dtype).eps * limited
        return torch.where(rounded, limited.detach() + (value - value.detach()), limited)

    def inverse_depth(self, winner: Tensor) -> Tensor:
        """The inverse depths [B, H, W] of a rasteriser's faces [B, H, W]; 0 where there is none."""
        first = torch.arange(len(winner), device=winner.device, dtype=winner.dtype) * len(self.faces)
        x, y = (torch.arange(count, device=winner.device).to(self.points.dtype) + 0.5 for count in winner.shape[:0:-1])
        value = self.inverse_depth_at(winner.clamp(min=0) + first[:, None, None], x, y[:, None])
        return torch.where(winner >= 0, value, 0)

    def shares_at(self, triangle: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """The barycentrics times the inverse depth, [N, 3], of triangles [N] at pixel positions [N]."""
        along_x, along_y, constant = self._shares[triangle].unbind(2)
        left, top = self.origin[triangle].unbind(1)
        return along_x * (x - left)[:, None] + along_y * (y - top)[:, None] + constant


Rasteriser = Callable[[Triangles], Tensor]
"""Gives the nearest face at each pixel, int32 [B, H, W], and -1 where there is none."""


def draw(
    workspace: Workspace, rasteriser: Rasteriser, points: Tensor, faces: Tensor, frame: Camera
) -> tuple[Tensor, Tensor]:
    """The faces and the inverse depths [B, H·W] that B copies of a mesh show."""

    def some(run: slice) -> tuple[Tensor, Tensor]:
        check_interrupt()
        triangles = Triangles(points[run], faces, frame)
        winner = rasteriser(triangles)
        return winner, triangles.inverse_depth(winner)

    winners, depths = zip(*map(some, workspace.chunks(len(points), render_bytes(frame, len(faces)))), strict=True)
    return torch.cat(winners).flatten(1), torch.cat(depths).flatten(1)
