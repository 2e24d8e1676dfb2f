"""Sums the normal equations on the device. Only their blocks travel to the host."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lfopt.lumigraph.backend import JacobianBlocks
from lfopt.lumigraph.torch.sampling import pixel_centres
from lfopt.lumigraph.torch.triangles import Triangles, project
from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.scene import Camera, Mesh

MOMENT_BYTES = 256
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


def face_moments(
    workspace: Workspace, mesh: Mesh, camera: Camera, winner: Tensor, slope: Tensor, curvature: Tensor
) -> np.ndarray:
    """See `Backend.face_moments`."""
    points, faces = workspace.tensor(project(mesh.vertices, camera)), workspace.tensor(mesh.faces, np.int64)
    triangles = Triangles(points[None], faces, camera)
    sums = slope.new_zeros(len(faces), 9, dtype=workspace.sum_type)
    winner, slope, curvature = winner.flatten(), slope.flatten(), curvature.flatten()
    scored = ((winner >= 0) & (curvature != 0)).nonzero()[:, 0]
    for run in workspace.chunks(len(scored), MOMENT_BYTES):
        pixel = scored[run]
        face = winner[pixel].long()
        shares = triangles.shares_at(face, *pixel_centres(pixel, camera.width, points.dtype))
        weighted = curvature[pixel, None] * shares
        mixed = [weighted[:, :1] * shares[:, 1:], weighted[:, 1:2] * shares[:, 2:]]
        terms = [slope[pixel, None] * shares, weighted * shares, *mixed]
        sums.index_add_(0, face, torch.cat(terms, 1).to(sums.dtype))

    # Moving a corner changes the inverse depth by -share · N·move / N·(corner - camera).
    height = np.einsum("fx,fx->f", mesh.area_normals(), mesh.vertices[mesh.faces[:, 0]] - camera.centre)
    scale = np.divide(-1, height, out=np.zeros_like(height), where=height != 0)[:, None]
    return _to_host(sums) * scale ** np.repeat([1, 2], [3, 6])
