"""The three orthogonal directions that a built scene's straight edges follow (Coughlan and Yuille 1999).

An edge in a picture spans a plane with its camera's centre, and that plane holds the edge's direction in space. So the
directions follow from the cameras' rotations alone, with no depth.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from lfopt.stereo.filters import blurred, blurred_gradient, window_minima
from lfopt.stereo.posed_image import PosedImage
from lfopt.threads import thread_map

VIEWS, EDGES = 24, 6000  # that are looked at; the search's time grows with the edges
GRADIENT_SCALE, EDGE_SCALE = 1.0, 2.5  # pixels, over which a gradient is taken and its orientation averaged
STRAIGHT = 0.9  # the coherence of the structure tensor from which a pixel lies on one straight edge
LEAST_GRADIENT = 0.5  # grey levels a pixel; a white wall meets a white ceiling in little more
TRIALS = 1500  # first directions, each along two random edges
BATCH = 32  # directions that are rated together, few enough to stay in the cache
ROUGH, EXACT = 0.04, 0.02  # radians within which an edge follows a direction, in the search and at the end
REFINEMENTS = 8  # Gauss-Newton steps
LEAST_EXCESS = 2.0  # times as many edges must follow the frame as follow a frame that is turned at random


def _edge_planes(image: PosedImage, count: int) -> np.ndarray:
    """Unit normals [N, 3] of the planes that straight edges span with the camera's centre, in the world."""
    red, green, blue, alpha = image.rgba.transpose(2, 0, 1)
    down, across = blurred_gradient((red.astype(np.float32) + green + blue) / 3, GRADIENT_SCALE)
    xx, yy, xy = (blurred(each, EDGE_SCALE) for each in (across**2, down**2, across * down))
    chosen = (xx - yy) ** 2 + 4 * xy**2 > (STRAIGHT * (xx + yy)) ** 2
    chosen &= across**2 + down**2 > np.maximum(xx + yy, LEAST_GRADIENT**2)
    chosen &= window_minima(np.pad(alpha > 127, 1), 2 * round(2 * EDGE_SCALE) + 1)[1:-1, 1:-1]
    places = np.flatnonzero(chosen)
    places = places[np.linspace(0, len(places) - 1, min(count, len(places))).astype(int)]
    rows, columns = np.divmod(places, chosen.shape[1])
    angles = np.arctan2(2 * xy[rows, columns], (xx - yy)[rows, columns]) / 2
    a, b = np.cos(angles), np.sin(angles)
    normals = np.column_stack([a, b, -a * (columns + 0.5) - b * (rows + 0.5)]) @ image.camera.K @ image.camera.R
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _following(edges: np.ndarray, directions: np.ndarray, within: float) -> np.ndarray:
    """How well each edge follows each direction, [N, D], from 1 down to 0."""
    return (1 - np.square(edges @ directions.T.astype(edges.dtype) / within)).clip(0)


def _peaks(edges: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The edges that follow each direction, beyond those that pass near it by chance."""

    def peaks(some: np.ndarray) -> np.ndarray:
        """The sums of `_following` within one and four times `ROUGH`, made in place."""
        misses = some @ edges.T
        far = np.minimum(np.square(misses, out=misses), 16, out=misses).sum(1) / 16
        return len(edges) - np.minimum(misses, 1, out=misses).sum(1) - (len(edges) - far) / 4

    scaled = (directions / ROUGH).astype(edges.dtype)
    return np.concatenate(thread_map(peaks, np.split(scaled, range(BATCH, len(scaled), BATCH))))


def _refined(edges: np.ndarray, frame: np.ndarray) -> np.ndarray:
    for within in np.geomspace(ROUGH, EXACT, REFINEMENTS):
        fits = _following(edges, frame, within)
        directions, weights = frame[fits.argmax(1)], fits.max(1) ** 2
        slopes, residuals = np.cross(directions, edges), np.einsum("nx,nx->n", edges, directions)
        turn = np.linalg.solve(slopes.T * weights @ slopes + 1e-6 * np.eye(3), -slopes.T @ (weights * residuals))
        frame = Rotation.from_rotvec(turn).apply(frame)
    return frame


def manhattan_frame(images: Sequence[PosedImage]) -> np.ndarray:
    """The directions as rows [3, 3], or none [0, 3] if the edges follow no such frame."""
    shown = images[:: len(images) // VIEWS + 1]
    edges = np.concatenate(thread_map(lambda image: _edge_planes(image, EDGES // len(shown)), shown)).astype(np.float32)
    if len(edges) < EDGES / 20:
        return np.zeros((0, 3))
    rng = np.random.default_rng(0)
    trials = np.cross(*edges[rng.integers(len(edges), size=(2, TRIALS))]).astype(float)
    trials = trials[trials.any(1)] / np.linalg.norm(trials[trials.any(1)], axis=1, keepdims=True)
    if not len(trials):
        return np.zeros((0, 3))
    first = trials[_peaks(edges, trials).argmax()]
    others = edges[np.abs(edges @ first) > ROUGH]
    if not len(others):
        return np.zeros((0, 3))
    seconds = np.cross(first, others[:: len(others) // (TRIALS // 5) + 1])
    seconds /= np.linalg.norm(seconds, axis=1, keepdims=True) + 1e-30
    second = seconds[(_peaks(others, seconds) + _peaks(others, np.cross(first, seconds))).argmax()]
    frame = _refined(edges, np.array([first, second, np.cross(first, second)]))
    turned = Rotation.from_rotvec(rng.normal(size=(16, 3))).as_matrix()
    by_chance = np.mean([_following(edges, frame @ turn, EXACT).max(1).sum() for turn in turned])
    is_followed = _following(edges, frame, EXACT).max(1).sum() > LEAST_EXCESS * by_chance
    return frame if is_followed else np.zeros((0, 3))
