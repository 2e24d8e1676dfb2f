"""Photometric adjustment of the poses together with the surface, coarse to fine."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from lfopt.progress import Announce
from lfopt.proxy.poses.facets import Facets, cut_facets
from lfopt.proxy.poses.problem import PoseProblem, image_metrics, moved
from lfopt.proxy.settings import FitSettings
from lfopt.scene import Camera, Mesh
from lfopt.solver import Options, SchurComplement, minimize
from lfopt.stereo.posed_image import PosedImage
from lfopt.threads import thread_map

logger = logging.getLogger(__name__)

STAGE = "Refining the cameras"
DAMPING = 1e-3
FRAME_QUANTILE = 0.95  # nearer facets do not help to set the frame, as a stray one would outweigh the rest


@dataclass(frozen=True)
class PoseOptions:
    """How poses are refined.

    Attributes:
        working_pixels: Larger photos are reduced to about this many pixels.
        scales: The image size of each level, ending with 1.
        smallest_side: A coarser level whose images would have fewer pixels a side is left out.
        coarse_iterations: The most steps on each level but the last.
        fine_iterations: The most steps on the last.
        precision: What the images of a level can tell of a pose, in its pixels.
        least_error: The least error that the given poses are taken to have, in the same unit.
    """

    working_pixels: int = 1_000_000
    scales: tuple[float, ...] = (1 / 8, 1 / 4, 1 / 2, 1.0)
    smallest_side: int = 32
    coarse_iterations: int = 5
    fine_iterations: int = 10
    precision: float = 0.15
    least_error: float = 0.15


def refine_poses(
    images: Sequence[PosedImage], mesh: Mesh, settings: FitSettings, options: PoseOptions, announce: Announce
) -> list[Camera]:
    """The cameras of `images`, turned and shifted so that the photos agree on a surface near `mesh`.

    They stay in the world frame of the given cameras, and keep their intrinsics. The mesh may be rough. A camera that
    shares no texture with the others stays where it is.
    """
    given = [image.camera for image in images]
    announce(STAGE, 0, 1)
    images = thread_map(lambda image: image.within(options.working_pixels), images)
    facets = cut_facets(images, mesh) if len(images) > 1 else []
    if not facets:
        logger.warning("The cameras were not refined: the views show no texture on the mesh.")
        return given

    side = np.median([min(image.camera.width, image.camera.height) for image in images])
    scales = [scale for scale in options.scales if scale == 1 or scale * side >= options.smallest_side]
    cameras = [image.camera for image in images]
    metrics = image_metrics(cameras, facets)
    x = np.concatenate([np.zeros(6 * len(images)), *(group.planes.ravel() for group in facets)])
    error = 1 / scales[0]
    for done, scale in enumerate(scales, 1):
        # Poses that have needed little correction so far are trusted more, so good ones do not drift.
        tether = (options.precision / max(error * scale, options.least_error)) ** 2
        problem = PoseProblem(images, facets, scale, x, tether)
        solver = _solver_options(settings, options.fine_iterations if scale == 1 else options.coarse_iterations)
        x = minimize(problem, problem.reseated(x), solver, linear_solver=SchurComplement()).x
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


def _solver_options(settings: FitSettings, iterations: int) -> Options:
    return Options(
        method=settings.method,
        memory=settings.memory,
        iterations=iterations,
        initial_damping=DAMPING,
        min_damping=DAMPING / 8,
        max_damping=DAMPING * 1e4,
        damping_factor=4.0,
        acceptance=0.1,
        cost_tolerance=1e-3,
    )
