"""Corrects, in the course of stereo, the poses of a capture in which they are all a little off."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lfopt.proxy.poses.adjustment import Adjuster
from lfopt.proxy.poses.evidence import gains_as_a_whole, trial_losses
from lfopt.proxy.poses.facets import Facets, Surface, choose_partners, cut_facets, facets_a_view
from lfopt.proxy.poses.moves import moved
from lfopt.proxy.poses.pyramid import pyramid_level
from lfopt.proxy.settings import FitSettings
from lfopt.scene import Camera
from lfopt.stereo.packed_maps import MEASURED, DepthMaps
from lfopt.stereo.posed_image import PosedImage, Pyramid
from lfopt.stereo.view_selection import SourceChooser, farthest_views
from lfopt.threads import thread_map

logger = logging.getLogger(__name__)

TRIAL_GROUPS = 4  # views that are tried, each with its partners, so that right poses cost little however many they are
TRIAL_FACETS = 1_800  # in all those views; enough to tell a gain to about a tenth
TRIAL_LEVELS, LEVELS = 2, 3  # a quarter of the size reaches errors of about four pixels, beyond which stereo has failed
ITERATIONS = 3  # on each level; more gain nothing on facets that were set aside
FACETS_SHARE = 0.6  # of a refinement's; all of them take half as long again, for a twentieth more gain
# Pixels. Once the poses are known to be off, the prior need only hold the world frame. A stiffer one keeps the slow
# drift of a tracker, which bends walls.
KNOWN_ERROR = 6.0


def corrected_pyramid(settings: FitSettings, pyramid: Pyramid, maps: DepthMaps) -> Pyramid:
    """The pyramid with all poses adjusted to the measured parts of `maps`, if a trial on some views clearly gains.

    Otherwise it is returned as it is. The world frame is held.
    """
    cameras = [image.camera for image in pyramid[0]]

    def prepared(views: Sequence[int], levels: int, count: int) -> tuple[Adjuster, list[Camera], Facets]:
        ours = [cameras[view] for view in views]
        photos = [
            pyramid_level(ours, [images[view] for view in views], 0.5**halvings)
            for halvings, images in enumerate(pyramid[:levels])
        ]
        facets = cut_facets(ours, photos[0], thread_map(lambda view: _measured(maps, view), views), count)
        return Adjuster(photos[::-1], settings, lambda: None), ours, facets

    tried = _tried_views(cameras, maps)
    losses = trial_losses(*prepared(tried, TRIAL_LEVELS, TRIAL_FACETS // len(tried)), ITERATIONS)
    if losses is None or not gains_as_a_whole(*losses):
        return pyramid
    adjuster, _, facets = prepared(range(len(cameras)), LEVELS, round(FACETS_SHARE * facets_a_view(len(cameras))))
    adjuster = replace(adjuster, expected_error=KNOWN_ERROR)
    moves, pixels, _ = adjuster.adjust(cameras, facets, np.ones(len(cameras), bool), ITERATIONS)
    logger.info("The poses are a little off, and were corrected by a median of %.2f px.", np.median(pixels))
    return [_moved_images(images, moves) for images in pyramid]


def _moved_images(images: Sequence[PosedImage], moves: np.ndarray) -> list[PosedImage]:
    cameras = moved([image.camera for image in images], moves)
    return [PosedImage(camera, image.rgba) for camera, image in zip(cameras, images, strict=True)]


def _measured(maps: DepthMaps, view: int) -> Surface:
    depth_map = maps[view]
    return Surface(depth_map.camera, depth_map.inverse_depth().clip(0) * (depth_map.kind == MEASURED))


def _tried_views(cameras: Sequence[Camera], maps: DepthMaps) -> list[int]:
    """Some views that lie far apart, of those that measured more than most, and their partners."""
    measured = np.array([np.count_nonzero(maps.part(maps.kinds, view) == MEASURED) for view in range(len(maps))])
    rich, chooser = np.flatnonzero(measured >= np.median(measured)), SourceChooser(cameras)
    hosts = rich[farthest_views([cameras[view] for view in rich.tolist()], [0], TRIAL_GROUPS)].tolist()
    return sorted({view for host in hosts for view in (host, *choose_partners(chooser, host, _measured(maps, host)))})
