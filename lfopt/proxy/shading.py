"""Evens out the slow changes of colour between views: exposure, vignetting, sheen and the photographer's shadow.

A surface that is a little brighter in one view would otherwise slide along its own texture to make up the difference,
and end in ridges.
"""

from collections.abc import Sequence

import numpy as np
from PIL import Image
from scipy import ndimage

from lfopt.proxy.visibility import visible_vertices
from lfopt.scene import Mesh
from lfopt.stereo.posed_image import PosedImage
from lfopt.threads import thread_map

CELL = 4  # pixels a side, whose mean colour a vertex takes
REACH = 3.0  # cells over which the differences are averaged
LARGEST_DIFFERENCE = 40.0  # grey levels; more is taken for an occlusion
TRACE = 0.01  # of a vertex without a difference in every cell, so that a correction fades out beyond the mesh


def with_even_shading(
    images: Sequence[PosedImage], mesh: Mesh, inverse_depths: Sequence[np.ndarray]
) -> list[PosedImage]:
    """Each image, less the smooth part of its difference to the mean colour that the images give each vertex."""

    def sample(index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cells = np.asarray(Image.fromarray(images[index].rgba).reduce(CELL))
        vertices, pixels = visible_vertices(mesh, images[index].camera, inverse_depths[index])
        cell = pixels[:, 1] // CELL * cells.shape[1] + pixels[:, 0] // CELL
        colours = cells.reshape(-1, 4)[cell]
        opaque = colours[:, 3] == 255
        return vertices[opaque], cell[opaque].astype(np.int32), colours[opaque]

    samples = thread_map(sample, range(len(images)))
    sums = np.zeros((len(mesh.vertices), 4), np.float32)
    for vertices, _, colours in samples:
        sums[vertices] += colours
    means = 255 * sums[:, :3] / np.maximum(sums[:, 3:], 1)

    def correct(index: int) -> PosedImage:
        image, (vertices, cell, colours) = images[index], samples[index]
        differences = (colours[:, :3] - means[vertices]).clip(-LARGEST_DIFFERENCE, LARGEST_DIFFERENCE)
        size = (image.camera.width, image.camera.height)
        columns, rows = (-(-side // CELL) for side in size)

        def spread(values: np.ndarray | None) -> np.ndarray:
            totals = np.bincount(cell, values, rows * columns).astype(np.float32)
            return ndimage.gaussian_filter(totals.reshape(rows, columns), REACH, truncate=3)

        weights, rgba = spread(None) + np.float32(TRACE), image.rgba.copy()
        for channel in range(3):
            offsets = Image.fromarray(spread(differences[:, channel]) / weights).resize(size, Image.Resampling.BILINEAR)
            rgba[..., channel] = (rgba[..., channel] - np.asarray(offsets) + 0.5).clip(0, 255)
        return PosedImage(image.camera, rgba)

    return thread_map(correct, range(len(images)))
