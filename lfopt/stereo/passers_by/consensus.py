"""Compares a small view with what its neighbours, the witnesses, show at the same points (Waechter et al. 2014)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfopt.jit import kernel
from lfopt.scene import Camera
from lfopt.stereo.filters import difference, window_maxima, window_means, window_minima
from lfopt.stereo.masks import OPAQUE
from lfopt.stereo.posed_image import PosedImage

f32 = np.float32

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
        colours: uint8 [3, N].
        inside: Whether each point is in its picture, and not masked there.
        in_sight: Whether the surface does not hide it.
        pixels: The flat index of its pixel.
    """

    colours: np.ndarray
    inside: np.ndarray
    in_sight: np.ndarray
    pixels: np.ndarray


@kernel
def _project(
    warp: np.ndarray, points: np.ndarray, width: int, height: int, texels: np.ndarray, pixels: np.ndarray,
    depths: np.ndarray,
) -> None:  # fmt: skip
    """The flat indices of the texel and the pixel that `warp` [3, 4] takes each point to, and its depth there as a
    share of the given one. That is 0 outside the picture."""
    for i in range(len(depths)):
        x = warp[0, 0] * points[0, i] + warp[0, 1] * points[1, i] + warp[0, 2] + warp[0, 3] * points[2, i]
        y = warp[1, 0] * points[0, i] + warp[1, 1] * points[1, i] + warp[1, 2] + warp[1, 3] * points[2, i]
        z = warp[2, 0] * points[0, i] + warp[2, 1] * points[1, i] + warp[2, 2] + warp[2, 3] * points[2, i]
        inside = f32((x > 0) & (y > 0) & (x < f32(width) * z) & (y < f32(height) * z))
        scale = f32(2) * inside / max(z, f32(1e-20))
        column, row = int(min(x * scale, f32(2 * width - 1))), int(min(y * scale, f32(2 * height - 1)))
        texels[i], pixels[i], depths[i] = row * 2 * width + column, (row >> 1) * width + (column >> 1), z * inside


class Witness:
    """A small picture, with the surface's `inverse_depth` [H, W] in it."""

    def __init__(self, image: PosedImage, inverse_depth: np.ndarray) -> None:
        self.image, self.inverse_depth = image, inverse_depth
        # At twice the size, the nearest texel will do.
        self._texels = np.ascontiguousarray(image.scaled(2).rgba).view(np.uint32).ravel()
        self._occluder = window_minima(inverse_depth, 3).ravel()

    def look(self, camera: Camera, points: np.ndarray) -> Look:
        """The float32 `points` [3, N] are the x, y and inverse depth in `camera`."""
        own = self.image.camera
        warp, epipole = own.K @ own.R @ camera.R.T @ np.linalg.inv(camera.K), own.matrix @ [*camera.centre, 1]
        (texels, pixels), depths = np.empty((2, points.shape[1]), np.intp), np.empty(points.shape[1], f32)
        _project(np.column_stack([warp, epipole]).astype(f32), points, own.width, own.height, texels, pixels, depths)
        rgba = self._texels.take(texels).view(np.uint8).reshape(-1, 4).T.copy()
        in_sight = self._occluder.take(pixels) * depths <= points[2] * (1 + HIDDEN_BY)
        return Look(rgba[:3], (depths > 0) & (rgba[3] >= OPAQUE), in_sight, pixels)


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
    own = rgba[..., :3].reshape(-1, 3).T.copy()
    points = np.vstack([camera.pixel_centres().reshape(-1, 2).T, view.inverse_depth.ravel()]).astype(f32, order="C")
    looks, shown = [other.look(camera, points) for other in others], (rgba[..., 3] >= OPAQUE) & (covered | has_sky)
    seen = np.array([look.inside & look.in_sight & shown.ravel() for look in looks])
    gains = np.array([_gain(own, look.colours, each) for look, each in zip(looks, seen, strict=True)])
    median, spread = _consensus(exposed(looks, gains, own), seen)

    own, median = (each.reshape(3, *shown.shape).astype(np.int16) for each in (own, median))
    spread, judged = spread.reshape(shown.shape), seen.any(0).reshape(shown.shape)
    excess, tint = _excess(own, median), np.abs([window_means(channel, 3) for channel in own - median]).max(0)
    distinct = covered & (excess > np.maximum(DISTINCT, SPREADS * spread))
    differs = (excess > FAINT) | (tint > np.maximum(TINT, spread))
    sheen = ((own - median).min(0).clip(0) * judged).astype(np.uint8)
    consensus = np.moveaxis(median, 0, -1).astype(np.uint8)
    return Comparison(gains, consensus, distinct, judged & differs, judged & ~differs, sheen)


def _gain(own: np.ndarray, theirs: np.ndarray, seen: np.ndarray) -> np.ndarray:
    some = np.flatnonzero(seen)[::GAIN_STRIDE]
    if not len(some):
        return np.ones((3, 1), np.float32)
    ratios = np.sort((own.take(some, 1) + f32(DARK)) / (theirs.take(some, 1) + f32(DARK)))
    return ratios[:, len(some) // 2, None]


def exposed(looks: Sequence[Look], gains: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The witnesses' uint8 colours [S, 3, N] at the exposure of the view's `own`."""
    colours = np.empty((len(looks), *own.shape), np.uint8)
    for each, look, gain in zip(colours, looks, gains, strict=True):
        each[:] = (look.colours * gain + (DARK * (gain - 1) + 0.5)).clip(0, 255)
        np.maximum(each, own * (look.colours >= BLOWN_OUT), out=each)
    return colours


def _consensus(colours: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median [3, N] of the colours [S, 3, N] that are `seen`, and within what of it a majority lies, [N].

    That spread is infinite without a quorum.
    """
    counts, unseen = seen.sum(0, dtype=np.uint8), ~seen * np.uint8(255)  # what is unseen is ranked last
    median = _ranked(colours | unseen[:, None], counts // 2) * (counts > 0)
    majority = np.maximum(np.ceil(MAJORITY * counts), QUORUM).astype(np.uint8)
    spread = _ranked(difference(colours, median).max(1) | unseen, majority - 1)
    return median, np.where(counts >= QUORUM, spread, np.inf)


def _ranked(values: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Of a few planes `values` [S, ..., N], those with the `ranks` [N]. It sorts them in place, plane against plane."""
    for last in range(1, len(values)):
        for at in range(last, 0, -1):
            low = np.minimum(values[at - 1], values[at])
            np.maximum(values[at - 1], values[at], out=values[at])
            values[at - 1] = low
    return np.max([plane * (ranks == rank) for rank, plane in enumerate(values)], 0)


def _excess(own: np.ndarray, median: np.ndarray) -> np.ndarray:
    """How far each pixel [3, H, W] lies outside the range of the median round it, so that a shift costs nothing."""
    return np.maximum(window_minima(median, 3) - own, own - window_maxima(median, 3)).max(0)
