"""One level of stereo's pyramid.

Every view chooses its sources by the points that the level before confirmed, improves its planes by PatchMatch, and
checks them for geometric consistency with its neighbours' maps. Large textureless areas match only on a coarse level,
so they inherit what that level measured.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import ndimage

from lfopt.scene import LightField
from lfopt.scene.camera import project_inside
from lfopt.scene.light_field import known_depth_range
from lfopt.stereo.consistency import confirmed_pixels, contradicted
from lfopt.stereo.filters import window_minima
from lfopt.stereo.matcher import Matcher
from lfopt.stereo.options import StereoOptions
from lfopt.stereo.packed_maps import EMPTY, IGNORED, INTERPOLATED, MEASURED, PLANAR, TOLERANCE, DepthMap, DepthMaps
from lfopt.stereo.patch_cost import PackedImages
from lfopt.stereo.patch_match import Match, PatchMatch, Sweeps
from lfopt.stereo.planes.layout import take_planes
from lfopt.stereo.posed_image import PosedImage, pixel_count, resampled, shown_pixels
from lfopt.stereo.sensor import agrees, believed, take_sensor
from lfopt.stereo.view_selection import SourceChooser
from lfopt.threads import thread_map

LARGEST_STRIDE = 3  # pixels between those that get a plane; trades time against thin parts
MOST_CELLS = 21_000_000  # of all maps, with the empty ones round cut-outs; each takes up to 60 bytes
GUIDED_HOLES = 0.35  # the share of unknown pixels from which the scene's planes guide the next level
GUIDE_DETAIL = 0.3  # of the usual, for those planes
NEARER, FARTHER = 3.0, 4.0  # factors by which the search exceeds a known range of depth, which may miss something
SAMPLED_POINTS, FEWEST_POINTS = 150, 12  # a view's sources are chosen by a sample of its points, if it has enough
MOST_SPARSE_POINTS = 20_000  # bounds the time to project them into every view
PARALLAX_TOLERANCE = 0.65  # pixels within which two maps agree; trades wrong matches against holes
# A match's sharpness is the rise of its cost over a pixel of parallax.
TEXTURED = 0.008  # the sharpness below which a match says nothing of depth
SHARP = 0.08  # the sharpness above which even an unconfirmed match is not overwritten by interpolation
INHERITED_LEVELS = 2  # over which a textureless pixel keeps a coarser depth; its tolerance doubles with each
EDGE_WINDOW, EDGE_STEP = 5, 2.0  # a step of so many tolerances within a window of so many pixels is a depth edge
SMALLEST_PATCH = 6  # confirmed pixels; smaller islands are taken for chance
OPAQUE, CLEAR = 128, 32  # the alpha from which a pixel is matched, and that below which it is empty


def stride_of(images: Sequence[PosedImage], options: StereoOptions) -> int:
    """The pixels between those that get a depth."""
    shown = shown_pixels(images)
    is_dense = shown <= options.dense_pixels and pixel_count(images) <= MOST_CELLS
    return min(max(round(math.sqrt(2 * shown / options.depth_pixels)), 1 if is_dense else 2), LARGEST_STRIDE)


class Level:
    """One level of the pyramid: the views at one size, and their `maps`.

    It inherits from the `coarser` level's maps, and starts its search from the `guide`, which is those or a copy.

    Attributes:
        neighbours: The views that each was checked against, its sources first.
        contested: The cells that match well at a depth which other maps do not confirm.
    """

    def __init__(
        self, light_field: LightField, images: Sequence[PosedImage], cutouts: bool, coarser: DepthMaps | None,
        guide: DepthMaps | None, chooser: SourceChooser, options: StereoOptions,
    ) -> None:  # fmt: skip
        self._guide = guide
        self._cutouts, self._coarser, self._chooser, self._options = cutouts, coarser, chooser, options
        near, far = known_depth_range(light_field)
        self._span, sparse = (1 / (FARTHER * far), NEARER / near), light_field.points
        self._sparse = np.zeros((0, 3)) if sparse is None else sparse[:: len(sparse) // MOST_SPARSE_POINTS + 1]
        self._sensors = {index: view.sensor_depth for index, view in enumerate(light_field.views) if view.sensor_depth}
        self._stride = stride_of(images, options)
        self._packed = PackedImages.of(images)
        self.maps = DepthMaps.blank([image.lattice(self._stride) for image in images])
        self._matched, self.contested = np.zeros((2, len(self.maps.kinds)), bool)
        self.neighbours: list[list[int]] = [[] for _ in images]

    def match(self, matcher: Matcher, sweeps: Sweeps) -> Iterator[None]:
        """Finds the planes of all views, and yields as each is done."""
        searches = thread_map(self._search, range(len(self.maps)))
        return map(self._record, searches, matcher.match_patches(searches, sweeps))

    def _search(self, view: int) -> PatchMatch:
        ours, options = self.maps[view], self._options
        alpha = ours.rgba[..., 3]
        wanted = alpha >= OPAQUE
        ours.kind[:] = np.where(wanted, INTERPOLATED, np.where((alpha < CLEAR) & self._cutouts, EMPTY, IGNORED))
        planes, points = self._first_planes(view) if self._coarser is None else self._coarser_planes(view)
        span = self._span
        if len(points) >= FEWEST_POINTS:
            self.neighbours[view] = self._chooser.by_shared_points(view, points, options.checks, nearest=2)
            inverse_depths = 1 / ours.camera.project(points)[1]
            span = max(span[0], inverse_depths.min() / FARTHER), min(span[1], inverse_depths.max() * NEARER)
        else:
            self.neighbours[view] = self._chooser.before_any_depth(view, options.sources)
        sources = self.neighbours[view][: options.sources]
        ours.set_planes(planes)
        return PatchMatch(self._packed, view, sources, ours.planes, wanted, self._stride, span, options.matching)

    def _record(self, search: PatchMatch, match: Match) -> None:
        ours = self.maps[search.view]
        ours.set_planes(match.planes)
        # Half a pixel of the surface, taken as a step in depth.
        half_pixel = ours.inverse_depth().clip(0) * (0.5 / ours.camera.focal)
        ours.tolerance[:] = PARALLAX_TOLERANCE * search.pixel + half_pixel
        self.maps.part(self._matched, search.view)[:] = (match.support >= 1) & (match.sharpness > TEXTURED)
        self.maps.part(self.contested, search.view)[:] = (match.support >= 2) & (match.sharpness > SHARP)

    def _first_planes(self, view: int) -> tuple[np.ndarray, np.ndarray]:
        """Fronto-parallel planes at random depths, or through the sparse points; and those points."""
        ours = self.maps[view]
        planes = np.zeros(ours.planes.shape, np.float32)
        planes[..., 2] = np.random.default_rng(view).choice(np.geomspace(*self._span, 64), ours.kind.shape)
        inside, places, depths = project_inside(ours.camera, self._sparse)
        order = np.argsort(-depths, kind="stable")
        order = order[(depths[order] * self._span[0] < 1) & (depths[order] * self._span[1] > 1)]
        planes[places[order, 1], places[order, 0], 2] = 1 / depths[order]
        return planes, self._sparse[inside[order[:: len(order) // SAMPLED_POINTS + 1]]]

    def _coarser_planes(self, view: int) -> tuple[np.ndarray, np.ndarray]:
        """The planes of the level before, and a sample of its known points."""
        assert self._guide is not None
        before = self._guide[view]
        cells = resampled(self._guide.part(self._guide.cells, view), before.camera, self.maps[view].camera)
        return cells[..., :TOLERANCE], before.points(before.kind >= PLANAR, SAMPLED_POINTS)

    def with_planes(self) -> DepthMaps:
        """A copy of the maps with the scene's planes in their holes, unless those are too few to be worth the time."""
        unknown, known = (np.count_nonzero(self.maps.kinds == kind) for kind in (INTERPOLATED, MEASURED))
        if not self._options.completion.planes or unknown < GUIDED_HOLES * (unknown + known):
            return self.maps
        guide = replace(self.maps, cells=self.maps.cells.copy(), kinds=self.maps.kinds.copy())
        take_planes(guide, self.neighbours, GUIDE_DETAIL)
        return guide

    def check(self) -> None:
        """Marks what other views confirm, or confirmed on the level before, as measured."""
        views = range(len(self.maps))
        beliefs = believed(thread_map(self._agrees, self._sensors))
        self._sensors = dict(compress(self._sensors.items(), beliefs))
        sensed = thread_map(self._sensed, self._sensors)
        for view, confirmed in zip(views, thread_map(self._confirmed, views), strict=True):
            self.maps[view].kind[confirmed] = MEASURED
        for view, standing in thread_map(
            lambda pair: self._uncontradicted(*pair), zip(self._sensors, sensed, strict=True)
        ):
            self.maps[view].kind[standing] = MEASURED
        thread_map(self._inherit, views)
        self.contested &= self.maps.kinds == INTERPOLATED

    def _agrees(self, view: int) -> bool | None:
        """Only confirmed matches judge a sensor: even a blank picture has sharp ones along its sources' borders."""
        sure = self.maps.part(self.contested, view) & self._confirmed(view)
        return agrees(self._sensors[view](), self.maps[view], sure)

    def _sensed(self, view: int) -> np.ndarray:
        """Takes in the view's sensor depth, and returns the pixels at which that is confident."""
        matched, sharp = self.maps.part(self._matched, view), self.maps.part(self.contested, view)
        return take_sensor(self._sensors[view](), self.maps[view], matched, sharp)

    def _uncontradicted(self, view: int, chosen: np.ndarray) -> tuple[int, np.ndarray]:
        pixels, standing = np.flatnonzero(chosen), chosen.copy()
        depths = self.maps[view].inverse_depth().take(pixels)
        standing.put(pixels, ~contradicted(self.maps, view, self.neighbours[view], pixels, depths))
        return view, standing

    def _confirmed(self, view: int) -> np.ndarray:
        confirmed = confirmed_pixels(self.maps, self._matched, view, self.neighbours[view], self._options.confirmations)
        labels = ndimage.label(confirmed, np.ones((3, 3)))[0]
        return confirmed & (np.bincount(labels.ravel()) >= SMALLEST_PATCH).take(labels)

    def _inherit(self, view: int) -> None:
        if self._coarser is None:
            return
        before, ours = self._coarser[view], self.maps[view]
        cameras = before.camera, ours.camera
        cells = resampled(self._coarser.part(self._coarser.cells, view), *cameras)
        coarse, tolerance = replace(ours, planes=cells[..., :TOLERANCE]), cells[..., TOLERANCE]
        inherited, own = coarse.inverse_depth(), ours.inverse_depth()
        stayed = np.abs(inherited - own) < tolerance
        kept = resampled(_clear_of_edges(before), *cameras) & (ours.kind == INTERPOLATED)
        kept &= stayed | ~self.maps.part(self.contested, view)
        kept &= tolerance < ours.tolerance * 2 ** (INHERITED_LEVELS + 0.5)
        kept &= np.minimum(inherited, own) > self._span[0] / 2
        strayed = np.unravel_index(np.flatnonzero(kept & ~stayed), kept.shape)
        ours.planes[strayed] = coarse.planes[strayed]
        ours.tolerance[kept], ours.kind[kept] = tolerance[kept], MEASURED


def _clear_of_edges(depth_map: DepthMap) -> np.ndarray:
    """The measured pixels with no step in depth nearby. Inheriting the others would fatten the foreground."""
    inverse_depth, measured = depth_map.inverse_depth(), depth_map.kind == MEASURED
    farthest = window_minima(np.where(measured, inverse_depth, np.inf), EDGE_WINDOW)
    slope = (np.abs(depth_map.planes[..., 0]) + np.abs(depth_map.planes[..., 1])) / depth_map.camera.focal
    return measured & (inverse_depth - farthest < EDGE_STEP * depth_map.tolerance + slope * (EDGE_WINDOW // 2))
