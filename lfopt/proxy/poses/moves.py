"""Small moves of cameras [C, 6]: a rotation vector and then a shift, both in the camera's own frame."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.spatial.transform import Rotation

from lfopt.proxy.poses.facets import Facets
from lfopt.proxy.poses.photo_consistency import relative_poses
from lfopt.scene import Camera


def moved(cameras: Sequence[Camera], moves: np.ndarray) -> list[Camera]:
    """Each camera after its move. One that has none is returned as it is."""
    turns = Rotation.from_rotvec(moves[:, :3]).as_matrix()
    return [
        replace(camera, R=turn @ camera.R, t=turn @ camera.t + move[3:]) if move.any() else camera
        for camera, turn, move in zip(cameras, turns, moves, strict=True)
    ]


def poses_of(cameras: Sequence[Camera]) -> np.ndarray:
    """[R t] of each, [C, 3, 4]."""
    return np.array([np.column_stack([camera.R, camera.t]) for camera in cameras])


def relative_moves(cameras: Sequence[Camera], partners: np.ndarray) -> sparse.csr_array:
    """[6PC, 6C], from small moves of all cameras to each partner's move against its host."""
    adjoints = _adjoints(cameras, partners).reshape(-1, 1, 6, 6)
    hosts = np.arange(len(cameras)).repeat(partners.shape[1])
    of_partners = _block_rows(np.broadcast_to(np.eye(6), adjoints.shape), partners, len(cameras))
    return of_partners - _block_rows(adjoints, hosts, len(cameras))


def neighbourhood_moves(cameras: Sequence[Camera], groups: np.ndarray) -> sparse.csr_array:
    """[6C, 6C], from small moves of all cameras to the mean move of each one's group [C, G], in its own frame."""
    return _block_rows(np.linalg.inv(_adjoints(cameras, groups)) / groups.shape[1], groups, len(cameras))


def world_moves(cameras: Sequence[Camera]) -> np.ndarray:
    """[6C, 7], from a small turn, shift and growth of the whole world to the moves with which the cameras follow it."""
    R, centres = np.array([camera.R for camera in cameras]), np.array([camera.centre for camera in cameras])
    offsets = np.einsum("cij,cj->ci", R, centres - centres.mean(0))[..., None]
    turns = np.concatenate([R, np.zeros((len(R), 3, 4))], 2)
    shifts = np.concatenate([np.cross(R, offsets, axis=1), R, offsets], 2)
    return -np.concatenate([turns, shifts], 1).reshape(-1, 7)


def _adjoints(cameras: Sequence[Camera], others: np.ndarray) -> np.ndarray:
    """[C, G, 6, 6], from a camera's move to the move of each of its `others` [C, G] that keeps the two rigid."""
    R, t = relative_poses(cameras, others)
    return np.block([[R, np.zeros_like(R)], [np.cross(t[..., None], R, axis=-2), R]])


def _block_rows(blocks: np.ndarray, columns: np.ndarray, cameras: int) -> sparse.csr_array:
    """A matrix of `blocks` [rows, G, 6, 6] in the `columns` [rows, G] of those cameras."""
    starts = blocks.shape[1] * np.arange(len(blocks) + 1)
    return sparse.bsr_array((blocks.reshape(-1, 6, 6), columns.ravel(), starts), (6 * len(blocks), 6 * cameras)).tocsr()


def image_metrics(cameras: Sequence[Camera], facets: Facets) -> np.ndarray:
    """M [C, 6, 6], such that a move m of a camera displaces its facets by a mean square of mᵀMm pixels."""
    inverse_depths = facets.planes[..., 0] / facets.parallax[:, None]
    seen = facets.visible.sum(2) > 0
    typical = np.median(inverse_depths[seen])
    # A small diagonal keeps M positive definite for a camera with few facets or none.
    metrics = np.array([1e-3 * np.diag(camera.focal * np.repeat([1, typical], 3)) ** 2 for camera in cameras])
    for host in np.flatnonzero(seen.any(1)).tolist():
        K, pixels = cameras[host].K, facets.pixels[host, seen[host]]
        rays = np.column_stack([pixels, np.ones(len(pixels))]) @ np.linalg.inv(K).T
        by_point = K[:2] - pixels[:, :, None] * K[2]
        by_shift = by_point * inverse_depths[host, seen[host], None, None]
        rows = np.concatenate([np.cross(rays[:, None], by_point), by_shift], 2).reshape(-1, 6)
        metrics[host] += rows.T @ rows / len(rays)
    return metrics


def in_pixels(moves: np.ndarray, metrics: np.ndarray) -> np.ndarray:
    """The RMS displacement [C] of each camera's facets."""
    return np.sqrt(np.einsum("ci,cij,cj->c", moves, metrics, moves))
