"""Which views take part, and which each is compared with."""

from collections.abc import Sequence

import numpy as np

from lfopt.scene import Camera

IDEAL_ANGLE = np.radians(5)  # between the rays to a point: enough parallax, and still a like appearance
ANGLE_SPREAD = 0.8  # in natural logarithms
NEAREST, MOST_CANDIDATES = 32, 96
COVERED = 0.35  # of a point's worth, which a perfect source takes away
SAME_SIDE = 0.4  # of a view's worth, which a source in the same direction takes away
LEAST_SHARED = 0.3  # of the points
TWIN_ANGLE = np.radians(0.5)  # a nearer view looks the same through any surface
COINCIDENT = 1e-3  # of the median distance between the cameras


def farthest_views(cameras: Sequence[Camera], chosen: Sequence[int], count: int) -> list[int]:
    """Farthest-point sampling: the indices `chosen`, then each time the camera farthest from all, up to `count`."""
    centres = np.array([camera.centre for camera in cameras])
    chosen = list(chosen)
    distances = np.linalg.norm(centres[:, None] - centres[chosen], axis=2).min(1)
    while len(chosen) < min(count, len(cameras)):
        distances[chosen] = -1
        chosen.append(int(np.argmax(np.round(distances / (distances.max() or 1), 6))))
        distances = np.minimum(distances, np.linalg.norm(centres - centres[chosen[-1]], axis=1))
    return chosen


class SourceChooser:
    """Chooses each view's sources among a fixed set of cameras."""

    def __init__(self, cameras: Sequence[Camera]) -> None:
        self._centres = np.array([camera.centre for camera in cameras])
        self._axes = np.array([camera.forward for camera in cameras])
        self._focals = np.array([camera.focal for camera in cameras])
        # Into image coordinates that run from 0 to 1.
        self._warps = np.array([c.K @ c.R / [[c.width], [c.height], [1]] for c in cameras])

    def by_distance(self, view: int) -> np.ndarray:
        """The other views from the nearest on, those that face another way later. None stands where `view` does."""
        distances = np.linalg.norm(self._centres - self._centres[view], axis=1)
        typical = np.median(distances[distances > 0]) if distances.any() else 1.0
        turns = np.arccos((self._axes @ self._axes[view]).clip(-1, 1))
        order = np.argsort(np.round(distances / typical + turns**2, 6), kind="stable")
        return order[distances[order] > COINCIDENT * typical]

    def before_any_depth(self, view: int, count: int) -> list[int]:
        """Ever farther views, so that some suit the scene whether the nearest are twins or far apart."""
        order = self.by_distance(view)
        ranks = np.maximum(np.arange(count), np.geomspace(1, max(len(order) / 8, 1), count).astype(int) - 1)
        return order[ranks[ranks < len(order)]].tolist()

    def by_shared_points(self, view: int, points: np.ndarray, count: int, nearest: int = 0) -> list[int]:
        """The views that best triangulate the `points` [N, 3] that `view` sees (after Goesele et al. 2007), best first.

        Each choice makes the points that it covers, and the side that it stands on, worth less. The list begins with
        the `nearest` views that share enough, which alone match what is thin or very close.
        """
        order = self._candidates(view)
        inside, angles, zooms = self._sights(view, order, points)
        misfit = np.log(angles.clip(1e-9) / IDEAL_ANGLE) / ANGLE_SPREAD
        worth = (
            (inside + 0.001) / (1 + misfit**2) ** 2 / (1 + (2 * np.log(zooms)) ** 2) * (np.cos(angles).clip(0) + 0.01)
        )
        sides = self._centres[order] - self._centres[view]
        sides /= np.linalg.norm(sides, axis=1, keepdims=True)
        first = np.flatnonzero((inside.mean(1) > LEAST_SHARED) & (angles.mean(1) > TWIN_ANGLE))[:nearest]
        chosen: list[int] = []
        wanting, fresh = np.ones(len(points)), np.ones(len(order))
        while len(chosen) < min(count, len(order)):
            scores = worth @ wanting * fresh
            scores[chosen] = -1
            best = int(np.argmax(np.round(scores / (scores.max() or 1), 6)))
            chosen.append(int(first[len(chosen)]) if len(chosen) < len(first) else best)
            wanting *= 1 - COVERED * np.sqrt(worth[chosen[-1]] / worth.max(0))
            fresh *= 1 - SAME_SIDE * (sides @ sides[chosen[-1]]).clip(0) ** 2
        return order[chosen].tolist()

    def _candidates(self, view: int) -> np.ndarray:
        order = self.by_distance(view)
        return np.concatenate([order[:NEAREST], order[NEAREST :: len(order) // (MOST_CANDIDATES - NEAREST) + 1]])

    def _sights(self, view: int, others: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each other view and point: whether it is in the picture, the rays' angle and the ratio of scales."""
        ours, theirs = points - self._centres[view], points - self._centres[others, None]
        x, y, z = np.moveaxis(theirs @ self._warps[others].swapaxes(1, 2), -1, 0)
        our_reach, their_reach = np.linalg.norm(ours, axis=-1), np.sqrt(np.einsum("snx,snx->sn", theirs, theirs))
        angles = np.arccos((np.einsum("nx,snx->sn", ours, theirs) / (our_reach * their_reach)).clip(-1, 1))
        zooms = our_reach / their_reach * self._focals[others, None] / self._focals[view]
        return (z > 0) & (x > 0) & (y > 0) & (x < z) & (y < z), angles, zooms
