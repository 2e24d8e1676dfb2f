"""One step of least squares on a baked texture: it is drawn into each view, and corrected by its error there.

That undoes some of the error of sampling twice, and of trusting few views. Each photograph is first brought to the
drawing's local exposure, so the blend's even colours stay and no seam arises where a view ends.
"""

from collections.abc import Iterable

import numpy as np
from scipy.ndimage import uniform_filter

from lfopt.export.texturing.sources import TextureSource, batches
from lfopt.export.texturing.weighing import BRIGHTEST, DARKEST, OUTLIER_DIFFERENCE
from lfopt.formats.images import bilinear_taps
from lfopt.scene import Mesh
from lfopt.threads import thread_map

DAMPING = 0.5  # in pixels: a texel that the views barely sample keeps its colour
EXPOSURE_WINDOW = 17  # pixels; differences broader than this count as exposure, and are not corrected
WIDEST_FOOTPRINT = 6  # texels to a pixel; coarser views count less, as they would leave dots among untouched texels
OUTLIER_ALLOWANCE = 2  # times OUTLIER_DIFFERENCE: a single pixel, with its exposure not evened, strays further


def corrected(
    colours: np.ndarray,
    texel_of: np.ndarray,
    mesh: Mesh,
    places: np.ndarray,
    sources: Iterable[tuple[TextureSource, float]],
) -> np.ndarray:
    """The `colours` of the surface's texels, uint8 [T, 3], moved towards the `sources`, which come with their weights.

    `texel_of` [side, side] says which of them the texture shows where, and `places` [F, 3, 2] are the corners in it.
    """
    sums = np.zeros((4, len(colours)), np.float32)
    for source, weight in sources:
        drawing = _Drawing(source, mesh, places, colours, texel_of)
        pulls = weight * drawing.pulls()
        for batch in batches(len(drawing.pixels)):
            texels, shares = drawing.texels[batch].ravel(), drawing.shares[batch]
            for total, pull in zip(sums, pulls[:, batch], strict=True):
                np.add.at(total, texels, (shares * pull[:, None]).ravel())
    result = np.empty_like(colours)
    for batch in batches(len(colours)):
        result[batch] = np.rint(colours[batch] + (sums[:3, batch] / (sums[3, batch] + DAMPING)).T).clip(0, 255)
    return result


class _Drawing:
    """The texture as one view sees it, at the N trusted pixels that the mesh covers.

    Attributes:
        pixels: Their flat indices, [N].
        texels: Those that each mixes, [N, 4], in its `shares` [N, 4].
        footprints: The texels that a pixel spans, [N].
        drawn: Their colours, [3, N].
    """

    def __init__(
        self, source: TextureSource, mesh: Mesh, places: np.ndarray, colours: np.ndarray, texel_of: np.ndarray
    ) -> None:
        self.source, self.pixels = source, np.flatnonzero((source.faces >= 0) & (source.pixels[:, 3] > 0))
        count = len(self.pixels)
        self.texels, self.shares = np.empty((count, 4), np.int32), np.empty((count, 4), np.float32)
        self.footprints, self.drawn = np.empty(count, np.float32), np.empty((3, count), np.float32)
        homographies, determinants = _homographies(source, mesh, places)

        def draw(batch: slice) -> None:
            pixels = self.pixels[batch]
            faces, (row, column) = source.faces.take(pixels), np.divmod(pixels, source.camera.width)
            across, down, constant = homographies.take(faces, 2)
            u, v, scale = across * (column + 0.5) + down * (row + 0.5) + constant
            scale[scale == 0] = 1  # a face seen exactly edge-on
            self.footprints[batch] = np.abs(determinants.take(faces) / (scale * scale * scale))
            x, y = (np.array([u, v]) / scale - 0.5).clip(0, len(texel_of) - 1).astype(np.float32)
            taps, self.shares[batch] = bilinear_taps(len(texel_of), x, y)
            self.texels[batch] = texel_of.take(taps)
            drawn = self.shares[batch, None] @ colours.take(self.texels[batch], 0).astype(np.float32)
            self.drawn[:, batch] = drawn[:, 0].T

        thread_map(draw, batches(count))

    def pulls(self) -> np.ndarray:
        """Each pixel's error times its weight, and then that weight, [4, N]."""
        photo, trust = np.split(np.ascontiguousarray(self.source.pixels.take(self.pixels, 0).T), [3])
        agreement = (1 + ((photo - self.drawn) ** 2).mean(0) / (OUTLIER_ALLOWANCE * OUTLIER_DIFFERENCE) ** 2) ** -2
        fineness = (WIDEST_FOOTPRINT / np.maximum(self.footprints, WIDEST_FOOTPRINT)) ** 2
        weights = trust * agreement * fineness * (photo.max(0) < BRIGHTEST)
        wanted, given = (
            np.array(thread_map(self._local_means, weights * (each + DARKEST))) for each in (self.drawn, photo)
        )
        evened = (photo + DARKEST) * wanted / np.maximum(given, 1e-6) - DARKEST
        return np.vstack([weights * (evened - self.drawn), weights])

    def _local_means(self, values: np.ndarray) -> np.ndarray:
        image = np.zeros((self.source.camera.height, self.source.camera.width), np.float32)
        image.ravel()[self.pixels] = values
        return uniform_filter(image, EXPOSURE_WINDOW).take(self.pixels)


def _homographies(source: TextureSource, mesh: Mesh, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns [3, 3, F] of each face's map from the picture to the texture, and its determinant [F]."""
    matrix = source.camera.matrix
    corners = (mesh.vertices @ matrix[:, :3].T + matrix[:, 3]).take(mesh.faces, 0)
    edges = np.cross(corners[:, [1, 2, 0]], corners[:, [2, 0, 1]])
    maps = edges.transpose(0, 2, 1) @ np.concatenate([places, np.ones((len(places), 3, 1))], 2)
    determinants = np.einsum("fx,fx->f", maps[:, 0], np.cross(maps[:, 1], maps[:, 2]))
    return np.ascontiguousarray(maps.transpose(1, 2, 0)), determinants
