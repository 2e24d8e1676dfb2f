"""What a fit is given, and its photographs as the stages read them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lfopt.lumigraph import Backend, Photo
from lfopt.lumigraph.weights import parallax_scale
from lfopt.proxy.options import StageOptions, effort_options
from lfopt.proxy.outcome import Callback
from lfopt.proxy.settings import FitSettings
from lfopt.proxy.terms.own import Term
from lfopt.scene import LightField, Mesh, View
from lfopt.scene.light_field import known_depth_range
from lfopt.stereo.masks import OPAQUE, painted_over
from lfopt.stereo.matcher import matcher_on
from lfopt.stereo.passers_by.masks import masked_views
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.sensor import SensedSurface
from lfopt.stereo.surround import Surround
from lfopt.stereo.view_selection import farthest_views
from lfopt.threads import thread_map

SAMPLED_VIEWS, SAMPLED_PIXELS = 16, 1_000_000  # enough to tell the surround, and whether there is texture
FEWEST_VIEWS, MOST_VIEWS = 24, 128  # in one round: enough to see a scene from all sides, and few enough to be quick


@dataclass(frozen=True)
class Inputs:
    """`field` has a depth range, and all its views are fitted. `given` is the user's mesh to start from.

    `terms` and `callback` come from a user's script. `offer_preview` is given a function that builds a rough mesh.
    """

    field: LightField
    settings: FitSettings
    options: StageOptions
    backend: Backend
    given: Mesh | None
    reference_name: str
    terms: tuple[Term, ...] = ()
    callback: Callback | None = None
    offer_preview: Callable[[Callable[[], Mesh | None]], None] = lambda build: None

    @classmethod
    def of(
        cls, field: LightField, settings: FitSettings, backend: Backend, given: Mesh | None = None,
        options: StageOptions | None = None,
    ) -> "Inputs":  # fmt: skip
        """With the effort's options unless given. The reference view is chosen here, before any camera moves."""
        reference = field.central_view() if settings.target is None else field.view(settings.target)
        return cls(field, settings, options or effort_options(settings.effort), backend, given, reference.name)

    @property
    def reference(self) -> View:
        return self.field.view(self.reference_name)

    def with_poses(self, poses: np.ndarray) -> "Inputs":
        """With the cameras at these [R t], one for each view; or as they are, if there are none."""
        pairs = zip(self.field.views, poses, strict=len(poses) > 0)
        cameras = {view.name: replace(view.camera, R=pose[:, :3], t=pose[:, 3]) for view, pose in pairs}
        return replace(self, field=self.field.with_cameras(cameras))

    def without(self, passers_by: Mapping[int, np.ndarray]) -> "Inputs":
        """With these masks, by the views' indices, made transparent."""
        views = self.field.views
        masked = masked_views(views, {views[view].name: mask for view, mask in passers_by.items()})
        return replace(self, field=replace(self.field, views=masked))

    def spread_views(self, count: int) -> list[int]:
        """The indices of so many views that lie far apart, the reference view first."""
        views = self.field.views
        return farthest_views([view.camera for view in views], [views.index(self.reference)], count)


def grid_view_count(inputs: Inputs) -> int:
    """How many views of a camera grid take part in its fit."""
    options, camera = inputs.options.grid_round, inputs.reference.camera
    return min(max(options.views, options.image_pixels // (camera.width * camera.height)), len(inputs.field.views))


class GridImages:
    """The views of a camera grid that take part in its fit, the reference view first."""

    def __init__(self, inputs: Inputs) -> None:
        reference, *others = inputs.spread_views(grid_view_count(inputs))
        self._inputs, self.views = inputs, [inputs.field.views[index] for index in (reference, *sorted(others))]
        self.plain = thread_map(PosedImage.of, self.views)
        # Round a cut-out, transparency is empty space, and the outline is worth matching.
        self.masked = not inputs.field.cutouts and any(image.rgba[..., 3].min() < OPAQUE for image in self.plain)
        if self.masked:
            self.plain = thread_map(painted_over, self.plain)

    @cached_property
    def detailed(self) -> list[PosedImage]:
        """As they are matched: `with_detail`."""
        if not self._inputs.options.grid_stereo.detail:
            return self.plain
        field, camera = self._inputs.field, self.views[0].camera
        near, far = known_depth_range(field)
        span = (1 / near - 1 / far) * max(parallax_scale(camera, view.camera) for view in field.views)
        return matcher_on(self._inputs.backend).with_detail(self.plain, span)


class CaptureImages:
    """The views of any other capture. If they are too many for one round, they take `turns`, to bound the memory."""

    def __init__(self, inputs: Inputs) -> None:
        views, self._inputs = inputs.field.views, inputs
        self._sample = [views[index] for index in inputs.spread_views(SAMPLED_VIEWS)]
        sample = thread_map(lambda view: PosedImage.of(view).within(SAMPLED_PIXELS), self._sample)
        surround = Surround.of(sample, inputs.field.cutouts)
        self.surround = surround if inputs.options.stereo.black_surround else replace(surround, black=None)
        fitting = inputs.options.rounds.image_pixels // max(view.camera.width * view.camera.height for view in views)
        self.turns = math.ceil(len(views) / min(max(fitting, FEWEST_VIEWS), MOST_VIEWS))
        self._read: tuple[list[View], list[PosedImage]] | None = None
        self._uploaded: tuple[float, list[PosedImage], list[Photo]] | None = None
        self._sensed: list[SensedSurface | None] | None = None

    def sample(self) -> list[PosedImage]:
        return thread_map(lambda view: self.surround.read(view, SAMPLED_PIXELS), self._sample)

    def indices(self, turn: int, strays: tuple[int, ...]) -> list[int]:
        """Of the views that take part in a turn."""
        fitting = [index for index in range(len(self._inputs.field.views)) if index not in strays]
        return fitting[turn % self.turns :: self.turns]

    def of_turn(self, turn: int, strays: tuple[int, ...] = ()) -> list[PosedImage]:
        """Only the latest are kept."""
        views = [self._inputs.field.views[index] for index in self.indices(turn, strays)]
        if self._read is None or self._read[0] != views:
            self._read = self._uploaded = self._sensed = None
            pixels = self._inputs.options.rounds.image_pixels // len(views)
            self._read = views, thread_map(lambda view: self.surround.read(view, pixels), views)
        return self._read[1]

    def sensed(self) -> list[SensedSurface | None]:
        """What the sensors of the latest turn's views measured."""
        assert self._read is not None
        if self._sensed is None:
            readers = [view.sensor_depth for view in self._read[0]]
            self._sensed = thread_map(lambda read: SensedSurface.of(read()) if read else None, readers)
        return self._sensed

    def scaled(self, turn: int, strays: tuple[int, ...], scale: float) -> tuple[list[PosedImage], list[Photo]]:
        """Those `of_turn` reduced, and the same on the backend, where they stay from round to round."""
        whole, backend = self.of_turn(turn, strays), self._inputs.backend
        if self._uploaded is None or self._uploaded[0] != scale:
            self._uploaded = None
            images = thread_map(lambda image: image.scaled(scale), whole)
            photos = backend.upload([image.camera for image in images], [image.rgba for image in images])
            self._uploaded = scale, images, photos
        return self._uploaded[1:]
