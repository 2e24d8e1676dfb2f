"""How far a video's view has changed by each frame, from coarse optical flow (pyramidal Lucas–Kanade)."""

from functools import cache

import numpy as np
from PIL import Image

FLOW_SIDE = 160  # pixels; small, since the flow is found for thousands of frames
CELL = 10  # pixels; the flow is kept for the middle of each such square
PARALLAX_WEIGHT = 4.0  # motion that reveals depth counts this much more than motion that a mere turn would give
UNTRACKED_CHANGE = 0.15  # picture lengths; stands for a jump that is too large to track
_ANCHOR_REACH = 0.05  # picture lengths of change before the anchor moves on; more is harder to track
_COARSEST_SIDE = 10  # pixels; a smaller level would not hold one window
_WINDOW = 9  # pixels; a wider one is steadier, but mixes the flow of near and far surfaces
_ITERATIONS = 2  # on each coarse level; more follow faster motion, and cost time
_DAMPING = 0.05  # in squared grey levels a pixel; keeps plain regions still
_LEAST_CONTRAST = 0.7  # grey levels after band-pass filtering; a plainer cell shows only noise
_GOOD_CORRELATION = 0.7  # NCC of a cell after warping; below it, tracking has failed
_FEWEST_CELLS = 8  # with texture; a frame with fewer counts as blank, since its flow would be mostly noise
_LEAST_TRACKED = 0.3  # of the textured cells; with fewer, those that match may do so by chance


class Odometer:
    """Adds up the change of view, in lengths of the picture's longer side.

    Each frame is compared with an anchor frame, which moves on only after a real change. So the trembling of a hand
    that stays in place adds nothing.
    """

    def __init__(self) -> None:
        self._anchor: list[np.ndarray] = []
        self._previous = self._anchor
        self._at_anchor = self._total = 0.0

    def advance(self, frame: np.ndarray) -> float:
        """The change up to this grey frame, which never falls. NaN for a blank frame, which is passed over."""
        pyramid = _pyramid(frame)
        if (_cell_means(pyramid[0] ** 2) > _LEAST_CONTRAST**2).sum() < _FEWEST_CELLS:
            return np.nan
        change = _change(self._anchor, pyramid) if self._anchor else 0.0
        if change is None and self._previous is not self._anchor:
            self._anchor, self._at_anchor = self._previous, self._total
            change = _change(self._anchor, pyramid)
        self._total = max(self._total, self._at_anchor + (UNTRACKED_CHANGE if change is None else change))
        if not self._anchor or self._total - self._at_anchor >= _ANCHOR_REACH:
            self._anchor, self._at_anchor = pyramid, self._total
        self._previous = pyramid
        return self._total


def _change(before: list[np.ndarray], after: list[np.ndarray]) -> float | None:
    """The typical shift between two pyramids, plus their weighted parallax. None if too little can be tracked."""
    places, flow = _cell_flow(before, after)
    if not len(places):
        return None
    parallax = np.percentile(np.linalg.norm(flow - _planar_flow(places, flow), axis=1), 75)
    return float(np.median(np.linalg.norm(flow, axis=1)) + PARALLAX_WEIGHT * parallax)


def _pyramid(frame: np.ndarray) -> list[np.ndarray]:
    """From the finest level down, each less its local mean, so that a change of exposure moves nothing."""
    from scipy.ndimage import gaussian_filter

    size = np.maximum(np.rint(np.divide(frame.shape[::-1], max(frame.shape)) * FLOW_SIDE / CELL), 2).astype(int) * CELL
    picture, levels = Image.fromarray(frame).resize(tuple(size), Image.Resampling.BILINEAR).convert("F"), []
    while min(picture.size) >= _COARSEST_SIDE:
        smooth = gaussian_filter(np.asarray(picture), 0.8)
        levels.append(smooth - _window_means(smooth))
        picture = picture.reduce(2)
    return levels


def _cell_flow(before: list[np.ndarray], after: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The place [C, 2] and flow [C, 2], in picture lengths, of the cells that were tracked: none, if too few were."""
    from scipy.ndimage import map_coordinates

    flow = np.zeros((2, *before[-1].shape), np.float32)
    for first, second in zip(before[::-1], after[::-1], strict=True):
        if flow.shape[1:] != first.shape:
            flow = 2 * flow.repeat(2, axis=1).repeat(2, axis=2)[:, : first.shape[0], : first.shape[1]]
        grid = np.indices(first.shape, np.float32)
        dy, dx = slopes = np.array(np.gradient(first))
        yy, xx, xy = _window_means(np.array([dy * dy + _DAMPING, dx * dx + _DAMPING, dx * dy]))
        for _ in range(1 if first is before[0] else _ITERATIONS):
            # Each window solves for its whole flow, not for a step, so that its pixels pool what they have found.
            gap = first - map_coordinates(second, grid + flow, order=1, mode="nearest") + dy * flow[0] + dx * flow[1]
            y, x = _window_means(slopes * gap + _DAMPING * flow)
            flow = np.array([xx * y - xy * x, yy * x - xy * y]) / (xx * yy - xy**2)
    warped = map_coordinates(after[0], grid + flow, order=1)
    energy = _cell_means(before[0] ** 2)
    textured = energy > _LEAST_CONTRAST**2
    alike = _cell_means(before[0] * warped) > _GOOD_CORRELATION * np.sqrt(energy * _cell_means(warped**2))
    tracked = textured & alike
    tracked &= tracked.sum() >= max(_FEWEST_CELLS, _LEAST_TRACKED * textured.sum())
    places, flows = (np.column_stack([_cell_means(plane) for plane in planes]) / FLOW_SIDE for planes in (grid, flow))
    return places[tracked], flows[tracked]


def _window_means(planes: np.ndarray) -> np.ndarray:
    """Over the window round each pixel of [..., height, width]. At these sizes, products are faster than a filter."""
    return _averaging(planes.shape[-2]) @ planes @ _averaging(planes.shape[-1]).T


@cache
def _averaging(length: int) -> np.ndarray:
    from scipy.ndimage import uniform_filter1d

    return uniform_filter1d(np.eye(length, dtype=np.float32), _WINDOW, axis=0)


def _cell_means(plane: np.ndarray) -> np.ndarray:
    return plane.reshape(-1, CELL, plane.shape[1]).mean(axis=1).reshape(-1, CELL).mean(axis=1)


def _planar_flow(places: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """The flow [C, 2] nearest to `flow` that a turn of the camera, or a flat scene, could give."""
    affine = np.column_stack([places, np.ones(len(places))])
    basis = np.concatenate([np.kron(np.eye(2), affine[:, None]), places[:, :, None] * places[:, None]], axis=2)
    return basis @ np.linalg.lstsq(basis.reshape(-1, 8), flow.ravel(), rcond=1e-4)[0]
