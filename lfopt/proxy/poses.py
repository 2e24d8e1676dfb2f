"""Photometric adjustment of the poses together with the surface, coarse to fine."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from lfopt.proxy.facets import Facets, cut_facets
from lfopt.proxy.pose_problem import PoseProblem, image_metrics, moved
from lfopt.proxy.preset import Announce
from lfopt.proxy.settings import FitSettings
from lfopt.proxy.shots import Shot
from lfopt.scene import Camera, Mesh
from lfopt.solver import Options, SchurComplement, minimize
from lfopt.threads import thread_map

logger = logging.getLogger(__name__)

STAGE = "Refining the cameras"
WORKING_PIXELS = 1_000_000
SCALES = (1 / 8, 1 / 4, 1 / 2, 1.0)
SMALLEST_SIDE = 32  # pixels, on the coarsest level
COARSE_ITERATIONS, FINE_ITERATIONS = 5, 10
DAMPING = 1e-3
FRAME_QUANTILE = 0.95  # nearer facets do not help to set the frame, as a stray one would outweigh the rest

# In pixels of a level: what its images can tell of a pose, and the least error that the given poses are taken to have.
PRECISION = 0.15
LEAST_ERROR = 0.15


def adjust_poses(shots: Sequence[Shot], mesh: Mesh, settings: FitSettings, announce: Announce) -> list[Camera]:
    """The cameras of `shots`, turned and shifted so that the photos agree on a surface near `mesh`.

    They stay in the world frame of the given cameras, and keep their intrinsics. The mesh may be rough. A camera that
    shares no texture with the others stays where it is.
    """
    given = [shot.camera for shot in shots]
    announce(STAGE, 0, 1)
    shots = thread_map(lambda shot: shot.within(WORKING_PIXELS), shots)
    facets = cut_facets(shots, mesh) if len(shots) > 1 else []
    if not facets:
        logger.warning("The cameras were not refined: the views show no texture on the mesh.")
        return given

    side = np.median([min(shot.camera.width, shot.camera.height) for shot in shots])
    scales = [scale for scale in SCALES if scale == 1 or scale * side >= SMALLEST_SIDE]
    cameras = [shot.camera for shot in shots]
    metrics = image_metrics(cameras, facets)
    x = np.concatenate([np.zeros(6 * len(shots)), *(group.planes.ravel() for group in facets)])
    error = 1 / scales[0]
    for done, scale in enumerate(scales, 1):
        # Poses that have needed little correction so far are trusted more, so good ones do not drift.
        problem = PoseProblem(shots, facets, scale, x, tether=(PRECISION / max(error * scale, LEAST_ERROR)) ** 2)
        x = minimize(problem, problem.reseated(x), _options(settings, scale), linear_solver=SchurComplement()).x
        moves, planes = problem.split(x)
        error = float(np.sqrt(np.einsum("ci,cij,cj->", moves, metrics, moves) / len(moves)))
        announce(STAGE, done, len(scales))
    logger.info("Refining the cameras moved their images by %.2f px RMS.", error)
    adjusted = _in_given_frame(moved(cameras, moves), cameras, facets, planes[:, 0])
    return [
        replace(old, R=new.R, t=new.t) if move.any() else old
        for old, new, move in zip(given, adjusted, moves, strict=True)
    ]


def _in_given_frame(
    adjusted: Sequence[Camera], given: Sequence[Camera], facets: Sequence[Facets], parallaxes: np.ndarray
) -> list[Camera]:
    """`adjusted` under the similarity that best puts the facets where the `given` cameras would see them.

    Cameras that took no part, such as held-out ones, then still fit. The similarity is small: one linear step finds it.
    """
    pivot = np.mean([camera.centre for camera in given], axis=0)
    usable = (parallaxes > 0) & (parallaxes <= np.quantile(parallaxes, FRAME_QUANTILE))
    if not usable.any():
        return list(adjusted)
    rows, offsets = [], []
    ends = np.cumsum([len(group.pixels) for group in facets])[:-1]
    for group, ours, chosen in zip(facets, np.split(parallaxes, ends), np.split(usable, ends), strict=True):
        camera, pixels = given[group.host], group.pixels[chosen]
        points = adjusted[group.host].unproject(pixels, group.parallax / ours[chosen])
        seen_at, depth = camera.project(points)
        by_point = (camera.K[:2] - seen_at[:, :, None] * camera.K[2]) @ camera.R / depth[:, None, None]
        arms = (points - pivot)[:, None]
        rows.append(np.dstack([np.cross(arms, by_point), by_point, (arms * by_point).sum(2)]).reshape(-1, 7))
        offsets.append((pixels - seen_at).ravel())
    similarity = np.linalg.lstsq(np.concatenate(rows), np.concatenate(offsets))[0]
    turn, shift, growth = Rotation.from_rotvec(similarity[:3]).as_matrix(), similarity[3:6], np.exp(similarity[6])

    def carried(camera: Camera) -> Camera:
        R, centre = camera.R @ turn.T, pivot + shift + growth * turn @ (camera.centre - pivot)
        return replace(camera, R=R, t=-R @ centre)

    return [carried(camera) for camera in adjusted]


def _options(settings: FitSettings, scale: float) -> Options:
    return Options(
        method=settings.method,
        memory=settings.memory,
        iterations=FINE_ITERATIONS if scale == 1 else COARSE_ITERATIONS,
        initial_damping=DAMPING,
        min_damping=DAMPING / 8,
        max_damping=DAMPING * 1e4,
        damping_factor=4.0,
        acceptance=0.1,
        cost_tolerance=1e-3,
    )
