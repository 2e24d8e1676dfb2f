"""Which views take part, and which each is compared with."""

from collections.abc import Sequence

import numpy as np

from lfopt.scene import Camera

IDEAL_ANGLE = np.radians(5)  # between the rays to a point: enough parallax, and still a like appearance
ANGLE_SPREAD = 0.8  # in natural logarithms; a view whose angle is this far off the ideal is worth a quarter
NEAREST, MOST_CANDIDATES = 32, 96  # views that are rated: the nearest, and to save time a sample of the rest
COVERED = 0.35  # of a point's worth, which a perfect source takes away, so that the next covers other points
SAME_SIDE = 0.4  # of a view's worth, which a source in the same direction takes away, against shared occlusions
LEAST_SHARED = 0.3  # of the points, which a view must see to be taken for its nearness alone
TWIN_ANGLE = np.radians(0.5)  # a view at a smaller angle looks the same through any surface
COINCIDENT = 1e-3  # of the median distance between the cameras; a nearer one stands in the same place
# For choosing by baseline, where a view costs the logarithm of its distance over the wanted one.
TOO_NEAR = 0.02  # of the distance to the farthest of the nearest views; a nearer one shows no parallax
TURN_COST = 2.0  # for each radian between the optical axes, since a view that faces away overlaps less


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
        distances, turns = self._separations(view)
        typical = np.median(distances[distances > 0]) if distances.any() else 1.0
        order = np.argsort(np.round(distances / typical + turns**2, 6), kind="stable")
        return order[distances[order] > COINCIDENT * typical]

    def before_any_depth(self, view: int, count: int) -> list[int]:
        """Ever farther views, so that some have a useful baseline however densely the scene was captured."""
        order = self.by_distance(view)
        ranks = np.maximum(np.arange(count), np.geomspace(1, max(len(order) / 8, 1), count).astype(int) - 1)
        return order[ranks[ranks < len(order)]].tolist()

    def by_baseline(self, view: int, baseline: float | None, count: int) -> list[int]:
        """Views about `baseline` away, or else the nearest, that face the same way and lie in several directions."""
        distances, turns = self._separations(view)
        apart = np.flatnonzero(distances > TOO_NEAR * np.sort(distances)[min(count, len(distances) - 1)])
        sides, distances = self._sides(view, apart), distances[apart]
        cost = np.abs(np.log(distances / (baseline or distances.min(initial=np.inf)))) + TURN_COST * turns[apart]
        chosen: list[int] = []
        while len(chosen) < min(count, len(apart)):
            chosen.append(int(np.argmin(np.round(cost, 5))))
            cost += (sides @ sides[chosen[-1]] / len(chosen)) ** 2
            cost[chosen] = np.inf
        return apart[chosen].tolist()

    def by_shared_points(self, view: int, points: np.ndarray, count: int, nearest: int = 0) -> list[int]:
        """The views that best triangulate the `points` [N, 3] that `view` sees (after Goesele et al. 2007), best first.

        Each choice makes the points that it covers, and the side that it stands on, worth less. The list begins with
        the `nearest` views that share enough, which alone match what is thin or very close.
        """
        order = self._candidates(view)
        inside, angles, zooms = self.sights(view, order, points)
        misfit = np.log(angles.clip(1e-9) / IDEAL_ANGLE) / ANGLE_SPREAD
        worth = (inside + 0.001) / (1 + misfit**2) ** 2 / (1 + (2 * np.log(zooms)) ** 2)
        worth *= np.cos(angles).clip(0) + 0.01
        sides = self._sides(view, order)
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

    def _separations(self, view: int) -> tuple[np.ndarray, np.ndarray]:
        """Every camera's distance from `view`, and the angle between their optical axes."""
        distances = np.linalg.norm(self._centres - self._centres[view], axis=1)
        return distances, np.arccos((self._axes @ self._axes[view]).clip(-1, 1))

    def _sides(self, view: int, others: np.ndarray) -> np.ndarray:
        offsets = self._centres[others] - self._centres[view]
        return offsets / np.linalg.norm(offsets, axis=1, keepdims=True)

    def _candidates(self, view: int) -> np.ndarray:
        order = self.by_distance(view)
        return np.concatenate([order[:NEAREST], order[NEAREST :: len(order) // (MOST_CANDIDATES - NEAREST) + 1]])

    def sights(self, view: int, others: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each other view and point: whether it is in the picture, the rays' angle and the ratio of scales."""
        ours, theirs = points - self._centres[view], points - self._centres[others, None]
        x, y, z = np.moveaxis(theirs @ self._warps[others].swapaxes(1, 2), -1, 0)
        our_reach, their_reach = np.linalg.norm(ours, axis=-1), np.sqrt(np.einsum("snx,snx->sn", theirs, theirs))
        angles = np.arccos((np.einsum("nx,snx->sn", ours, theirs) / (our_reach * their_reach)).clip(-1, 1))
        zooms = our_reach / their_reach * self._focals[others, None] / self._focals[view]
        return (z > 0) & (x > 0) & (y > 0) & (x < z) & (y < z), angles, zooms
