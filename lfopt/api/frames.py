"""The pictures that `lfopt render` makes of a run."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np
from PIL import Image

from lfopt.api.export_options import MOVES, ExportOptions, frame_cameras
from lfopt.api.render import rendered_series
from lfopt.api.saved_run import SavedRun
from lfopt.api.staging import arrangement_of, motif_of
from lfopt.errors import InputError
from lfopt.export.arrangement import find_hub, front_view, spread
from lfopt.export.camera_paths import cycle
from lfopt.export.framing import CONVERGING_AXES
from lfopt.export.multiview import Multiview, rig_cameras
from lfopt.export.refocus import SyntheticAperture
from lfopt.lumigraph import Backend, Renderer, Shot
from lfopt.lumigraph.blends import SoftBlend
from lfopt.metrics.views import as_bytes
from lfopt.report import pictures
from lfopt.report.colours import Scale, depth_scale
from lfopt.scene import Camera, CameraGrid

log = logging.getLogger(__name__)

DEPTH_PROBES = 8  # frames of a path that set its scale of depth
MOVIE_SOURCES = 12  # so that a source has little weight left when it is dropped; a frame's time grows in proportion
ALIASING_REDUCTION = 1.5  # pictures this much coarser than the photographs are drawn at twice their size

FrameProgress = Callable[[int, int], None]


class FrameRenderer:
    """The cameras of one export of a run, and their pictures. Held-out photographs are never blended."""

    def __init__(
        self, run: SavedRun, options: ExportOptions, backend: Backend, moving: bool, most_pixels: float = math.inf
    ) -> None:
        self.views = run.fitted_views
        self.view = run.field.view(run.reference if options.view is None else options.view)
        self.mesh = run.initial if options.before else run.mesh
        self.captured = [view.camera for view in run.field.views]
        self.arrangement = arrangement_of(run)
        motif = motif_of(run, self.arrangement) if moving and options.camera is None else None
        if moving and options.path is None and options.camera is None:
            goes_round = motif is not None and find_hub(self.captured, CONVERGING_AXES) is not None
            options = replace(options, path="orbit" if goes_round else "spiral")
        if options.path == "orbit" and options.view is None and options.camera is None:
            self.view = front_view(run.field.views, run.reference)
        self.options, self.cutouts = options, run.field.cutouts
        motif = motif if options.path in MOVES else None
        self.cameras = frame_cameras(options, self.view.camera, self.captured, self.arrangement, motif, most_pixels)
        background, own = run.settings.background_level(run.field), None if options.before else run._own_depths
        blend = run.blend
        # Own depths would shimmer. But a path through the user's cameras must show the stills that those give.
        if moving and options.camera is None and isinstance(blend, SoftBlend) and blend.steady:
            blend, own = replace(blend, sources=max(blend.sources, MOVIE_SOURCES)), None
        self.renderer = Renderer(self.views, self.mesh, blend, backend, background, own)

    def frames(self, progress: FrameProgress) -> Iterator[np.ndarray]:
        """Each camera's picture, uint8 [height, width, 3 or 4], or the views about it tiled into one."""
        if multiview := self.options.multiview:
            rigs = zip(self.cameras, self.rigs(multiview), strict=True)
            views = self.pictures([camera for middle, rig in rigs for camera in rig_cameras(middle, rig)], progress)
            return (multiview.tiled(list(islice(views, multiview.count))) for _ in self.cameras)
        return self._refocused(progress) if self.options.refocuses else self.pictures(self.cameras, progress)

    def pictures(self, cameras: Sequence[Camera], progress: FrameProgress) -> Iterator[np.ndarray]:
        series = self._pictures(cameras)
        for index in range(len(cameras)):
            progress(index, len(cameras))
            yield next(series)

    def rigs(self, multiview: Multiview) -> list[CameraGrid]:
        """For each camera, how the views stand about it."""
        depths, first, baseline = self._depths_in_focus(), self.cameras[0], self.options.baseline
        if baseline is None:
            reach = 2 * float(spread(self.captured, first).max())
            near, far = self._depth_scale.last, self._depth_scale.first
            baseline = multiview.comfortable_baseline(first, depths[0], near, far, reach)
        log.info("The views stand %.4g apart, and agree at the depth %.4g.", baseline, depths[0])
        return [multiview.rig(baseline, depth) for depth in depths]

    def _refocused(self, progress: FrameProgress) -> Iterator[np.ndarray]:
        lens = SyntheticAperture(self.views, self.options.aperture)
        for index, (camera, depth) in enumerate(zip(self.cameras, self._depths_in_focus(), strict=True)):
            progress(index, len(self.cameras))
            yield as_bytes(lens.picture(camera, depth))

    def _pictures(self, cameras: Sequence[Camera]) -> Iterator[np.ndarray]:
        options, backend = self.options, self.renderer.backend
        if options.show == "depth":
            return (pictures.depth_picture(depth, self._depth_scale) for depth in self.renderer.depths(cameras))
        if options.show == "shaded":
            return pictures.shaded_pictures(self.mesh, cameras, backend)
        if options.show == "wireframe":
            return pictures.wireframe_pictures(self.mesh, cameras, backend)
        captured = options.camera is None and options.path is None and options.multiview is None
        exclude = self.view.name if captured and not options.own_photo else None
        coarse = options.camera is None and self.view.camera.focal >= ALIASING_REDUCTION * self.cameras[0].focal
        shots = [Shot(each.resized(2 * each.width, 2 * each.height) if coarse else each, exclude) for each in cameras]
        series = map(as_bytes, rendered_series(self.renderer, self.cutouts, shots, options.alpha, options.background))
        return (np.asarray(Image.fromarray(picture).reduce(2)) for picture in series) if coarse else series

    @cached_property
    def _depth_scale(self) -> Scale:
        probes = self.cameras[:: 1 + len(self.cameras) // DEPTH_PROBES]
        scale = depth_scale(*self.renderer.depths(probes))
        log.info("The depths run from %.4g (near) to %.4g (far).", scale.last, scale.first)
        return scale

    def _depths_in_focus(self) -> Sequence[float]:
        count, first = len(self.cameras), self.cameras[0]
        if self.options.focus is not None:
            return [self.options.focus] * count
        if self.options.path == "focus":
            near, far = self._depth_scale.last, self._depth_scale.first
            return (1 / np.interp(np.cos(cycle(count)), [-1, 1], [1 / far, 1 / near])).tolist()
        depths = self.renderer.depth(first)
        if self.options.focus_at is None:
            return [float(np.median(depths[depths > 0])) if depths.any() else self.arrangement.distance] * count
        x, y = self.options.focus_at
        if not (0 <= x < first.width and 0 <= y < first.height):
            raise InputError(f"--focus-at {x} {y} lies outside the picture of {first.width} × {first.height} pixels.")
        depth = float(depths[y, x])
        if not depth:
            raise InputError(f"The mesh does not cover the pixel {x} {y}. Choose another, or give --focus DEPTH.")
        log.info("Focusing at the depth %.4g.", depth)
        # A moving camera keeps the same point sharp.
        point = first.unproject(np.array([x, y]) + 0.5, depth)
        return [abs(float(camera.project(point)[1])) for camera in self.cameras]
