"""The default preset: a start from plane sweeps, then robust LM on signed residuals, coarse to fine."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from lfopt.errors import InputError
from lfopt.lumigraph import Backend, Blend
from lfopt.lumigraph.weights import parallax_scale
from lfopt.proxy.advice import NO_SURFACE, NO_TEXTURE, far_background, has_texture
from lfopt.proxy.detail import with_detail
from lfopt.proxy.level import Recipe, build_level
from lfopt.proxy.neighbours import spread_out
from lfopt.proxy.plane import depth_range, flat_mesh, middle_depth
from lfopt.proxy.preset import Announce, Level
from lfopt.proxy.remesh import decimate, subdivide, without_degenerate_faces
from lfopt.proxy.settings import FitSettings
from lfopt.proxy.shots import Shot
from lfopt.proxy.sight import look_at
from lfopt.proxy.start.depth_maps import measure_depths
from lfopt.proxy.start.grid import grid_mesh
from lfopt.proxy.start.grid_sweep import is_planar_array
from lfopt.proxy.start.surface import fused_mesh
from lfopt.proxy.start.surround import Surround
from lfopt.scene import LightField, Mesh, View
from lfopt.threads import thread_map

GRID = Recipe(
    views=33, targets=1, sources=256, vertices=40_000, scales=(1,), iterations=4,
    noise=10, smoothness=400_000, crease=0.055, damping=12, step=0.25, even_shading=False,
)  # fmt: skip
GENERAL = Recipe(
    views=64, targets=24, sources=4, vertices=150_000, scales=(1, 1), iterations=3,
    noise=10, smoothness=20_000, crease=0.3, damping=3, step=0.5, even_shading=True,
)  # fmt: skip

COARSEST_SIDE = 48  # pixels; a given start may be far off, so its pyramid goes down to this
LONGEST_EDGE = 6.0  # pixels, to which a given start is subdivided on each level
BLENDED_VIEWS = 12
PADDING = 1.5  # pixels by which an object in empty space is grown at the end
GRID_SOURCE_ZOOM = 2  # bilinear reads of enlarged sources have less of a pull towards half-pixel shifts


class DefaultPreset:
    """See `Preset`."""

    def __init__(
        self, field: LightField, reference: View, settings: FitSettings, backend: Backend, given: Mesh | None
    ) -> None:
        self.field, self.reference, self.settings, self.backend = field, reference, settings, backend
        near, far = depth_range(field)
        cameras = [view.camera for view in field.views]
        self.is_grid = is_planar_array(cameras, 1 / near - 1 / far) and not settings.refine_cameras
        self.parallax_span = (1 / near - 1 / far) * max(parallax_scale(reference.camera, each) for each in cameras)
        self.recipe = GRID if self.is_grid else GENERAL
        self.budget = settings.max_vertices or self.recipe.vertices
        if given is None and settings.grid:
            given = flat_mesh(reference.camera, middle_depth(field), settings.grid)
        self.given = given

        chosen = spread_out(cameras, field.views.index(reference), self.recipe.views)
        self.views = [reference, *(field.views[index] for index in chosen if field.views[index] is not reference)]
        self.scored = spread_out([view.camera for view in self.views], 0, self.recipe.targets)
        self.targets = tuple(self.views[index].name for index in self.scored)
        halvings = int(math.log2(min(reference.camera.width, reference.camera.height) / COARSEST_SIDE))
        coarser = [0.5**times for times in range(halvings, 0, -1) if given and 0.5**times < self.recipe.scales[0]]
        self.scales = (*coarser, *self.recipe.scales)
        self.levels = len(self.scales)

    @cached_property
    def shots(self) -> list[Shot]:
        return thread_map(Shot.of, self.views)

    @cached_property
    def details(self) -> list[Shot]:
        return thread_map(lambda shot: with_detail(shot, self.parallax_span), self.shots)

    @cached_property
    def surround(self) -> Surround:
        return Surround.of(self.shots, self.field.cutouts)

    @property
    def blend(self) -> Blend:
        return Blend(BLENDED_VIEWS, fill=not self.surround.is_empty)

    def start(self, announce: Announce) -> Mesh:
        if self.given is not None:
            return self._within_budget(self.given)
        near, far = depth_range(self.field)
        announce("Sweeping planes", 0, 0)
        if not has_texture(self.shots):
            return self._fallback
        if self.is_grid:
            return grid_mesh(self.shots, self.details, near, far, self.budget)
        maps = measure_depths(self.shots, near, far, self.surround, announce)
        announce("Fusing the depth maps", 0, 0)
        return fused_mesh(maps, self.budget) or self._fallback

    @cached_property
    def _fallback(self) -> Mesh:
        return flat_mesh(self.reference.camera, middle_depth(self.field), min(8, math.isqrt(self.budget)))

    def is_fallback(self, start: Mesh) -> bool:
        """Whether `start` is the plane that stands in when the sweeps find nothing."""
        return self.given is None and np.array_equal(start.vertices, self._fallback.vertices)

    def _within_budget(self, mesh: Mesh) -> Mesh:
        if not self.settings.keep_topology:
            return decimate(mesh, self.budget)
        if len(mesh.vertices) > (self.settings.max_vertices or math.inf):
            raise InputError(
                f"The start has {len(mesh.vertices)} vertices, more than max_vertices ({self.budget}), and "
                "keep_topology keeps them all. Raise the budget, or let the topology change."
            )
        return mesh

    def level(self, index: int, mesh: Mesh) -> Level:
        shots = self._shots_at(self.scales[index])
        if self.given is not None and not self.settings.keep_topology and self.settings.iterations != 0:
            sight = look_at(mesh, [shots[view].camera for view in self.scored])
            mesh = subdivide(
                mesh, (sight.count > 0) * shots[0].camera.focal / sight.distance, LONGEST_EDGE, self.budget
            )
        along_rays = self.is_grid and self.given is None
        enlarged = self._enlarged_details if self.is_grid and self.scales[index] == 1 else None
        return build_level(self.backend, shots, self.scored, mesh, self.recipe, self.settings, along_rays, enlarged)

    def _shots_at(self, scale: float) -> list[Shot]:
        if not self.is_grid:
            return thread_map(lambda shot: shot.scaled(scale), self.shots)
        if scale < 1:
            return thread_map(lambda shot: with_detail(shot.scaled(scale), self.parallax_span), self.shots)
        return self.details

    @cached_property
    def _enlarged_details(self) -> list[Shot]:
        return thread_map(lambda shot: shot.scaled(GRID_SOURCE_ZOOM), self.details)

    def _padded(self, mesh: Mesh) -> Mesh:
        """An outline fades over a few pixels, and whatever of it the mesh leaves uncovered would render black."""
        cameras = [view.camera for view in self.views]
        pixel = np.min([np.linalg.norm(mesh.vertices - camera.centre, axis=1) / camera.focal for camera in cameras], 0)
        return replace(mesh, vertices=mesh.vertices + mesh.vertex_normals() * (PADDING * pixel)[:, None])

    def finish(self, mesh: Mesh) -> Mesh:
        if not self.settings.keep_topology:
            mesh = without_degenerate_faces(mesh)
        return self._padded(mesh) if self.surround.is_empty and self.given is None else mesh

    def warnings(self, start: Mesh, finished: Mesh) -> tuple[str, ...]:
        if not has_texture(self.shots):
            return (NO_TEXTURE,)
        if self.is_fallback(start):
            return (NO_SURFACE,)
        return far_background(finished, [view.camera for view in self.views])
