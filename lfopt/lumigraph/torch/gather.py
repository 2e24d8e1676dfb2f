"""Sums the normal equations on the device. Only their blocks travel to the host."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lfopt.lumigraph.backend import Derivatives, Fragments, JacobianBlocks
from lfopt.lumigraph.torch.batches import framed
from lfopt.lumigraph.torch.sampling import pixel_centres
from lfopt.lumigraph.torch.scanline import unroll
from lfopt.lumigraph.torch.triangles import project_all
from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.lumigraph.weights import KINK
from lfopt.scene import Camera, Mesh

MOMENT_BYTES = 480  # about what the temporaries of one pixel take
PAIR_BYTES = 96  # about what the indices of a pair of entries take; each product of their values takes 16 more


def normal_equations(
    workspace: Workspace, jacobian: Sequence[JacobianBlocks], residuals: Tensor, vertex_count: int
) -> tuple[sparse.csr_array, np.ndarray]:
    """See `Backend.normal_equations`."""
    vertex, pixel, values = (
        torch.cat([getattr(part, name) for part in jacobian]) for name in ("vertex", "pixel", "values")
    )
    _, moves, channels = values.shape
    pair_bytes = PAIR_BYTES + 16 * moves * moves * channels

    gradient = values.new_zeros(vertex_count, moves, dtype=workspace.sum_type)
    for run in workspace.chunks(len(pixel), pair_bytes):
        gradient.index_add_(0, vertex[run], (values[run].to(gradient.dtype) * residuals[pixel[run], None]).sum(2))

    # In the order of the pixels, an entry is paired with itself and with the later ones of its pixel.
    ordered, order = pixel.sort(stable=True)
    partners = torch.searchsorted(ordered, ordered, right=True) - torch.arange(len(pixel), device=pixel.device)
    keys, blocks = [vertex[:0]], [gradient.new_empty(0, moves, moves)]
    for run, count in workspace.uneven_chunks(partners, pair_bytes):
        entry, gap = unroll(partners[run], count)
        ours, theirs = order[run.start + entry], order[run.start + entry + gap]
        products = (values[ours, :, None].to(gradient.dtype) * values[theirs, None]).sum(3)
        key, block = _sum_by_key(vertex[ours] * vertex_count + vertex[theirs], products)
        keys.append(key)
        blocks.append(block)

    pairs, half, slopes = workspace.download([*_sum_by_key(torch.cat(keys), torch.cat(blocks)), gradient])
    (rows, columns), half = np.divmod(pairs, vertex_count), half.astype(float)
    half[rows == columns] /= 2
    row_starts = np.searchsorted(rows, np.arange(vertex_count + 1))
    matrix = sparse.bsr_array((half, columns, row_starts), shape=(moves * vertex_count,) * 2).tocsr()
    return sparse.csr_array(matrix + matrix.T), slopes.astype(float).ravel()


def _sum_by_key(keys: Tensor, blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct keys in order, and the sum of each one's blocks."""
    distinct, slot = keys.unique(return_inverse=True)
    return distinct, blocks.new_zeros(len(distinct), *blocks.shape[1:]).index_add_(0, slot, blocks)


class _Hits(NamedTuple):
    """The faces at pixels [B, N].

    Attributes:
        real: Whether there is a face, and it is not seen edge-on. Else the rest means nothing.
        shares: Each corner's share of the inverse depth, [B, N, 3].
        slant: The squared gradient of the inverse depth across the image.
        height: The camera's signed distance from the face's plane.
    """

    face: Tensor
    real: Tensor
    shares: Tensor
    slant: Tensor
    height: Tensor


class Shown:
    """A mesh as B cameras see it. `to_pixels` is their K·R, [B, 3, 3]."""

    def __init__(
        self, sums: "MeshSums", cameras: Sequence[Camera], frame: Camera, rasters: Sequence[Fragments]
    ) -> None:
        workspace, self._sums, self.width = sums.workspace, sums, frame.width
        self._points = project_all(workspace, sums.mesh.vertices, cameras)
        self._triangle = framed([raster.triangle for raster in rasters], frame, empty=-1)
        self._volume = workspace.tensor(np.linalg.det([camera.K for camera in cameras])[:, None])
        self.to_pixels = workspace.tensor(np.array([camera.K @ camera.R for camera in cameras]))

    def at(self, pixel: Tensor) -> _Hits:
        """It works relative to each pixel and to its face's depth, so that float32 holds any scene."""
        shown, view = self._triangle.gather(1, pixel).long(), torch.arange(len(pixel), device=pixel.device)
        face = shown.clamp(min=0)
        scaled, depth = self._points[view[:, None, None], self._sums.faces[face]].split(2, -1)
        centre, unit = torch.stack(pixel_centres(pixel, self.width, depth.dtype), -1), depth.abs().amax((2, 3))
        corners = torch.cat([scaled - centre[:, :, None] * depth, depth], -1) / unit[..., None, None]
        edges = torch.linalg.cross(corners.roll(-1, 2), corners.roll(-2, 2))
        volume = (edges[:, :, 0] * corners[:, :, 0]).sum(2) * unit
        planes, height = edges / volume[..., None, None], volume / self._volume * (unit * unit / self._sums.areas[face])
        return _Hits(face, (shown >= 0) & (height != 0), planes[..., 2], planes[..., :2].sum(2).square().sum(2), height)


class MeshSums:
    """The `Derivatives` as they are summed. The device sums for unit normals, whose powers stay within float32."""

    def __init__(self, workspace: Workspace, mesh: Mesh) -> None:
        self.workspace, self.mesh, self.faces = workspace, mesh, workspace.tensor(mesh.faces, np.int64)
        self._lengths = np.linalg.norm(mesh.area_normals(), axis=1).clip(np.finfo(float).tiny ** 0.5)
        self.areas = workspace.tensor(self._lengths)
        self._moments, self._contours, self._gains = (
            self.faces.new_zeros(shape, dtype=workspace.sum_type)
            for shape in ((len(mesh.faces), 9), (len(mesh.vertices), 9), (len(mesh.faces), 1))
        )

    def add_rays(
        self, shown: Shown, pixel: Tensor, weight: Tensor, slope: Tensor, curvature: Tensor, grazing: Tensor,
        noise: Tensor,
    ) -> None:  # fmt: skip
        """Adds the derivatives of pixels [B, N] by their inverse depths."""
        hits = shown.at(pixel)
        real = hits.real & (curvature != 0) & (weight > 0)
        weight = weight / (1 + grazing * hits.slant)
        moves = hits.shares / -hits.height[..., None]  # of the inverse depth, by each corner's along the normal
        moments = _with_products((weight * slope)[..., None] * moves, (weight * curvature)[..., None] * moves, moves)
        _add(self._moments, hits.face, moments, real)
        _add(self._gains, hits.face, (weight * slope * slope / (curvature + noise))[..., None], real)

    def add_contours(self, shown: Shown, near: Tensor, far: Tensor, changes: Tensor, real: Tensor) -> None:
        """Adds pairs of pixels [B, N] across contours. `cpu.contours` explains them, and their `changes` [2, B, N]."""
        hits, slope = shown.at(near), (changes[1] - changes[0]) / 2
        real, curvature = real & hits.real, changes.sum(0).clamp(min=0) / KINK + slope.abs()
        _add(self._gains, hits.face, (slope * slope / (curvature + 1e-9))[..., None], real)
        x, y = (place[..., None] for place in pixel_centres(near, shown.width, slope.dtype))
        to_x, to_y, to_depth = shown.to_pixels[:, None].unbind(2)
        move = (to_x - x * to_depth).where(((far - near).abs() == 1)[..., None], to_y - y * to_depth)[:, :, None]
        slopes = (slope * (far - near).sign())[..., None] * hits.shares
        curvatures = (curvature * hits.shares.sum(2))[..., None] * hits.shares.clamp(min=0)
        terms = _with_products(slopes[..., None] * move, curvatures[..., None] * move, move)
        _add(self._contours, self.faces[hits.face], terms, real[..., None])

    def download(self) -> Derivatives:
        moments, contours, gains = self.workspace.download([self._moments, self._contours, self._gains])
        by_area_normals = moments / self._lengths[:, None] ** np.repeat([1, 2], [3, 6])
        return Derivatives(by_area_normals, contours.astype(float), gains[:, 0].astype(float))


def _with_products(gradient: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """[..., 9]: the gradient, and the outer product of two vectors as xx, yy, zz, xy, xz, yz."""
    return torch.cat([gradient, left * right, left[..., :1] * right[..., 1:], left[..., 1:2] * right[..., 2:]], -1)


def _add(sums: Tensor, index: Tensor, terms: Tensor, real: Tensor) -> None:
    sums.index_add_(0, index.flatten(), terms.where(real[..., None], 0).flatten(0, -2).to(sums.dtype))
