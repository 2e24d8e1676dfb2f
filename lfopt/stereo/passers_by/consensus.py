"""Compares a small view with what its neighbours, the witnesses, show at the same points (Waechter et al. 2014)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lfopt.scene import Camera
from lfopt.stereo.masks import OPAQUE
from lfopt.stereo.posed_image import PosedImage

QUORUM, MAJORITY = 3, 0.6  # so many of the witnesses that see a point must agree, and this share of them
HIDDEN_BY = 0.03  # of a point's depth; a witness whose surface is nearer by more does not see it
GAIN_STRIDE = 16  # one pixel in so many tells a witness's exposure
SPREADS = 3.0  # times the witnesses' own differences, which a distinct pixel must exceed too

# Levels of 255. A difference is that of the channel which differs most.
DISTINCT = 30.0  # from the consensus; shading, vignetting and a mild sheen leave less
FAINT, TINT = 15.0, 10.0  # the same for the rest of a distinct region: in a pixel, or in a mean of a few
DARK, BLOWN_OUT = 8.0, 250  # added before a ratio is taken; and the level from which a colour is only a lower bound


class Look(NamedTuple):
    """What a witness has at N points.

    Attributes:
        colours: [3, N].
        inside: Whether each point is in its picture, and not masked there.
        in_sight: Whether the surface does not hide it.
        pixels: The flat index of its pixel.
    """

    colours: np.ndarray
    inside: np.ndarray
    in_sight: np.ndarray
    pixels: np.ndarray


class Witness:
    """A small picture, with the surface's `inverse_depth` [H, W] in it."""

    def __init__(self, image: PosedImage, inverse_depth: np.ndarray) -> None:
        self.image, self.inverse_depth = image, inverse_depth
        # At twice the size, the nearest texel will do.
        self._texels = np.ascontiguousarray(image.scaled(2).rgba).view(np.uint32).ravel()
        self._occluder = ndimage.minimum_filter(inverse_depth, 3).ravel()

    def look(self, camera: Camera, points: np.ndarray) -> Look:
        """`points` [3, N] are the x, y and inverse depth in `camera`."""
        own = self.image.camera
        warp, epipole = own.K @ own.R @ camera.R.T @ np.linalg.inv(camera.K), own.matrix @ [*camera.centre, 1]
        x, y, z = (
            points[0] * a + points[1] * b + points[2] * shift + c
            for (a, b, c), shift in zip(warp.tolist(), epipole.tolist(), strict=True)
        )
        inside = (x > 0) & (y > 0) & (x < own.width * z) & (y < own.height * z)
        scale = np.divide(2, z, out=np.zeros_like(z), where=inside)
        column = np.minimum((x * scale).astype(np.int32), 2 * own.width - 1)
        row = np.minimum((y * scale).astype(np.int32), 2 * own.height - 1)
        rgba = self._texels.take(row * 2 * own.width + column).view(np.uint8).reshape(-1, 4).T
        pixels = row // 2 * own.width + column // 2
        in_sight = self._occluder.take(pixels) * z <= points[2] * (1 + HIDDEN_BY)
        return Look(rgba[:3].astype(np.float32, order="C"), inside & (rgba[3] >= OPAQUE), in_sight, pixels)


@dataclass(frozen=True, eq=False)
class Comparison:
    """A view against its S witnesses. The masks are [H, W].

    Attributes:
        gains: What brings each witness to the view's exposure, [S, 3, 1].
        consensus: Their median, uint8 [H, W, 3].
        distinct: Where they agree with each other on the surface, and the view clearly differs.
        differing, agreeing: Where it differs at all, and where not. A pixel that no witness sees is neither.
        sheen: The light that the view adds in all channels, uint8 [H, W].
    """

    gains: np.ndarray
    consensus: np.ndarray
    distinct: np.ndarray
    differing: np.ndarray
    agreeing: np.ndarray
    sheen: np.ndarray


def compare(view: Witness, others: Sequence[Witness], has_sky: bool) -> Comparison:
    """What the surface misses is compared only if it `has_sky`, and then at infinity."""
    camera, rgba, covered = view.image.camera, view.image.rgba, view.inverse_depth > 0
    own = rgba[..., :3].reshape(-1, 3).T.astype(np.float32, order="C")
    points = np.vstack([camera.pixel_centres().reshape(-1, 2).T, view.inverse_depth.ravel()]).astype(np.float32)
    looks, shown = [other.look(camera, points) for other in others], (rgba[..., 3] >= OPAQUE) & (covered | has_sky)
    seen = np.array([look.inside & look.in_sight & shown.ravel() for look in looks])
    gains = np.array([_gain(own, look.colours, each) for look, each in zip(looks, seen, strict=True)])
    median, spread = _consensus(exposed(looks, gains, own), seen)

    own, median = own.reshape(3, *shown.shape), median.reshape(3, *shown.shape)
    spread, judged = spread.reshape(shown.shape), seen.any(0).reshape(shown.shape)
    excess, tint = _excess(own, median), np.abs(ndimage.uniform_filter(own - median, (1, 3, 3))).max(0)
    distinct = covered & (excess > np.maximum(DISTINCT, SPREADS * spread))
    differs = (excess > FAINT) | (tint > np.maximum(TINT, spread))
    sheen = ((own - median).min(0).clip(0) * judged).astype(np.uint8)
    consensus = np.moveaxis(median, 0, -1).astype(np.uint8)
    return Comparison(gains, consensus, distinct, judged & differs, judged & ~differs, sheen)


def _gain(own: np.ndarray, theirs: np.ndarray, seen: np.ndarray) -> np.ndarray:
    some = np.flatnonzero(seen)[::GAIN_STRIDE]
    if not len(some):
        return np.ones((3, 1), np.float32)
    return np.median((own[:, some] + DARK) / (theirs[:, some] + DARK), axis=1, keepdims=True)


def exposed(looks: Sequence[Look], gains: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The witnesses' colours [S, 3, N] at the exposure of the view's `own`."""
    colours = np.array([look.colours for look in looks])
    return np.maximum(np.minimum((colours + DARK) * gains - DARK, 255), own * (colours >= BLOWN_OUT))


def _consensus(colours: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median [3, N] of the colours [S, 3, N] that are `seen`, and within what of it a majority lies, [N].

    That spread is infinite without a quorum.
    """
    counts = seen.sum(0)
    median = _ranked(np.where(seen[:, None], colours, np.inf), counts // 2)
    median[:, counts == 0] = 0
    gaps = np.where(seen, np.abs(colours - median).max(1), np.inf)
    return median, _ranked(gaps, np.maximum(np.ceil(MAJORITY * counts).astype(int), QUORUM) - 1)


def _ranked(values: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Of a few planes `values` [S, ..., N], those with the `ranks` [N]. It sorts them in place, plane against plane."""
    for last in range(1, len(values)):
        for at in range(last, 0, -1):
            low = np.minimum(values[at - 1], values[at])
            np.maximum(values[at - 1], values[at], out=values[at])
            values[at - 1] = low
    return np.take_along_axis(values, np.broadcast_to(ranks, (1, *values.shape[1:])), 0)[0]


def _excess(own: np.ndarray, median: np.ndarray) -> np.ndarray:
    """How far each pixel [3, H, W] lies outside the range of the median round it, so that a shift costs nothing."""
    low, high = (extreme(median, (1, 3, 3)) for extreme in (ndimage.minimum_filter, ndimage.maximum_filter))
    return np.maximum(low - own, own - high).max(0)
