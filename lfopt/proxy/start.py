"""The mesh that LM begins from: a given one, a grid's depth map, or a surface through the depth maps of all views."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from lfopt.errors import InputError
from lfopt.meshing.decimation import decimate
from lfopt.meshing.half_edges import manifold_mesh
from lfopt.meshing.observation import observe
from lfopt.meshing.plane import flat_mesh
from lfopt.meshing.self_intersections import self_intersecting_faces
from lfopt.meshing.surface import rough_mesh, surface_mesh
from lfopt.meshing.triangulation import triangulate
from lfopt.meshing.welding import welded
from lfopt.progress import SWEEPING, Announce
from lfopt.proxy.advice import NO_SURFACE, NO_TEXTURE, doubts, has_texture
from lfopt.proxy.frame_check import better_frame, frame_warnings
from lfopt.proxy.inputs import CaptureImages, GridImages, Inputs
from lfopt.proxy.pins import at_places
from lfopt.proxy.poses.correction import corrected_pyramid
from lfopt.proxy.poses.moves import poses_of
from lfopt.proxy.state import FitState
from lfopt.scene import Mesh
from lfopt.scene.light_field import known_depth_range, middle_depth
from lfopt.stereo.depth_maps import measure_depths
from lfopt.stereo.grid.depth_map import GridDepthMap, grid_depth_map
from lfopt.stereo.matcher import matcher_on
from lfopt.stereo.packed_maps import DepthMaps
from lfopt.stereo.strays import stray_views

FLAT_SIDE = 8  # vertices; the paper's flat start, which also stands in for a surface that cannot be measured
FEW_INTERSECTIONS = 0.005  # of a given mesh's faces; up to this, cutting them out leaves only small holes


class Start(Protocol):
    """The two stages before LM. `depth_maps` gives `None` if there is nothing to measure."""

    def depth_maps(self, announce: Announce) -> Any: ...

    def surface(self, depth_maps: Any, announce: Announce) -> FitState: ...


def flat_start(inputs: Inputs, side: int = FLAT_SIDE) -> Mesh:
    """A plane of `side` × `side` vertices that faces the reference view at the scene's depth."""
    return flat_mesh(inputs.reference.camera, middle_depth(inputs.field), side)


def _fallback(inputs: Inputs, budget: int, warning: str) -> FitState:
    return FitState.starting_at(flat_start(inputs, min(FLAT_SIDE, math.isqrt(budget))), warning)


@dataclass(frozen=True)
class PlainStart:
    """A mesh just as it is. If it is the user's, its frame is checked."""

    inputs: Inputs
    mesh: Mesh

    def depth_maps(self, announce: Announce) -> None:
        return None

    def surface(self, depth_maps: None, announce: Announce) -> FitState:
        remedy = better_frame(self.mesh, self.inputs, CaptureImages(self.inputs))
        return FitState.starting_at(
            self.mesh, *([f"The mesh seems to be in another frame. {remedy}"] if remedy else [])
        )


@dataclass(frozen=True)
class GridStart:
    """The reference view's depth map, triangulated."""

    inputs: Inputs
    images: GridImages
    budget: int

    def depth_maps(self, announce: Announce) -> GridDepthMap | None:
        announce(SWEEPING, 0, 0)
        if not has_texture(self.images.plain):
            return None
        near, far = known_depth_range(self.inputs.field)
        images, options, matcher = self.images, self.inputs.options.grid_stereo, matcher_on(self.inputs.backend)
        return grid_depth_map(images.plain, images.detailed, near, far, options, matcher, images.masked)

    def surface(self, depth_maps: GridDepthMap | None, announce: Announce) -> FitState:
        if depth_maps is None:
            return _fallback(self.inputs, self.budget, NO_TEXTURE)
        return FitState.starting_at(triangulate(depth_maps, self.budget, self.inputs.options.triangulation))


@dataclass(frozen=True)
class CaptureStart:
    """The `given` mesh made fit for LM, or without one a surface through the depth maps of all views.

    The vertices at `pins` [P, 3] are kept.
    """

    inputs: Inputs
    images: CaptureImages
    budget: int
    given: Mesh | None
    pins: np.ndarray

    def depth_maps(self, announce: Announce) -> DepthMaps | None:
        has_sensor = any(view.sensor_depth for view in self.inputs.field.views)
        if self.given is not None or not (has_sensor or has_texture(self.images.sample())):
            return None
        options, matcher = self.inputs.options.stereo, matcher_on(self.inputs.backend)
        corrects = self.inputs.options.poses.in_stereo and not self.inputs.settings.refine_cameras
        correct_poses = partial(corrected_pyramid, self.inputs.settings) if corrects else None
        return measure_depths(
            self.inputs.field, self.images.surround, options, matcher, announce, correct_poses,
            lambda coarse: self.inputs.offer_preview(partial(rough_mesh, coarse)),
        )  # fmt: skip

    def surface(self, depth_maps: DepthMaps | None, announce: Announce) -> FitState:
        field = self.inputs.field
        if self.given is not None:
            given, is_textured = self.admitted(self.given), has_texture(self.images.sample())
            warnings = frame_warnings(given, self.inputs, self.images) if is_textured else (NO_TEXTURE,)
            return FitState.starting_at(given, *warnings)
        if depth_maps is None:
            return _fallback(self.inputs, self.budget, NO_TEXTURE)
        mesh = surface_mesh(depth_maps, self.budget, self.inputs.options.surface, announce, self.inputs.backend)
        if mesh is None:
            return _fallback(self.inputs, self.budget, NO_SURFACE)
        strays = stray_views(depth_maps)
        warnings = doubts(depth_maps, [field.views[view].name for view in strays])
        poses = poses_of([image.camera for image in depth_maps.images])
        if np.array_equal(poses, poses_of([view.camera for view in field.views])):
            poses = poses[:0]
        planes, bodies, sky = depth_maps.planes, depth_maps.bodies, depth_maps.sky
        return FitState(
            mesh, mesh, poses=poses, warnings=warnings, planes=planes, bodies=bodies, strays=strays, sky=sky
        )

    def admitted(self, mesh: Mesh) -> Mesh:
        """A mesh from elsewhere as an oriented manifold within the budget, unless its faces are to be kept."""
        settings = self.inputs.settings
        if settings.keep_topology and len(mesh.vertices) > (settings.max_vertices or math.inf):
            raise InputError(
                f"The start has {len(mesh.vertices)} vertices, more than max_vertices ({self.budget}), and "
                "keep_topology keeps them all. Raise `max_vertices=...`, or leave out `keep_topology=True`."
            )
        if settings.keep_topology or (settings.iterations == 0 and len(mesh.vertices) <= self.budget):
            return mesh
        mesh = manifold_mesh(welded(mesh, at_places(mesh, self.pins)))
        intersecting = self_intersecting_faces(mesh) & ~at_places(mesh, self.pins)[mesh.faces].any(1)
        if 0 < intersecting.mean() < FEW_INTERSECTIONS:  # LM would leave them as they are
            mesh = manifold_mesh(mesh.with_faces(~intersecting))
        if len(mesh.vertices) <= self.budget:
            return mesh
        seen, pinned = observe(mesh, self.images.of_turn(0), self.inputs.backend), at_places(mesh, self.pins)
        fewer = decimate(mesh, self.budget, seen.metric, seen.importance(), locked=pinned)
        if not at_places(mesh, fewer.vertices)[pinned].all():
            raise InputError(
                f"`max_vertices={self.budget}` is too few for the {pinned.sum()} vertices in fixed and the faces that "
                "join them. Raise the budget, or fix fewer."
            )
        return fewer
