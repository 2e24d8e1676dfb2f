"""A given mesh that shows only a part of the scene, such as an object that was cut out in an editor.

Any other mesh is made to cover the pictures. This one must not, so its surroundings are measured roughly and held. They
tell what lies behind its contours, what hides it, and how far off it is.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from lfopt.lumigraph import rasterize
from lfopt.meshing.welding import welded
from lfopt.progress import Announce
from lfopt.proxy.advice import cropped_mesh, has_texture
from lfopt.proxy.frame_check import better_frame
from lfopt.proxy.inputs import CaptureImages, Inputs
from lfopt.proxy.pins import border_mask
from lfopt.proxy.start import CaptureStart
from lfopt.proxy.state import FitState
from lfopt.proxy.terms.photometric.lattices import Backdrop, with_rim
from lfopt.scene import Camera, Mesh
from lfopt.stereo.depth_maps import measure_depths
from lfopt.stereo.masks import OPAQUE
from lfopt.stereo.matcher import matcher_on
from lfopt.stereo.packed_maps import EMPTY, IGNORED, MEASURED, DepthMap, DepthMaps
from lfopt.stereo.posed_image import PosedImage, resampled
from lfopt.threads import thread_map

WHOLE_SCENE = 0.75  # of what the photos show; a mesh that covers more stands for all of it, and may close its gaps
MATCHED_PIXELS = 20_000  # of each view; the surroundings need only be right to about a pixel of parallax
BLEEDING = 2  # pixels of a depth map, by which a foreground's depth spreads beyond its silhouette
NEAR = 0.05  # of the mesh's diagonal; a measured point within this of the mesh is taken for the same thing
MISFITS = 3.0  # so is one within so many times the median distance, or a mesh that lies too deep would be all hidden
ON_SURFACE = 1.0  # pixels of the depth maps, in depth, which is about as well as they measure
REACH = 8.0  # pixels in depth, or about 2 of parallax; from so far off, LM needs no smaller pictures


@dataclass(frozen=True, eq=False)
class Surroundings:
    """The rough depth `maps` of all views, against a cropped mesh.

    Attributes:
        hidden: By the index of each view that has any, the mask of where something else stands before the mesh.
        in_place: Whether most of what the mesh covers was measured near it.
        on_surface: Whether the maps cannot tell those points from the mesh.
        within_reach: Whether they are so near that LM can begin on the full pictures.
    """

    maps: DepthMaps
    hidden: dict[int, np.ndarray]
    in_place: bool
    on_surface: bool
    within_reach: bool

    @classmethod
    def of(cls, mesh: Mesh, maps: DepthMaps, cameras: Sequence[Camera]) -> "Surroundings":
        """`cameras` are those of the photographs, at their own size."""
        sightings = thread_map(lambda view: _Sighting.of(mesh, maps[view]), range(len(maps)))
        if not any(each.covered.any() for each in sightings):
            return cls(maps, {}, False, False, False)
        surface = KDTree(np.concatenate([mesh.vertices, *(each.on_mesh[each.covered] for each in sightings)]))
        distances = thread_map(lambda each: surface.query(each.measured)[0], sightings)

        def median(values: Iterable[np.ndarray]) -> float:
            pairs = zip(values, sightings, strict=True)
            return float(np.median(np.concatenate([value[each.covered] for value, each in pairs])))

        def lies_within(pixels: float, of: Iterable[Camera]) -> bool:
            return median(np.abs(each.gap) * camera.focal for each, camera in zip(sightings, of, strict=True)) <= pixels

        usual, near = median(distances), NEAR * float(np.linalg.norm(np.ptp(mesh.vertices, axis=0)))
        masks = [
            each.hidden_by(distance > max(near, MISFITS * usual))
            for each, distance in zip(sightings, distances, strict=True)
        ]
        hidden, in_place = {view: mask for view, mask in enumerate(masks) if mask.any()}, usual < near
        on_surface = in_place and lies_within(ON_SURFACE, (maps[view].camera for view in range(len(maps))))
        return cls(maps, hidden, in_place, on_surface, in_place and lies_within(REACH, cameras))

    def backdrop(self, view: int, mesh: Mesh, lattice: PosedImage) -> Backdrop:
        """In a `lattice` of that view. Behind the mesh, the nearest plane beside it is carried on."""
        rough = self.maps[view]
        covered = ndimage.maximum_filter(rasterize(mesh, rough.camera).inverse_depth > 0, 2 * BLEEDING + 1)
        hidden = self.hidden.get(view, np.zeros_like(covered))
        unknown = covered | (rough.kind == IGNORED)
        nearest = tuple(ndimage.distance_transform_edt(unknown, return_distances=False, return_indices=True))
        planes = (rough.planes * (~unknown & (rough.kind != EMPTY))[..., None])[nearest]
        planes, hidden = (resampled(each, rough.camera, lattice.camera) for each in (planes, hidden))
        behind = replace(rough, camera=lattice.camera, planes=planes).inverse_depth()
        return Backdrop(behind * (lattice.rgba[..., 3] > 0), hidden)


class _Sighting(NamedTuple):
    """The N measured `pixels` [H, W] of a depth map on the mesh or beside it, and which of them are `covered` [N].

    `on_mesh` and `measured` are their points [N, 3], and `gap` the share of its depth by which the second is nearer.
    """

    pixels: np.ndarray
    covered: np.ndarray
    on_mesh: np.ndarray
    measured: np.ndarray
    gap: np.ndarray

    @classmethod
    def of(cls, mesh: Mesh, rough: DepthMap) -> "_Sighting":
        drawn, measured = rasterize(mesh, rough.camera).inverse_depth, rough.inverse_depth()
        beside = with_rim(drawn)
        pixels = (beside > 0) & (measured > 0) & (rough.kind == MEASURED)
        centres, beside, measured = rough.camera.pixel_centres()[pixels], beside[pixels], measured[pixels]
        on_mesh, points = (rough.camera.unproject(centres, 1 / each.astype(float)) for each in (beside, measured))
        return cls(pixels, drawn[pixels] > 0, on_mesh, points, 1 - beside / measured)

    def hidden_by(self, foreign: np.ndarray) -> np.ndarray:
        """The mask [H, W] of what overlaps the mesh from in front, among the points that are `foreign` [N] to it."""
        before, covered = np.zeros_like(self.pixels), np.zeros_like(self.pixels)
        before[self.pixels], covered[self.pixels] = foreign & (self.gap > 0), self.covered
        before = ndimage.binary_opening(before, np.ones((2, 2)))  # a lone pixel is a false match
        mask = ndimage.binary_propagation(before & covered, mask=before)  # the floor in front hides nothing
        return ndimage.maximum_filter(mask, 2 * BLEEDING + 1)


class Crop:
    """A `mesh` that covers only the `share` of what the photographs show."""

    def __init__(self, inputs: Inputs, images: CaptureImages, mesh: Mesh, share: float) -> None:
        self._inputs, self._images, self._mesh, self.share = inputs, images, mesh, share
        self._surroundings: Surroundings | None = None

    @classmethod
    def found(cls, inputs: Inputs, images: CaptureImages) -> "Crop | None":
        """`None` unless the user's mesh is cropped.

        A closed mesh in empty space is taken for a hull, which is to fill the silhouettes. But those on black include
        what the object stands on, so there a mesh that already lies on the surface counts as cropped.
        """
        if (mesh := inputs.given) is None:
            return None
        sample, covered, shown = images.sample(), 0, 0
        for image in sample:
            opaque = image.rgba[..., 3] >= OPAQUE
            covered += int(np.sum(opaque & (rasterize(mesh, image.camera).inverse_depth > 0)))
            shown += int(opaque.sum())
        if covered >= WHOLE_SCENE * shown or not has_texture(sample):
            return None
        crop = cls(inputs, images, mesh, covered / shown)
        if not images.surround.is_empty or border_mask(welded(mesh, np.zeros(len(mesh.vertices), bool))).any():
            return crop
        return crop if not inputs.field.cutouts and crop.surroundings().on_surface else None

    def surroundings(self, announce: Announce = lambda stage, done, total: None) -> Surroundings:
        """Measured once. A checkpoint does not hold them, since measuring again gives the same."""
        if self._surroundings is None:
            field, options = self._inputs.field, self._inputs.options.stereo
            pixels = min(MATCHED_PIXELS * len(field.views), options.image_pixels)
            options = replace(options, image_pixels=pixels, halvings=0, round_things=False, sky=False)
            maps = measure_depths(field, self._images.surround, options, matcher_on(self._inputs.backend), announce)
            self._surroundings = Surroundings.of(self._mesh, maps, [view.camera for view in field.views])
        return self._surroundings

    def backdrops(self, mesh: Mesh, views: Sequence[int], lattices: Sequence[PosedImage]) -> list[Backdrop]:
        around = self.surroundings()
        return thread_map(lambda at: around.backdrop(views[at], mesh, lattices[at]), range(len(views)))

    @cached_property
    def images(self) -> CaptureImages:
        """With what hides the mesh masked, so that no source lends its colours. In empty space alpha masks nothing."""
        hidden = {} if self._images.surround.is_empty else self.surroundings().hidden
        return CaptureImages(self._inputs.without(hidden)) if hidden else self._images


@dataclass(frozen=True)
class CroppedStart(CaptureStart):
    """A mesh near its place begins at the `full_size` of `Schedule.scales`, as small pictures blur thin parts."""

    crop: Crop
    full_size: int

    def depth_maps(self, announce: Announce) -> DepthMaps:
        return self.crop.surroundings(announce).maps

    def surface(self, depth_maps: DepthMaps | None, announce: Announce) -> FitState:
        around, warning = self.crop.surroundings(), cropped_mesh(self.crop.share)
        assert self.given is not None
        # That it covers little is then no sign of a wrong frame. But a turned mesh may lie near the scene by chance.
        if around.in_place and not better_frame(self.given, self.inputs, self.images):
            state = FitState.starting_at(self.admitted(self.given), warning)
        else:
            state = super().surface(depth_maps, announce)
            state = replace(state, warnings=state.warnings or (warning,))
        return replace(state, scale=self.full_size if around.within_reach else 0)


def with_border_held(moves: np.ndarray, mesh: Mesh, metric: np.ndarray) -> np.ndarray:
    """The unit `moves` [V, 3, 3], but the border only rises or sinks with the surface. Nothing shows where it ends."""
    border, moves = border_mask(mesh), moves.copy()
    normals = mesh.vertex_normals()[border]
    lengths = np.sqrt(np.einsum("vx,vxy,vy->v", normals, metric[border], normals))
    moves[border] = 0
    moves[border, 0] = normals / np.where(lengths > 0, lengths, 1)[:, None]
    return moves
