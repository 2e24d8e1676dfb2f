"""Corrects the poses that the photos show to be wrong, and no others."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from lfopt.lumigraph import rasterize
from lfopt.progress import REFINING, Announce
from lfopt.proxy.poses.adjustment import Adjuster
from lfopt.proxy.poses.evidence import shown_wrong, trial_losses
from lfopt.proxy.poses.facets import Surface, cut_facets, facets_a_view
from lfopt.proxy.poses.moves import moved
from lfopt.proxy.poses.pyramid import pyramid_level
from lfopt.proxy.settings import FitSettings
from lfopt.scene import Camera, Mesh, View
from lfopt.stereo.posed_image import PosedImage
from lfopt.threads import thread_map

logger = logging.getLogger(__name__)

WORKING_PIXELS = 1_000_000  # larger photos are reduced to this as they are read; more are more exact, and slower
SCALES = (1 / 8, 1 / 4, 1 / 2, 1.0)  # of the pyramid's levels; each coarser one doubles the error that can be undone
SMALLEST_SIDE = 32  # pixels; a smaller level holds too few patches, and is left out
PASSES = 4  # over the pyramid: a trial, two checks, and the adjustment that counts


@dataclass(frozen=True)
class PoseOptions:
    """How poses are refined.

    Attributes:
        image_pixels: The most pixels of all views together. Photos are reduced to fit, which bounds the memory.
        iterations: The most steps on each level.
        in_stereo: Whether poses that are all a little off are corrected during stereo, unless they are to be refined.
    """

    image_pixels: int = 60_000_000
    iterations: int = 6
    in_stereo: bool = True


class Refinement(NamedTuple):
    """Each view's camera, and by how many `pixels` of the working size its image moved. At 0 it is the given object."""

    cameras: list[Camera]
    pixels: np.ndarray


def refine_poses(
    views: Sequence[View], mesh: Mesh, settings: FitSettings, options: PoseOptions, announce: Announce
) -> Refinement:
    """Turns and shifts the wrong cameras, so that the photos agree on a surface near `mesh`, which may be rough.

    They stay in the world frame of the given cameras, and keep their intrinsics.
    """
    given = [view.camera for view in views]
    announce(REFINING, 0, 1)
    pixels = min(WORKING_PIXELS, options.image_pixels // len(views))
    images = thread_map(lambda view: PosedImage.of(view).within(pixels), views)
    cameras = [image.camera for image in images]
    side = np.median([min(camera.width, camera.height) for camera in cameras])
    scales = [scale for scale in SCALES if scale == 1 or scale * side >= SMALLEST_SIDE]
    levels = [pyramid_level(cameras, thread_map(partial(PosedImage.scaled, scale=s), images), s) for s in scales]
    del images
    surfaces = thread_map(lambda camera: Surface(camera, rasterize(mesh, camera).inverse_depth), cameras)
    facets, done = cut_facets(cameras, levels[-1], surfaces, facets_a_view(len(views))), count(1)
    del surfaces
    adjuster = Adjuster(levels, settings, lambda: announce(REFINING, next(done), PASSES * len(levels)))
    losses = trial_losses(adjuster, cameras, facets, options.iterations)
    if losses is None:
        logger.warning("The cameras were not refined: the views show no texture on the mesh.")
        return Refinement(given, np.zeros(len(views)))

    wrong = shown_wrong(*losses, facets.partners)
    logger.info("The photos show %d of %d poses to be wrong.", wrong.sum(), len(views))
    if not wrong.any():
        return Refinement(given, np.zeros(len(views)))
    final = adjuster.adjust(cameras, facets, wrong, options.iterations)
    return Refinement(moved(given, final.moves), final.pixels)
