"""The default preset on any other capture, or from a given start: a whole surface, then rounds of LM on all views."""

import math
from dataclasses import replace
from functools import cached_property

from lfopt.errors import InputError
from lfopt.lumigraph import Backend, Blend
from lfopt.lumigraph.backend import Photo
from lfopt.meshing.decimation import decimate
from lfopt.meshing.half_edges import manifold_mesh
from lfopt.meshing.observation import observe
from lfopt.meshing.self_intersections import self_intersecting_faces
from lfopt.meshing.surface import surface_mesh
from lfopt.progress import Announce
from lfopt.proxy.options import BLENDED_VIEWS, StageOptions
from lfopt.proxy.presets.advice import (
    NO_SURFACE,
    NO_TEXTURE,
    doubts,
    fallback_plane,
    far_background,
    has_texture,
    misplaced,
    stray_views,
)
from lfopt.proxy.settings import FitSettings
from lfopt.proxy.state import FitState
from lfopt.proxy.surface.round import Round
from lfopt.scene import LightField, Mesh, View
from lfopt.solver import Solution
from lfopt.stereo.depth_maps import measure_depths
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.surround import Surround
from lfopt.stereo.view_selection import farthest_views
from lfopt.threads import thread_map

SAMPLED_VIEWS, SAMPLED_PIXELS = 16, 1_000_000  # tell the surround, and whether there is texture
FEWEST_VIEWS, MOST_VIEWS = 24, 128  # in one round, if the capture has as many
COARSEST_SIDE = 48  # pixels; a given start may be far off, so its pyramid goes down to this
COARSE_GAIN = 0.04  # of the cost, which a round on smaller images must remove for another to follow at that size
CHEAPEST_ROUND = 0.3  # of a default one's cost
FEW_CROSSINGS = 0.005  # of a given mesh's faces, up to which those that cross are cut out
EARLY_ROUNDS = 3  # after which each round of a measured start must gain more than the one before had to
LATE_RISE = 2.5  # of the least gain, with each of those
USUAL_ROUNDS = 5  # at one size
LEAST_PIXELS = 300_000  # that a round scores, however small the budget


class SurfacePreset:
    """See `Preset`."""

    def __init__(
        self, field: LightField, reference: View, settings: FitSettings, backend: Backend, given: Mesh | None,
        options: StageOptions,
    ) -> None:  # fmt: skip
        self.field, self.reference, self.settings, self.backend = field, reference, settings, backend
        self.given, self.options, self.budget = given, options, settings.max_vertices or options.rounds.vertices
        self.targets = tuple(view.name for view in field.views)
        halvings = int(math.log2(min(reference.camera.width, reference.camera.height) / COARSEST_SIDE)) if given else 0
        self.scales = [0.5**times for times in range(max(halvings, 0), -1, -1)]
        area = max(view.camera.width * view.camera.height for view in field.views)
        self._turns = math.ceil(
            len(field.views) / min(max(options.rounds.image_pixels // area, FEWEST_VIEWS), MOST_VIEWS)
        )
        self._pixels = min(max(options.rounds.pixels_a_vertex * self.budget, LEAST_PIXELS), options.rounds.pixels)
        self._read: tuple[list[View], list[PosedImage]] | None = None
        self._uploaded: tuple[float, list[PosedImage], list[Photo]] | None = None

    @cached_property
    def _sample(self) -> list[View]:
        views = self.field.views
        return [
            views[i]
            for i in farthest_views([view.camera for view in views], [views.index(self.reference)], SAMPLED_VIEWS)
        ]

    @cached_property
    def surround(self) -> Surround:
        images = thread_map(lambda view: PosedImage.of(view).within(SAMPLED_PIXELS), self._sample)
        surround = Surround.of(images, self.field.cutouts)
        return surround if self.options.stereo.black_surround else replace(surround, black=None)

    @property
    def blend(self) -> Blend:
        return Blend(BLENDED_VIEWS, fill=not self.surround.is_empty)

    def images(self, turn: int, strays: tuple[int, ...] = ()) -> list[PosedImage]:
        """The views whose turn it is. Only the latest are kept."""
        fitting = [view for index, view in enumerate(self.field.views) if index not in strays]
        views = fitting[turn % self._turns :: self._turns]
        if self._read is None or self._read[0] != views:
            self._read = self._uploaded = None
            surround, pixels = self.surround, self.options.rounds.image_pixels // len(views)
            self._read = views, thread_map(lambda view: surround.read(view, pixels), views)
        return self._read[1]

    def start(self, announce: Announce) -> FitState:
        surround = self.surround
        sample = thread_map(lambda view: surround.read(view, SAMPLED_PIXELS), self._sample)
        textured = has_texture(sample)
        if self.given is not None:
            warnings = misplaced(self.given, sample, self.field, surround.is_empty) if textured else (NO_TEXTURE,)
            return FitState.starting_at(self.admitted(self.given), *warnings)
        if not textured:
            return FitState.starting_at(fallback_plane(self.field, self.reference, self.budget), NO_TEXTURE)
        atlas = measure_depths(self.field, self.surround, self.options.stereo, announce)
        mesh = surface_mesh(atlas, self.budget, self.options.surface, announce)
        if mesh is None:
            return FitState.starting_at(fallback_plane(self.field, self.reference, self.budget), NO_SURFACE)
        strays = stray_views(atlas)
        warnings = doubts(atlas, [self.targets[view] for view in strays])
        return FitState(mesh, mesh, warnings=warnings, planes=atlas.planes, strays=strays)

    def admitted(self, mesh: Mesh) -> Mesh:
        """A mesh from elsewhere as an oriented manifold within the budget, unless its faces are to be kept."""
        if self.settings.keep_topology and len(mesh.vertices) > (self.settings.max_vertices or math.inf):
            raise InputError(
                f"The start has {len(mesh.vertices)} vertices, more than max_vertices ({self.budget}), and "
                "keep_topology keeps them all. Raise the budget, or let the topology change."
            )
        if self.settings.keep_topology or (self.settings.iterations == 0 and len(mesh.vertices) <= self.budget):
            return mesh
        mesh = manifold_mesh(mesh)
        crossing = self_intersecting_faces(mesh)
        if 0 < crossing.mean() < FEW_CROSSINGS:  # LM would leave them as they are
            mesh = manifold_mesh(mesh.with_faces(~crossing))
        if len(mesh.vertices) <= self.budget:
            return mesh
        seen = observe(mesh, self.images(0))
        return decimate(mesh, self.budget, seen.metric, seen.importance())

    def level(self, state: FitState) -> Round:
        options, limit = self.options.rounds, self.settings.iterations
        scale = self.scales[-1 if limit == 0 else state.scale]
        images, photos = self._at_scale(self.images(state.level, state.strays), scale)
        steps = options.steps if limit is None else min(options.steps, limit - state.steps)
        return Round(self.backend, images, photos, self.surround, state, self._pixels, steps, self.settings, options)

    def _at_scale(self, whole: list[PosedImage], scale: float) -> tuple[list[PosedImage], list[Photo]]:
        """The latest `images` reduced, and on the backend, where they stay from round to round."""
        if self._uploaded is None or self._uploaded[0] != scale:
            self._uploaded = None
            images = thread_map(lambda image: image.scaled(scale), whole)
            photos = self.backend.map(lambda image: self.backend.upload(image.camera, image.rgba), images)
            self._uploaded = scale, images, list(photos)
        return self._uploaded[1:]

    def levels_to_come(self, state: FitState, level: object) -> int:
        assert isinstance(level, Round)
        if finer := len(self.scales) - 1 - state.scale:
            return USUAL_ROUNDS * finer
        return 0 if self._why_to_stop(state, level) else max(USUAL_ROUNDS - 1 - state.rounds, 1)

    def following(self, state: FitState, level: object, solution: Solution) -> FitState | str:
        assert isinstance(level, Round)
        steps, limit = state.steps + solution.iterations, self.settings.iterations
        finest = state.scale == len(self.scales) - 1
        spent = limit is not None and steps >= limit
        if spent and (finest or limit == 0):
            return f"The limit of {limit} iterations was reached."
        if finest and (reason := self._why_to_stop(state, level)):
            return reason
        solved = level.objective.mesh_at(solution.x)
        mesh = solved if self.settings.keep_topology else level.remeshed(solution.x, self.budget)
        state = replace(state, mesh=mesh, steps=steps, rounds=state.rounds + 1, previous=state.mesh)
        settled = (
            solution.cost > (1 - COARSE_GAIN) * solution.initial_cost or state.rounds >= self.options.rounds.most_rounds
        )
        if not finest and (spent or settled):
            return replace(state, scale=state.scale + 1, steps=0, rounds=0, previous=None)
        return state

    def _why_to_stop(self, state: FitState, level: Round) -> str | None:
        options = self.options.rounds
        if state.rounds + 1 >= options.most_rounds:
            return f"The limit of {options.most_rounds} rounds was reached."
        if level.last_gain is None or state.rounds + 1 < self._turns:
            return None
        # A cheaper round need not gain as much.
        least = options.least_gain * min(max(math.sqrt(self.budget / options.vertices), CHEAPEST_ROUND), 1)
        if self.given is None:  # a measured start is near its place, and later gains mostly fit what few views see
            least *= 1 + LATE_RISE * max(state.rounds - EARLY_ROUNDS, 0)
        if level.last_gain > least:
            return None
        return f"More steps no longer pay: a round lowered the error by less than {100 * least:.2g} %."

    def finish(self, mesh: Mesh) -> Mesh:
        return mesh

    def warnings(self, finished: Mesh) -> tuple[str, ...]:
        return far_background(finished, [self.reference.camera, *(view.camera for view in self.field.views)])
