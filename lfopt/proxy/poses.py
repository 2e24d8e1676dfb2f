"""Photometric adjustment of the poses together with the surface, coarse to fine."""

import logging
from collections.abc import Sequence

import numpy as np

from lfopt.proxy.facets import cut_facets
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

# In pixels of a level: what its images can tell of a pose, and the least error that the given poses are taken to have.
PRECISION = 0.05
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
    metrics = image_metrics([shot.camera for shot in shots], facets)
    x = np.concatenate([np.zeros(6 * len(shots)), *(group.planes.ravel() for group in facets)])
    error = 1 / scales[0]
    for done, scale in enumerate(scales, 1):
        # Poses that have needed little correction so far are trusted more, so good ones do not drift.
        problem = PoseProblem(shots, facets, scale, x, tether=(PRECISION / max(error * scale, LEAST_ERROR)) ** 2)
        x = minimize(problem, problem.reseated(x), _options(settings, scale), linear_solver=SchurComplement()).x
        moves = problem.split(x)[0]
        error = float(np.sqrt(np.einsum("ci,cij,cj->", moves, metrics, moves) / len(moves)))
        announce(STAGE, done, len(scales))
    logger.info("Refining the cameras moved their images by %.2f px RMS.", error)
    return moved(given, moves)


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
