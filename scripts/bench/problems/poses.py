"""Wrong poses for a synthetic scene, and a measure of how wrong they are."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from lfopt.meshing.plane import lattice_faces
from lfopt.scene import Camera, LightField, Mesh


def true_points(field: LightField, step: int = 8) -> list[np.ndarray]:
    """For each view, the true surface points behind a lattice of its pixels."""
    points = []
    for view in field.views:
        depth = field.true_depth[view.name]()[::step, ::step]
        seen = np.isfinite(depth)
        points.append(view.camera.unproject(view.camera.pixel_centres()[::step, ::step][seen], depth[seen]))
    return points


def true_mesh(field: LightField, step: int) -> Mesh:
    """The true surface as the first view sees it, with a vertex at every `step`th pixel."""
    view = field.views[0]
    depth = field.true_depth[view.name]()[::step, ::step]
    vertices = view.camera.unproject(view.camera.pixel_centres()[::step, ::step], depth)
    return Mesh(vertices.reshape(-1, 3), lattice_faces(*depth.shape))


def _offsets(
    cameras: Sequence[Camera], truth: Sequence[Camera], points: Sequence[np.ndarray], similarity: np.ndarray
) -> np.ndarray:
    turn, shift, scale = Rotation.from_rotvec(similarity[:3]), similarity[3:6], np.exp(similarity[6])
    return np.concatenate(
        [
            camera.project(scale * turn.apply(seen) + shift)[0] - true.project(seen)[0]
            for camera, true, seen in zip(cameras, truth, points, strict=True)
        ]
    ).ravel()


def pose_error(
    cameras: Sequence[Camera], truth: Sequence[Camera], points: Sequence[np.ndarray], align: bool = True
) -> float:
    """The RMS distance in pixels between where `cameras` and the `truth` put the points.

    With `align`, the points first take the one similarity that makes it least: no photo can tell world frames apart.
    """
    similarity = np.zeros(7)
    if align:
        similarity = least_squares(lambda trial: _offsets(cameras, truth, points, trial), similarity).x
    return float(np.sqrt(2 * np.mean(_offsets(cameras, truth, points, similarity) ** 2)))


def disturbed(truth: Sequence[Camera], points: Sequence[np.ndarray], pixels: float, seed: int) -> list[Camera]:
    """Cameras turned and shifted at random, about equally in effect, to a `pose_error` of about `pixels`."""
    distance = np.median(truth[0].project(points[0])[1])
    moves = np.random.default_rng(seed).normal(size=(len(truth), 2, 3)) / truth[0].focal

    def scaled(size: float) -> list[Camera]:
        turns = Rotation.from_rotvec(size * moves[:, 0]).as_matrix()
        return [
            replace(camera, R=turn @ camera.R, t=turn @ camera.t + size * distance * shift)
            for camera, turn, shift in zip(truth, turns, moves[:, 1], strict=True)
        ]

    return scaled(pixels / pose_error(scaled(1), truth, points))
