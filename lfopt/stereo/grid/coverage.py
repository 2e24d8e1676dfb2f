"""Two estimates of how much of a pixel on an occluding contour the nearer surface covers (its alpha)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfopt.stereo.grid.interpolation import read_colours, read_nearest

GAMMA = 2.2  # colours mix in linear light
CLEAR = 1.1  # pixels from the contour at which each side has its own colour
NOISE = 1.0  # of 255, in linear light; less contrast than this tells nothing
COLOUR_ERROR, PARALLAX_ERROR = 0.2, 0.07  # the standard deviations that the estimates have at best
LEAST_RESIDUAL = 0.01  # squared levels; keeps a perfect fit from having infinite weight
RIDGE = 1e-3  # keeps the trend finite where the views lie on a line


class Coverage(NamedTuple):
    """Each pixel's `share` of the nearer surface, from 0 to 1, and the `weight` of that: its inverse variance."""

    share: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True)
class Contour:
    """The N pixels on either side of a depth map's jumps.

    Attributes:
        places: Their rows and columns [N, 2].
        inward: Unit normals [N, 2] towards the nearer side.
        front: The inverse depth of that side.
        back: The inverse depth of the other.
        occluders: The map [H, W] with its nearer surfaces grown by a pixel, beyond which no colour of theirs shows.
    """

    places: np.ndarray
    inward: np.ndarray
    front: np.ndarray
    back: np.ndarray
    occluders: np.ndarray

    def is_background(self, places: np.ndarray) -> np.ndarray:
        """Whether each pixel's entry in `places` [N, 2] lies on its farther side."""
        return read_nearest(self.occluders, places) < (self.front + self.back) / 2


def _linear_colours(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    return 255 * (read_colours(image, places).clip(0) / 255) ** GAMMA


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("nc,nc->n", first, second, dtype=float)


def coverage_by_colour(
    contour: Contour, image: np.ndarray, others: Sequence[np.ndarray], at_infinity: np.ndarray, rates: np.ndarray
) -> Coverage:
    """Where a pixel's colour lies between the object's beside it and the background's, as the `others` see it.

    It needs contrast, and an object that keeps its colour up to its contour. The shifts are (rows, columns).
    """
    places, jump = contour.places, (contour.front - contour.back)[:, None]
    behind = np.full((len(others), len(places), 3), np.nan, np.float32)
    for view, (other, offset, rate) in enumerate(zip(others, at_infinity, rates, strict=True)):
        free = contour.is_background(places - jump * rate)
        behind[view, free] = _linear_colours(other, places[free] + offset + contour.back[free, None] * rate)
    probes = (places + at * contour.inward for at in (-CLEAR, CLEAR, CLEAR + 1))
    background, foreground, deeper = (_linear_colours(image, probe) for probe in probes)
    seen = ~np.isnan(behind[..., 0]).all(0)
    background[seen] = np.nanmedian(behind[:, seen], axis=0)

    contrast, drift = foreground - background, deeper - foreground
    strength = np.maximum(_dot(contrast, contrast), 1e-9)
    share = _dot(_linear_colours(image, places) - background, contrast) / strength
    return Coverage(share.clip(0, 1), 1 / (COLOUR_ERROR**2 + (_dot(drift, drift) + NOISE**2) / strength))


def coverage_by_parallax(
    contour: Contour, image: np.ndarray, others: Sequence[np.ndarray], at_infinity: np.ndarray, rates: np.ndarray
) -> Coverage:
    """Coverage from how much background texture shows through a pixel, as that slides behind it from view to view.

    The pixel is followed at the object's depth, and its colour regressed on the background's. A trend that is linear
    in the camera's place takes up the object's own colour, its sheen and the error of its depth. So this needs no
    colour of the object, but a background with texture. The shifts are (rows, columns).
    """
    places, jump = contour.places, (contour.front - contour.back)[:, None]
    trends = np.column_stack([np.ones(len(rates)), rates / np.abs(rates).max()])
    used = np.zeros((len(places), len(others)))
    products = np.zeros((len(places), 2, 2))  # of the background and the pixel, with each other
    moments = np.zeros((len(places), 3, 2, 3))  # and with the trends, by channel
    for view, (other, offset, rate) in enumerate(zip(others, at_infinity, rates, strict=True)):
        behind, followed = places + jump * rate, places + offset + contour.front[:, None] * rate
        free = contour.is_background(behind) & _inside(image, behind) & _inside(other, followed)
        colours = np.stack([_linear_colours(image, behind[free]), _linear_colours(other, followed[free])], 1).astype(
            float
        )
        used[free, view] = 1
        products[free] += np.einsum("nic,njc->nij", colours, colours)
        moments[free] += trends[view, :, None, None] * colours[:, None]
    gram = np.einsum("nv,vs,vt->nst", used, trends, trends) + np.diag([1e-9, RIDGE, RIDGE])
    fitted = np.linalg.solve(gram, moments.reshape(-1, 3, 6)).reshape(moments.shape)
    products -= np.einsum("ntic,ntjc->nij", moments, fitted)

    texture, shared, variation = np.maximum(products[:, 0, 0], 1e-9), products[:, 0, 1], products[:, 1, 1]
    spare_views = np.maximum(used.sum(1) - trends.shape[1] - 1, 0)
    precision = spare_views * texture / np.maximum(variation - shared**2 / texture, LEAST_RESIDUAL)
    return Coverage((1 - shared / texture).clip(0, 1), precision / (1 + precision * PARALLAX_ERROR**2))


def _inside(image: np.ndarray, places: np.ndarray) -> np.ndarray:
    rows, columns = places.T
    return (rows >= 0) & (columns >= 0) & (rows <= image.shape[0] - 1) & (columns <= image.shape[1] - 1)
