"""A depth map for every view, from coarse to fine (after Xu and Tao 2019).

Poses are corrected on the way, and the last level starts from the scene's planes. Then round things and the sky are
found, and the holes are filled.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lfopt.progress import MEASURING, Announce
from lfopt.scene import LightField
from lfopt.scene.light_field import known_depth_range
from lfopt.stereo.completion import completed
from lfopt.stereo.contours.imprint import imprint
from lfopt.stereo.contours.search import find_bodies
from lfopt.stereo.level import FARTHER, Level
from lfopt.stereo.matcher import Matcher
from lfopt.stereo.noise import noise_floor
from lfopt.stereo.options import COARSE_SWEEPS, FINE_SWEEPS, FIRST_SWEEPS, StereoOptions
from lfopt.stereo.packed_maps import EMPTY, IGNORED, DepthMaps
from lfopt.stereo.posed_image import Pyramid
from lfopt.stereo.sky.detection import find_sky, mark_sky
from lfopt.stereo.surround import Surround
from lfopt.stereo.view_selection import SourceChooser
from lfopt.threads import thread_map

COARSEST_PIXELS = 5_000  # the least in a view on the coarsest level, where the search starts at random
CORRECTED_LEVELS = 2  # the finest, which are matched with corrected poses; coarser ones hardly notice a pixel
READ_PERCENT, MATCHED_PERCENT = 5, 65  # of the stage's usual time, when the pictures are read and when they are matched
LEVEL_GROWTH = 0.7  # a level's time grows as its pixels to this power, since the larger ones are matched on a lattice


def measure_depths(
    light_field: LightField, surround: Surround, options: StereoOptions, matcher: Matcher, announce: Announce,
    correct_poses: Callable[[Pyramid, DepthMaps], Pyramid] | None = None,
    on_coarse_maps: Callable[[DepthMaps], None] = lambda maps: None,
) -> DepthMaps:  # fmt: skip
    """The completed maps of all views, in their order. Their cameras have the poses that `correct_poses` gave."""
    views = light_field.views
    announce(MEASURING, 0, 0)
    pyramid = [thread_map(lambda view: surround.read(view, options.image_pixels // len(views)), views)]
    while np.median([image.rgba[..., 0].size for image in pyramid[-1]]) >= 4 * COARSEST_PIXELS:
        pyramid.append(thread_map(lambda image: image.scaled(0.5), pyramid[-1]))
    del pyramid[: min(options.halvings, max(len(pyramid) - 2, 0))]
    # The coarsest level comes twice, since the first time nothing tells which sources suit a view.
    levels = [pyramid[-1], *pyramid[::-1]]
    work = np.cumsum([0, *(images[0].rgba[..., 0].size ** LEVEL_GROWTH for images in levels)])
    percents = READ_PERCENT + (MATCHED_PERCENT - READ_PERCENT) * work / work[-1]
    chooser, coarser, guide = SourceChooser([view.camera for view in views]), None, None
    noise = noise_floor(pyramid[0], options.matching.noise)
    for index, images in enumerate(levels):
        finer = len(levels) - 1 - index
        matching = replace(options.matching, noise=noise, alternating=index >= 2 and finer < 2)
        level = Level(
            light_field, images, surround.is_empty, coarser, guide, chooser, replace(options, matching=matching)
        )
        sweeps = FIRST_SWEEPS if index < 2 else (options.last_sweeps, FINE_SWEEPS, COARSE_SWEEPS)[min(finer, 2)]
        for done, _ in enumerate(level.match(matcher, list(enumerate(sweeps, 8 * index))), 1):
            announce(MEASURING, int(percents[index] + np.diff(percents)[index] * done / len(views)), 100)
        level.check()
        if index == 1:
            on_coarse_maps(level.maps)
        coarser, guide = level.maps, level.with_planes() if finer == 1 and index else level.maps
        if correct_poses and finer == min(CORRECTED_LEVELS, max(len(pyramid) - 1, 1)):
            levels[-finer:] = correct_poses(pyramid, level.maps)[finer - 1 :: -1]
    bodies = imprint(find_bodies(level.maps, levels[-1]), level.maps, level.contested) if options.round_things else ()
    # The sky is masked while holes are filled, since empty space would make them swell as an object's do.
    farthest = FARTHER * known_depth_range(light_field)[1]
    sky = find_sky(level.maps, levels[-1], farthest) if options.sky and not surround.is_empty else None
    mark_sky(level.maps, levels[-1], sky, IGNORED)
    maps = completed(level.maps, level.contested, level.neighbours, options.completion)
    mark_sky(maps, levels[-1], sky, EMPTY)
    return replace(maps, bodies=bodies, sky=sky)
