"""The subject's mask in every photograph, from its rough mesh.

A sample of the fitted views is segmented by the mesh's silhouettes, and then by those of the masks' own visual hull.
The hull mends what single views got wrong, and finds parts that the mesh lacked. It then guides each view's mask.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from lfopt.isolation.hull import visual_hull
from lfopt.isolation.segmentation import Segmentation, density, depth_inside
from lfopt.lumigraph import rasterize
from lfopt.scene import Camera, Mesh
from lfopt.scene.camera import Window
from lfopt.scene.plane import Plane
from lfopt.stereo.posed_image import PosedImage
from lfopt.threads import thread_map

SAMPLE_PIXELS, MASK_PIXELS = 70_000, 250_000  # the most in a window round the subject, for the hull and in the end
# Shares of the subject's size, the diagonal of its box.
MARGIN = 0.12  # round it, in which the background's colours are learnt
GROWTHS = 0.08, 0.06  # by which the hull may outgrow its box, in each round of segmenting the sample and carving
MESH_DOUBT, HULL_DOUBT = 0.01, 0.005  # by which their silhouettes are off; so far inside is a log odds of 1
IN_FRONT = 0.1  # by which another thing must be nearer than the subject to hide it
LEAST_DOUBT = 1.5  # pixels
DISPUTED = 0.3  # the log odds of what the hull covers and the mesh does not: a gap, or a part that the mesh lacks


@dataclass(frozen=True, eq=False)
class Masker:
    """Segments photographs by the subject's `rough` mesh and its `hull`. The `surroundings` may hide it.

    `colours` is the density of its own.
    """

    rough: Mesh
    surroundings: Mesh | None
    hull: Mesh | None = None
    colours: np.ndarray | None = None

    def taught(self, sample: Sequence[PosedImage], support: Plane | None) -> "Masker":
        """With the hull and the colours that a `sample` of the fitted views' windows gives."""
        masker, images = self, thread_map(lambda image: image.within(SAMPLE_PIXELS), sample)
        for growth in GROWTHS:
            vertices = (masker.hull or self.rough).vertices
            corners = np.array([vertices.min(0) - growth * self.size, vertices.max(0) + growth * self.size])
            segmentations = [each.lenient() for each in thread_map(masker._segmentation, images)]
            colours = density(thread_map(Segmentation.object_colours, segmentations))
            masks = thread_map(partial(Segmentation.mask, of_object=colours), segmentations)
            hull = visual_hull([image.camera for image in images], masks, corners, support)
            masker = replace(masker, hull=hull, colours=colours)
        return masker

    @cached_property
    def size(self) -> float:
        """The diagonal of the subject's box."""
        return float(np.linalg.norm(np.ptp(self.rough.vertices, axis=0)))

    def window(self, camera: Camera) -> Window | None:
        """The part of a picture that holds the subject and a margin, if it is in sight."""
        vertices = self.rough.vertices
        pixels, depths = camera.project(vertices[camera.sees(vertices)])
        return camera.window_round(pixels, MARGIN * self.size * camera.focal / depths.mean()) if len(pixels) else None

    def mask(self, image: PosedImage) -> tuple[np.ndarray, float]:
        """The subject's pixels in a window's picture, perhaps at a smaller size, and the picture's `misfit`."""
        assert self.colours is not None
        segmentation = self._segmentation(image.within(MASK_PIXELS))
        mask = segmentation.mask(self.colours)
        return mask, segmentation.misfit(mask)

    def _segmentation(self, image: PosedImage) -> Segmentation:
        camera = image.camera
        ours = rasterize(self.rough, camera).inverse_depth
        size = self.size * camera.focal * ours.sum() / max(np.count_nonzero(ours), 1)  # in pixels
        inside = depth_inside(ours > 0) / max(MESH_DOUBT * size, LEAST_DOUBT)
        if self.hull:
            in_hull = depth_inside(rasterize(self.hull, camera).inverse_depth > 0) / max(HULL_DOUBT * size, LEAST_DOUBT)
            inside = np.minimum(in_hull, np.maximum(inside, DISPUTED))
        hidden = (ours > 0) & (image.rgba[..., 3] == 0)
        if self.surroundings:
            others = rasterize(self.surroundings, camera).inverse_depth
            hidden |= (ours > 0) & (others - ours > IN_FRONT * self.size * ours * others)
        return Segmentation(image.rgba[..., :3], inside, hidden)
