"""Sums the normal equations on the device. Only their blocks travel to the host."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lfopt.lumigraph.backend import JacobianBlocks, RayDerivatives
from lfopt.lumigraph.torch.sampling import pixel_centres
from lfopt.lumigraph.torch.triangles import Triangles, project
from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.scene import Mesh

MOMENT_BYTES = 320  # about what the temporaries of one pixel take
PAIR_BYTES = 64  # about what the indices of a pair of entries take; each product of their values takes 16 more


def _to_host(sums: Tensor) -> np.ndarray:
    return sums.cpu().numpy().astype(np.float64)


def _pairs(pixel: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yields every pair of entries that share a pixel, once: each with itself, then with the next, and so on."""
    ordered, order = pixel.sort(stable=True)
    places, gap = torch.arange(len(pixel), device=pixel.device), 0
    while len(places):
        yield order[places], order[places + gap]
        gap += 1
        partners = ordered[(places + gap).clamp(max=len(pixel) - 1)]
        places = places[((places + gap < len(pixel)) & (ordered[places] == partners)).nonzero()[:, 0]]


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

    keys, blocks = [vertex[:0]], [gradient.new_empty(0, moves, moves)]
    for ours, theirs in _pairs(pixel):
        for run in workspace.chunks(len(ours), pair_bytes):
            products = (values[ours[run], :, None].to(gradient.dtype) * values[theirs[run], None]).sum(3)
            key, block = _sum_by_key(vertex[ours[run]] * vertex_count + vertex[theirs[run]], products)
            keys.append(key)
            blocks.append(block)
    key, block = _sum_by_key(torch.cat(keys), torch.cat(blocks))

    (rows, columns), half = np.divmod(key.cpu().numpy(), vertex_count), _to_host(block)
    half[rows == columns] /= 2
    row_starts = np.searchsorted(rows, np.arange(vertex_count + 1))
    matrix = sparse.bsr_array((half, columns, row_starts), shape=(moves * vertex_count,) * 2).tocsr()
    return sparse.csr_array(matrix + matrix.T), _to_host(gradient).ravel()


def _sum_by_key(keys: Tensor, blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct keys in order, and the sum of each one's blocks."""
    distinct, slot = keys.unique(return_inverse=True)
    return distinct, blocks.new_zeros(len(distinct), *blocks.shape[1:]).index_add_(0, slot, blocks)


def face_moments(workspace: Workspace, mesh: Mesh, views: Sequence[RayDerivatives]) -> tuple[np.ndarray, np.ndarray]:
    """See `Backend.face_moments`. The device sums for unit normals, whose powers stay within single precision."""
    normals, faces = mesh.area_normals(), workspace.tensor(mesh.faces, np.int64)
    lengths = np.linalg.norm(normals, axis=1).clip(np.finfo(float).tiny ** 0.5)
    sums = faces.new_zeros(len(faces), 10, dtype=workspace.sum_type)
    for view in views:
        camera = view.camera
        triangles = Triangles(workspace.tensor(project(mesh.vertices, camera))[None], faces, camera)
        # Moving a corner changes the inverse depth by −share · n·move / n·(corner − camera).
        height = np.einsum("fx,fx->f", normals, mesh.vertices[mesh.faces[:, 0]] - camera.centre) / lengths
        scales = workspace.tensor(np.divide(-1, height, out=np.zeros_like(height), where=height != 0))
        for run in workspace.chunks(len(view.pixels), MOMENT_BYTES):
            pixel, slope, curvature = view.pixels[run].long(), view.slope[run, None], view.curvature[run, None]
            shown = view.triangle.flatten()[pixel].long()
            face = shown.clamp(min=0)
            weight = view.weights[run, None] / (1 + view.grazing * triangles.squared_gradient(face)[:, None])
            shares = triangles.shares_at(face, *pixel_centres(pixel, camera.width, slope.dtype)) * scales[face, None]
            curved = curvature * shares
            mixed = curved[:, :1] * shares[:, 1:], curved[:, 1:2] * shares[:, 2:]
            terms = torch.cat([slope * shares, curved * shares, *mixed, slope * slope / (curvature + view.noise)], 1)
            counted = (shown[:, None] >= 0) & (curvature != 0)
            sums.index_add_(0, face, torch.where(counted, weight * terms, 0).to(sums.dtype))
    on_host = _to_host(sums)
    return on_host[:, :9] / lengths[:, None] ** np.repeat([1, 2], [3, 6]), on_host[:, 9]
