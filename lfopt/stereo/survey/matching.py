"""Finds the depth of textured patches of one view by sweeping them through a few others."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lfopt.stereo.filters import window_means, window_minima
from lfopt.stereo.survey.thumbnails import Thumbnail

PATCH_RADIUS = 4  # pixels; every second one is compared
LEAST_CONTRAST = 2.0  # standard deviation of a patch worth matching, of 255
SWEEP_STEP, MOST_DEPTHS = 1.25, 128  # pixels along the epipolar line, and steps; trade time against missed peaks
GOOD_CORRELATION = 0.8  # the NCC above which a patch matches
CLEAR_LEAD = 0.08  # of the best depth's NCC over that of any other peak; repeating texture has less
AGREEING_SOURCES = 2  # one alone matches by chance at some depth, and a patch may be hidden from the others
NEAREST_IN_BASELINES = 0.3  # the depth at which the sweep ends; views hardly overlap any nearer
_NOISE = 0.3  # of 255; keeps flat patches from correlating with anything
_REFINEMENTS = 2  # of the best depth, each with a third of the step before
_SEARCH = ((3, 1.0), (1, 1 / 3), (1, 1 / 9))  # steps to either side and their length in pixels, from coarse to fine
_SAME_PATCH = 0.9  # the NCC above which a place that was free to move is the patch's, and not one like it
_OFFSETS = np.stack(np.meshgrid(*2 * [np.arange(-PATCH_RADIUS, PATCH_RADIUS + 1, 2)]), -1).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class PatchMatches:
    """For each patch: its centre `pixels` [P, 2], its best `inverse_depth` [P] and the `step` of the sweep there.

    `correlation` [sources, P] is at that depth, NaN where a source does not see it. `sure` [P] marks the patches that
    match well there and nowhere else.
    """

    pixels: np.ndarray
    inverse_depth: np.ndarray
    step: np.ndarray
    correlation: np.ndarray
    sure: np.ndarray

    def in_enough_sources(self, holds: np.ndarray) -> np.ndarray:
        """The patches [P] for which something `holds` [sources, P] in enough sources to rule out chance."""
        return holds.sum(axis=0) >= min(AGREEING_SOURCES, len(holds))

    @property
    def matched(self) -> np.ndarray:
        return self.in_enough_sources(self.correlation > GOOD_CORRELATION)


def match_patches(reference: Thumbnail, sources: Sequence[Thumbnail], count: int) -> PatchMatches:
    """Matches about `count` patches, spread over `reference`, at all depths from very near to infinity."""
    corners = _textured_pixels(reference, count)
    pixels = corners + 0.5
    if not len(pixels):
        return PatchMatches(pixels, np.empty(0), np.empty(0), np.empty((len(sources), 0)), np.empty(0, bool))
    columns, rows = np.moveaxis(corners[:, None] + _OFFSETS, -1, 0)
    patches = _normalised(reference.grey[rows, columns])
    rays = [_rays(reference, source, pixels[:, None] + _OFFSETS) for source in sources]

    def correlate(inverse_depths: np.ndarray) -> np.ndarray:
        return np.array([_correlate(patches, *ray, s, inverse_depths) for ray, s in zip(rays, sources, strict=True)])

    sweep = _sweep(reference, sources, rays)
    scores = _combined(correlate(np.broadcast_to(sweep, (len(pixels), len(sweep)))))
    each, best = np.arange(len(pixels)), scores.argmax(axis=1)
    lead = scores[each, best] - _second_peak(scores, best)

    position = best.astype(np.float64)
    for level in range(1, _REFINEMENTS + 1):
        trials = position[:, None] + np.arange(-2, 3) / 3**level
        correlation = correlate(np.interp(trials, np.arange(len(sweep)), sweep))
        chosen = _combined(correlation).argmax(axis=1)
        position, correlation = trials[each, chosen], correlation[:, each, chosen]
    sure = (_combined(correlation) > GOOD_CORRELATION) & (lead > CLEAR_LEAD)
    inverse_depth = np.interp(position, np.arange(len(sweep)), sweep)
    return PatchMatches(pixels, inverse_depth, np.gradient(sweep)[best], correlation, sure)


@dataclass(frozen=True, eq=False)
class Sightings:
    """Where a source shows the P patches, against where its pose and their depths put them.

    Attributes:
        offsets: In pixels, [P, 2].
        slopes: How far a unit of inverse depth would move them, [P, 2].
        weights: Matrices [P, 2, 2] that keep what the texture tells of an offset: along an edge, nothing.
            They are zero for a patch that was not found.
    """

    offsets: np.ndarray
    slopes: np.ndarray
    weights: np.ndarray


def sightings(reference: Thumbnail, source: Thumbnail, pixels: np.ndarray, inverse_depths: np.ndarray) -> Sightings:
    """Searches round the matches of the patches at `pixels`, off the epipolar line too."""
    columns, rows = np.moveaxis(pixels.astype(int)[:, None] + _OFFSETS, -1, 0)
    patches, each = _normalised(reference.grey[rows, columns]), np.arange(len(rows))
    far, shift = _rays(reference, source, pixels[:, None] + _OFFSETS)
    at = far + shift[:, None, None] * inverse_depths[:, None]
    xs, ys = (at[:2] / np.maximum(at[2], 1e-6)).astype(np.float32)[:, :, None]

    def moved(offsets: np.ndarray) -> np.ndarray:
        return _normalised(_sample(source.grey, xs + offsets[..., :1], ys + offsets[..., 1:]))

    offsets = np.zeros((len(rows), 2), np.float32)
    for reach, step in _SEARCH:
        steps = np.arange(-reach, reach + 1, dtype=np.float32) * step
        trials = offsets[:, None] + np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
        correlation = np.einsum("ptk,pk->pt", moved(trials), patches)
        offsets = trials[each, correlation.argmax(axis=1)]
    halves = np.eye(2, dtype=np.float32) / 2
    gradients = moved(offsets[:, None] + halves) - moved(offsets[:, None] - halves)
    strengths, axes = np.linalg.eigh(gradients @ gradients.swapaxes(1, 2))
    weights = np.sqrt(strengths.clip(0) / (strengths[:, 1:] + 1e-12))[..., None] * axes.swapaxes(1, 2)
    x, y, seen = _project(far, shift, source, inverse_depths[:, None])
    found = seen[:, 0] & (correlation.max(axis=1) > _SAME_PATCH)
    slopes = (shift[:2] - np.hstack([x, y]) * shift[2]) / np.maximum(at[2, :, len(_OFFSETS) // 2, None], 1e-6)
    return Sightings(offsets, slopes, weights * found[:, None, None])


def _textured_pixels(image: Thumbnail, count: int) -> np.ndarray:
    """The (column, row) of the most corner-like patch in each cell of a grid that is laid over the textured parts."""
    size, grey = 2 * PATCH_RADIUS + 1, image.grey - image.grey.mean()
    variance = window_means(grey**2, size) - window_means(grey, size) ** 2
    usable = (variance > LEAST_CONTRAST**2) & window_minima(np.pad(image.valid, 1), size)[1:-1, 1:-1]
    dy, dx = np.gradient(grey)
    xx, yy, xy = (window_means(product, size) for product in (dx * dx, dy * dy, dx * dy))
    (rows, columns), strengths = np.nonzero(usable), (xx + yy - np.sqrt((xx - yy) ** 2 + 4 * xy**2))[usable]
    side = max(PATCH_RADIUS, np.sqrt(len(rows) / count))
    cells = (rows / side).astype(int) * grey.shape[1] + (columns / side).astype(int)
    greatest = np.full(grey.size, -np.inf, np.float32)
    np.maximum.at(greatest, cells, strengths)
    best = np.flatnonzero(strengths == greatest[cells])
    best = best[np.unique(cells[best], return_index=True)[1]]
    return np.column_stack([columns[best], rows[best]])


def _normalised(patches: np.ndarray) -> np.ndarray:
    centred = patches - patches.mean(axis=-1, keepdims=True)
    return centred / np.sqrt(np.einsum("...i,...i", centred, centred) + len(_OFFSETS) * _NOISE**2)[..., None]


def _rays(reference: Thumbnail, source: Thumbnail, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(far [3, ...], shift [3]): at the inverse depth w, `pixels` have the homogeneous position far + w·shift."""
    here, there = reference.camera, source.camera
    turn = there.K @ there.R @ here.R.T @ np.linalg.inv(here.K)
    far = pixels @ turn[:, :2].T + turn[:, 2]
    return np.moveaxis(far, -1, 0), there.K @ there.R @ (here.centre - there.centre)


def _project(far: np.ndarray, shift: np.ndarray, source: Thumbnail, inverse_depths: np.ndarray) -> tuple:
    """x, y and whether a whole patch fits there, each [P, D], for the centres of the patches."""
    x, y, z = far[:, :, len(_OFFSETS) // 2, None] + shift[:, None, None] * inverse_depths
    in_front = z > 1e-3
    x, y = x / np.where(in_front, z, 1), y / np.where(in_front, z, 1)
    height, width = source.grey.shape
    fits = (np.minimum(x, width - x) >= PATCH_RADIUS) & (np.minimum(y, height - y) >= PATCH_RADIUS)
    return x, y, in_front & fits


def _sweep(reference: Thumbnail, sources: Sequence[Thumbnail], rays: Sequence[tuple]) -> np.ndarray:
    """Rising inverse depths, spaced evenly in how far the patches move while sources see them."""
    baseline = min(np.linalg.norm(source.camera.centre - reference.camera.centre) for source in sources)
    fine = np.concatenate([[0], np.geomspace(1e-3, 1 / NEAREST_IN_BASELINES, 256)]) / baseline
    speeds = []
    for (far, shift), source in zip(rays, sources, strict=True):
        x, y, seen = _project(far[:, ::4], shift, source, fine)
        seen = seen[:, 1:] & seen[:, :-1]
        speeds.append((np.hypot(np.diff(x), np.diff(y)) * seen).sum(axis=0) / np.maximum(seen.sum(axis=0), 1))
    # The source that moves second fastest sets the pace, as two must agree.
    speed = np.sort(speeds, axis=0)[-min(AGREEING_SOURCES, len(sources))]
    travelled = np.concatenate([[0], np.cumsum(speed + 1e-9)])
    count = int(np.clip(travelled[-1] / SWEEP_STEP, 8, MOST_DEPTHS))
    moving = np.flatnonzero(speed)
    span = slice(moving[0], moving[-1] + 2) if len(moving) else slice(None)
    travelled, fine = travelled[span], fine[span]
    return np.interp(np.linspace(float(travelled[0]), float(travelled[-1]), count), travelled, fine)


def _correlate(
    patches: np.ndarray, far: np.ndarray, shift: np.ndarray, source: Thumbnail, inverse_depths: np.ndarray
) -> np.ndarray:
    """The normalised correlation [P, D] with `source` at `inverse_depths` [P, D]; NaN where it does not see."""
    x, y, seen = _project(far, shift, source, inverse_depths)
    seen[seen] = source.valid[y[seen].astype(int), x[seen].astype(int)]
    patch = np.nonzero(seen)[0]
    moved = (shift[:, None] * inverse_depths[seen]).astype(np.float32)
    x, y, z = far.astype(np.float32).take(patch, axis=1) + moved[..., None]
    z = np.maximum(z, 1e-6)
    correlation = np.full(seen.shape, np.nan)
    correlation[seen] = np.einsum("ij,ij->i", _normalised(_sample(source.grey, x / z, y / z)), patches[patch])
    return correlation


def _sample(grey: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    height, width = grey.shape
    x, y = (x - 0.5).clip(0, width - 1.001), (y - 0.5).clip(0, height - 1.001)
    left, top = np.floor(x), np.floor(y)
    index, flat = (top * width + left).astype(np.intp), grey.ravel()
    a, b, c, d = (flat[offset:].take(index) for offset in (0, 1, width, width + 1))
    upper, lower = a + (b - a) * (x - left), c + (d - c) * (x - left)
    return upper + (lower - upper) * (y - top)


def _combined(correlation: np.ndarray) -> np.ndarray:
    """The mean over the best sources, along the first axis."""
    return np.sort(np.nan_to_num(correlation, nan=-1), axis=0)[-AGREEING_SOURCES:].mean(axis=0)


def _second_peak(scores: np.ndarray, best: np.ndarray) -> np.ndarray:
    padded = np.pad(scores, ((0, 0), (1, 1)), constant_values=-2)
    is_peak = (scores >= padded[:, :-2]) & (scores >= padded[:, 2:])
    elsewhere = np.abs(np.arange(scores.shape[1]) - best[:, None]) > 1
    return np.where(is_peak & elsewhere, scores, -1).max(axis=1)
