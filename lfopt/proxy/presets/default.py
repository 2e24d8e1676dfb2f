"""The default preset: a start from plane sweeps, then robust LM on signed residuals, coarse to fine."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from lfopt.errors import InputError
from lfopt.lumigraph import Backend, Blend
from lfopt.lumigraph.weights import parallax_scale
from lfopt.meshing.plane import flat_mesh
from lfopt.meshing.remesh import decimate, subdivide, without_degenerate_faces
from lfopt.meshing.surface import fused_mesh
from lfopt.meshing.triangulation import triangulate
from lfopt.progress import Announce
from lfopt.proxy.level import Level, build_level
from lfopt.proxy.options import StageOptions
from lfopt.proxy.presets.advice import NO_SURFACE, NO_TEXTURE, far_background, has_texture
from lfopt.proxy.settings import FitSettings
from lfopt.proxy.visibility import vertex_visibility
from lfopt.scene import LightField, Mesh, View
from lfopt.scene.light_field import known_depth_range, middle_depth
from lfopt.stereo.depth_maps import measure_depths
from lfopt.stereo.grid.depth_map import grid_depth_map
from lfopt.stereo.grid.detail import with_detail
from lfopt.stereo.grid.sweep import is_planar_array
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.surround import Surround
from lfopt.stereo.view_selection import farthest_views
from lfopt.threads import thread_map

COARSEST_SIDE = 48  # pixels; a given start may be far off, so its pyramid goes down to this
LONGEST_EDGE = 6.0  # pixels, to which a given start is subdivided on each level
BLENDED_VIEWS = 12
PADDING = 1.5  # pixels by which an object in empty space is grown at the end


class DefaultPreset:
    """See `Preset`."""

    def __init__(
        self,
        field: LightField,
        reference: View,
        settings: FitSettings,
        backend: Backend,
        given: Mesh | None,
        options: StageOptions,
    ) -> None:
        self.field, self.reference, self.settings, self.backend = field, reference, settings, backend
        near, far = known_depth_range(field)
        cameras = [view.camera for view in field.views]
        self.is_grid = is_planar_array(cameras, 1 / near - 1 / far) and not settings.refine_cameras
        self.parallax_span = (1 / near - 1 / far) * max(parallax_scale(reference.camera, each) for each in cameras)
        self.options = options
        self.level_options = options.grid_levels if self.is_grid else options.levels
        self.budget = settings.max_vertices or self.level_options.vertices
        if given is None and settings.grid:
            given = flat_mesh(reference.camera, middle_depth(field), settings.grid)
        self.given = given

        chosen = sorted(farthest_views(cameras, [field.views.index(reference)], self.level_options.views))
        self.views = [reference, *(field.views[index] for index in chosen if field.views[index] is not reference)]
        self.scored = sorted(farthest_views([view.camera for view in self.views], [0], self.level_options.targets))
        self.targets = tuple(self.views[index].name for index in self.scored)
        halvings = int(math.log2(min(reference.camera.width, reference.camera.height) / COARSEST_SIDE))
        coarser = [
            0.5**times for times in range(halvings, 0, -1) if given and 0.5**times < self.level_options.scales[0]
        ]
        self.scales = (*coarser, *self.level_options.scales)
        self.levels = len(self.scales)

    @cached_property
    def images(self) -> list[PosedImage]:
        return thread_map(PosedImage.of, self.views)

    @cached_property
    def details(self) -> list[PosedImage]:
        return thread_map(self._with_detail, self.images)

    def _with_detail(self, image: PosedImage) -> PosedImage:
        return with_detail(image, self.parallax_span) if self.options.grid_stereo.detail else image

    @cached_property
    def surround(self) -> Surround:
        if not self.options.stereo.black_surround:
            return Surround(self.field.cutouts, None)
        return Surround.of(self.images, self.field.cutouts)

    @property
    def blend(self) -> Blend:
        return Blend(BLENDED_VIEWS, fill=not self.surround.is_empty)

    def start(self, announce: Announce) -> Mesh:
        if self.given is not None:
            return self._within_budget(self.given)
        near, far = known_depth_range(self.field)
        announce("Sweeping planes", 0, 0)
        if not has_texture(self.images):
            return self._fallback
        if self.is_grid:
            depth_map = grid_depth_map(self.images, self.details, near, far, self.options.grid_stereo)
            return triangulate(depth_map, self.budget, self.options.triangulation)
        maps = measure_depths(self.images, near, far, self.surround, self.options.stereo, announce)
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
                f"The start has {len(mesh.vertices)} vertices, more than `max_vertices={self.budget}`, and "
                "`keep_topology=True` keeps them all. Raise the budget, or let the topology change."
            )
        return mesh

    def level(self, index: int, mesh: Mesh) -> Level:
        images = self._images_at(self.scales[index])
        if self.given is not None and not self.settings.keep_topology and self.settings.iterations != 0:
            visibility = vertex_visibility(mesh, [images[view].camera for view in self.scored])
            mesh = subdivide(
                mesh, (visibility.count > 0) * images[0].camera.focal / visibility.distance, LONGEST_EDGE, self.budget
            )
        along_rays = self.is_grid and self.given is None
        options = self.level_options if self.scales[index] == 1 else replace(self.level_options, source_zoom=1)
        return build_level(self.backend, images, self.scored, mesh, options, self.settings, along_rays)

    def _images_at(self, scale: float) -> list[PosedImage]:
        if not self.is_grid:
            return thread_map(lambda image: image.scaled(scale), self.images)
        if scale < 1:
            return thread_map(lambda image: self._with_detail(image.scaled(scale)), self.images)
        return self.details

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
        if not has_texture(self.images):
            return (NO_TEXTURE,)
        if self.is_fallback(start):
            return (NO_SURFACE,)
        return far_background(finished, [view.camera for view in self.views])
