"""Follows corners of one view through views that stand close to it, by pyramidal Lucas–Kanade matching."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

SIDE, BLUR = 384, 0.8  # pixels of the grey pictures to track in; the blur keeps interpolation from biasing a match
RADIUS = 4  # pixels of a patch; a larger one matches more surely, but spans more depths
CELLS = 16  # along the longer side, each with one corner, so that the corners cover the picture
SMALLEST_LEVEL = 20  # pixels along the shorter side of the pyramid's top
STEPS = 4  # at each level
LEAST_GRADIENT = 0.25  # grey levels a pixel, across a patch's weaker direction; less is rounding
LEAST_CORRELATION = 0.85  # of a patch with its match
BEST_PRECISION = 0.03  # pixels; no match is trusted further, as interpolation errs by so much
FEWEST_CORNERS = 20  # twice the numbers that describe a view


@dataclass(frozen=True, eq=False)
class Track:
    """The corners' `moves` [P, 2] into one view, as (x, y), and the inverse covariances [P, 2, 2], 0 where lost."""

    moves: np.ndarray
    weights: np.ndarray

    @property
    def found(self) -> np.ndarray:
        return self.weights[:, 0, 0] > 0


class Tracker:
    """`corners` [P, 2] are (x, y) in the `reference`, with its first pixel's centre at (0, 0)."""

    def __init__(self, reference: np.ndarray) -> None:
        self.size = np.array(reference.shape[::-1])
        self.corners = _corners(reference)
        self._brightness = float(reference.mean())
        self._templates = []
        for level, image in enumerate(_pyramid(reference)):
            down, across = np.gradient(image)
            patch, *slopes = (_Patches(each).at(self.corners / 2**level) for each in (image, across, down))
            gradients = np.stack(slopes, 1)
            self._templates.append((patch, gradients, gradients @ gradients.transpose(0, 2, 1)))

    def track(self, image: np.ndarray, near: Track | None = None) -> Track:
        """The corners in `image`, which has the reference's size. They are sought from where a `near` view has them."""
        start = np.zeros_like(self.corners)
        if near is not None and near.found.any():
            start = np.where(near.found[:, None], near.moves, np.median(near.moves[near.found], axis=0))
        levels = [_Patches(each) for each in _pyramid(image * ((self._brightness + 1) / (image.mean() + 1)))]
        moves = start
        for level in reversed(range(len(levels))):
            moves = self._refined(levels[level], level, moves)
        if len(moves):
            # Beside an occluding contour the coarse levels follow the wrong surface.
            direct = self._refined(levels[0], 0, start + np.median(moves - start, axis=0))
            is_better = self._mismatch(levels[0], direct)[1] > self._mismatch(levels[0], moves)[1]
            moves = np.where(is_better[:, None], direct, moves)
        variance, correlation = self._mismatch(levels[0], moves)
        places = self.corners + moves
        found = (correlation > LEAST_CORRELATION) & ((places >= RADIUS) & (places <= self.size - 1 - RADIUS)).all(1)
        # The blur leaves about one independent sample for each row of a patch.
        covariance = (2 * RADIUS + 1) * variance[:, None, None] * np.linalg.inv(self._templates[0][2])
        weights = np.linalg.inv(covariance + BEST_PRECISION**2 * np.eye(2))
        return Track(moves * found[:, None], weights * found[:, None, None])

    def _refined(self, image: "_Patches", level: int, moves: np.ndarray) -> np.ndarray:
        patch, gradients, tensor = self._templates[level]
        solution = np.linalg.solve(tensor + np.eye(2), gradients)
        for _ in range(STEPS):
            error = patch - image.at((self.corners + moves) / 2**level)
            moves = moves + 2**level * (solution @ error[..., None])[..., 0].clip(-RADIUS / 2, RADIUS / 2)
        return moves

    def _mismatch(self, image: "_Patches", moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each patch's mean squared difference from its match, and its correlation with it."""
        ours, theirs = self._templates[0][0], image.at(self.corners + moves)
        lengths = np.linalg.norm(ours, axis=1) * np.linalg.norm(theirs, axis=1)
        return np.square(ours - theirs).mean(axis=1), (ours * theirs).sum(axis=1) / (lengths + 1e-9)


class _Patches:
    def __init__(self, image: np.ndarray) -> None:
        self._last = np.array(image.shape[::-1]) - 1
        self._windows = sliding_window_view(np.pad(image, (RADIUS, RADIUS + 1), "edge"), (2 * RADIUS + 2,) * 2)

    def at(self, places: np.ndarray) -> np.ndarray:
        """The patches round `places` [P, 2], flattened and less their means."""
        whole, part = np.divmod(places.clip(0, self._last), 1)
        windows = self._windows[whole[:, 1].astype(int), whole[:, 0].astype(int)]
        right, down = part.T.astype(np.float32)[..., None, None]
        rows = windows[:, :-1] + down * (windows[:, 1:] - windows[:, :-1])
        patches = (rows[..., :-1] + right * (rows[..., 1:] - rows[..., :-1])).reshape(-1, (2 * RADIUS + 1) ** 2)
        return patches - patches.mean(axis=1, keepdims=True)


def _pyramid(image: np.ndarray) -> list[np.ndarray]:
    from scipy.ndimage import gaussian_filter

    levels = [image.astype(np.float32)]
    while min(levels[-1].shape) >= 2 * SMALLEST_LEVEL:
        levels.append(gaussian_filter(levels[-1], 1.0, mode="nearest", truncate=2)[::2, ::2])
    return levels


def _corners(image: np.ndarray) -> np.ndarray:
    """In each cell, the pixel whose patch has the most gradient in its weaker direction (Shi and Tomasi)."""
    from scipy.ndimage import uniform_filter

    down, across = np.gradient(image)
    xx, xy, yy = (uniform_filter(each, 2 * RADIUS - 1) for each in (across * across, across * down, down * down))
    margin = RADIUS + 2
    weaker = ((xx + yy) / 2 - np.hypot((xx - yy) / 2, xy))[margin:-margin, margin:-margin]
    side, corners = max(RADIUS, -(-max(weaker.shape) // CELLS)), []
    for top in range(0, weaker.shape[0], side):
        for left in range(0, weaker.shape[1], side):
            cell = weaker[top : top + side, left : left + side]
            if cell.max() > LEAST_GRADIENT**2:
                row, column = divmod(int(cell.argmax()), cell.shape[1])
                corners.append((margin + left + column, margin + top + row))
    return np.array(corners, float).reshape(-1, 2)
