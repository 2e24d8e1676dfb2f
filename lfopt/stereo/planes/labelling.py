"""Which plane each pixel of a view shows, if any: a Markov random field on a coarse lattice of nodes.

Label 0 is the depth that the map has, measured or interpolated, and the others are planes. A plane is cheap where it is
the first solid one along the ray, fits what was measured, and looks alike from the other views. Labels change freely
where their surfaces meet in a crease, and elsewhere only along an edge in the picture. Costs are negative logarithms
of likelihoods, roughly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from lfopt.jit import kernel
from lfopt.stereo.consistency import SEEN_THROUGH
from lfopt.stereo.filters import colour_steps
from lfopt.stereo.packed_maps import (
    EMPTY,
    INTERPOLATED,
    MEASURED,
    TOLERANCE,
    DepthMap,
    DepthMaps,
    locate,
    surface_at,
)
from lfopt.stereo.planes.extents import SIDE, Extents, cell_at
from lfopt.stereo.planes.propagation import LABELS, best_labels

f32 = np.float32

OWN_MEASURED = 2.2  # the cost of keeping a measured depth; a large solid plane beats it within three deviations
# That of an interpolated one. It loses to any plane that is not mostly open, unless the picture is busy, as leaves are.
OWN_PLAIN, OWN_BUSY = 2.4, 1.0
PLAIN, BUSY = 2.0, 8.0  # grey levels from node to node, in the median of 5 × 5
OUTLIER = 3.5  # the most that a plane costs for missing a measured depth
OPEN, LEAST_SOLID = 0.6, 0.02  # the weight of −log(solidity), and the solidity of a plane that all lines pass through
HIDDEN, HIDES = 0.25, 0.3  # the weight of lying behind a solid plane, and the solidity from which one counts
RARE = 0.1  # the weight of the logarithm of how much less support a plane has than the largest
BURIED, SUNK = 3.0, 0.1  # for what lies under the ground by more than this share of its depth
IMPOSSIBLE = 100.0  # for a plane that a ray does not meet
COLOUR = 5.0  # the cost of a point that has another grey in every view
UNSEEN, CONTRADICTED = 0.5, 1.5  # as shares of that: if views do not see the point, and if they see through it
GREY_LEVELS, SLIP = 6.0, 1.5  # a grey counts in full if it differs by this, and by the gradient over so many nodes
OUTSIDE_WEIGHT = 0.2  # of a view that does not have the point in its picture, which would else count against all near
HOPELESS = 3.5  # a label that costs this much more than a node's best is not looked up in the other views
EDGE, LEAST_LINK = 6.0, 0.05  # grey levels between nodes that weaken their link to 1/e, and what is left of any link
CREASE_NODES = 3.0  # planes that cross within so many nodes still meet, more or less
STEP, OWN_STEP = 0.01, 0.12  # of the depth: what parts parallel planes, and what parts a plane from the map's own
SAMPLED = 7  # every so many nodes choose the view's planes
SECOND_BEST = 0.2  # what a plane gains in that choice where it beats only the map's own depth, so that rivals get in
OUTSIDE, OCCLUDED, SEEN_BEHIND = -1.0, -2.0, -3.0  # in place of a grey


class Layout(NamedTuple):
    """A scene's `planes`, as from `find_planes`, and their `extents`; both are relative to `origin`.

    `ground` is the index of the ground, or -1. `noise` is that of the `Samples`, and `greys` [N] are
    those of all cells, blurred, with 0 for no colour.
    """

    origin: np.ndarray
    planes: np.ndarray
    extents: Extents
    ground: int
    noise: float
    greys: np.ndarray

    def in_view(self, depth_map: DepthMap) -> np.ndarray:
        """The planes as a map holds them, [P, 3]; zeros for those that face away."""
        camera, normals = depth_map.camera, self.planes[:, :3]
        heights = self.planes[:, 3] - normals @ (camera.centre - self.origin)
        return (normals @ camera.R.T / np.where(heights < 0, heights, np.inf)[:, None]).astype(f32)


@kernel
def _meet_planes(
    solidity: np.ndarray, starts: np.ndarray, headings: np.ndarray, depths: np.ndarray, margins: np.ndarray,
    cells: np.ndarray, solid: np.ndarray, covered: np.ndarray,
) -> None:  # fmt: skip
    """How `solid` [P, N] each plane is at each node, and the most solid one that lies over a margin before it.

    The nodes' rays meet the planes at inverse `depths` [P, N]. In their charts, they run from `starts` [P, 2] along
    `headings` [P, 2, N].
    """
    for label in range(len(depths)):
        across, along = starts[label, 0], starts[label, 1]
        for node in range(len(cells)):
            far = f32(1) / max(depths[label, node], f32(1e-20))
            cells[node] = cell_at(across + far * headings[label, 0, node], along + far * headings[label, 1, node])
        for node in range(len(cells)):
            solid[label, node] = solidity[label, cells[node]] * f32(depths[label, node] > 0)
    for label in range(len(depths)):
        for other in range(len(depths)):
            for node in range(len(cells)):
                is_before = depths[other, node] > depths[label, node] + margins[node]
                covered[label, node] = max(covered[label, node], solid[other, node] * f32(is_before))


@kernel
def _look_up(
    table: np.ndarray, cells: np.ndarray, kinds: np.ndarray, greys: np.ndarray, others: np.ndarray, points: np.ndarray,
    found: np.ndarray,
) -> None:  # fmt: skip
    """The grey [S, N] that each other view shows at each of the `points` [3, N], or why it shows none."""
    for slot in range(len(others)):
        for i in range(points.shape[1]):
            cell, u, v, inverse_depth = locate(table, others[slot], (points[0, i], points[1, i], points[2, i]))
            grey = f32(OUTSIDE)
            if cell >= 0:
                grey, lead = greys[cell], 0.0
                if kinds[cell] == MEASURED:
                    lead = (inverse_depth - surface_at(cells, cell, u, v)) / cells[cell, TOLERANCE]
                if kinds[cell] == EMPTY or lead > SEEN_THROUGH:
                    grey = f32(SEEN_BEHIND)
                elif grey == 0 or lead <= -SEEN_THROUGH:
                    grey = f32(OCCLUDED)
            found[slot, i] = grey


class Labeller:
    """Labels the `nodes` of one view, whose holes are interpolated. They have the `greys` [H, W].

    Tables of labels and nodes are [L, N], so that NumPy works along their long side.
    """

    def __init__(
        self, maps: DepthMaps, others: Sequence[int], nodes: DepthMap, greys: np.ndarray, layout: Layout
    ) -> None:
        self._maps, self._others = maps, np.array(others, np.int64)
        self._nodes, self._greys, self._layout, self._local = nodes, greys, layout, layout.in_view(nodes)
        self._rays = np.stack(np.broadcast_arrays(*nodes.rays(), f32(1))).reshape(3, -1)
        self._own, self._measured = nodes.inverse_depth().ravel(), nodes.kind.ravel() == MEASURED
        self._ground = self._local[layout.ground] @ self._rays * (layout.ground >= 0) * (1 - SUNK)
        self._slopes = np.hypot(*np.gradient(greys))
        windows = sliding_window_view(np.pad(self._slopes, 2, "symmetric"), (5, 5)).reshape(-1, 25)
        texture = np.sort(windows)[:, 12] * (self._own > 0)
        own_costs = np.where(self._measured, OWN_MEASURED, np.interp(texture, (PLAIN, BUSY), (OWN_PLAIN, OWN_BUSY)))
        self._own_costs = (own_costs + BURIED * (self._own < self._ground) * ~self._measured).astype(f32)

    def labels(self) -> np.ndarray:
        """The index of the plane that each node shows, or -1."""
        shape, planes = self._nodes.kind.shape, self._likeliest_planes()
        if not len(planes):
            return np.full(shape, -1)
        depths, costs = self._prior(np.s_[:], planes)
        depths, costs = np.vstack([self._own, depths]), np.vstack([self._own_costs, costs])
        self._add_colours(depths, costs)
        costs *= (self._nodes.kind.ravel() >= INTERPOLATED) | (costs >= IMPOSSIBLE)
        by_node = costs.T.reshape(*shape, -1), depths.T.reshape(*shape, -1)
        return np.append(-1, planes)[best_labels(*by_node, self._gaps(planes, depths, costs), self._links())]

    def _prior(self, some: slice, planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse depths and the costs [P, N] of the planes at some nodes, by this view alone."""
        layout, camera, rays = self._layout, self._nodes.camera, np.ascontiguousarray(self._rays[:, some])
        (charts, solidity, support), is_measured = layout.extents, self._measured[some]
        depths, deviations = self._local[planes] @ rays, layout.noise * self._nodes.tolerance.ravel()[some]
        starts = (charts[planes] @ [*(camera.centre - layout.origin), -1]).astype(f32)
        headings = (charts[planes, :, :3] @ camera.R.T).astype(f32) @ rays
        maps, cells = solidity[planes].reshape(len(planes), SIDE**2), np.empty(len(deviations), np.uint32)
        solid, covered = np.zeros((2, *depths.shape), f32)
        _meet_planes(maps, starts, headings, depths, SEEN_THROUGH * deviations, cells, solid, covered)
        misfits = np.square((self._own[some] - depths) / np.where(is_measured, 2 * deviations, np.inf))
        costs = np.where(depths > 0, np.minimum(misfits, OUTLIER) - OPEN * np.log(solid + LEAST_SOLID), IMPOSSIBLE)
        costs -= HIDDEN * np.log(1 + LEAST_SOLID - covered * covered) * ((covered > HIDES) & ~is_measured)
        costs += (RARE * np.log(support.max() / support[planes, None])).astype(f32)
        return depths, costs + f32(BURIED) * (depths < self._ground[some])

    def _likeliest_planes(self) -> np.ndarray:
        """Greedily, those that lower the costs most."""
        sample, facing = np.s_[::SAMPLED], np.flatnonzero(self._local.any(1))
        gains = np.maximum(self._own_costs[sample] - self._prior(sample, facing)[1], 0)
        left, in_all, chosen = gains, SECOND_BEST * gains.sum(1), []
        for _ in range(min(LABELS - 1, len(facing))):
            scores = left.sum(1) + in_all
            best = int(scores.argmax())
            if scores[best] < 1:
                break
            chosen.append(best)
            left, in_all[best] = np.maximum(left - left[best], 0), 0
        return facing[chosen]

    def _seen_by_others(self, nodes: np.ndarray, depths: np.ndarray) -> np.ndarray:
        maps, camera, found = self._maps, self._nodes.camera, np.empty((len(self._others), len(nodes)), f32)
        points = camera.R.T @ self._rays.take(nodes, 1) / np.maximum(depths, 1e-20) + camera.centre[:, None]
        _look_up(maps.table, maps.cells, maps.kinds, self._layout.greys, self._others, points, found)
        return found

    def _add_colours(self, depths: np.ndarray, costs: np.ndarray) -> None:
        """Charges unmeasured nodes for the greys that other views show at each label, with their exposure undone."""
        if not len(self._others):
            return
        greys, sample = self._greys.ravel().clip(1), np.arange(0, costs.shape[1], SAMPLED)
        likeliest = np.where(self._measured[sample], 0, costs[:, sample].argmin(0))
        ratios = np.sort(self._seen_by_others(sample, depths[likeliest, sample]) / greys[sample])
        # The median of the positive ratios, which come last.
        medians = ratios[np.arange(len(ratios)), len(sample) - 1 - (ratios > 0).sum(1) // 2]
        gains, guessed = np.where(medians > 0, medians, 1), self._nodes.kind.ravel() == INTERPOLATED
        labels, nodes = np.nonzero(guessed & (costs < costs.min(0) + HOPELESS) & (depths > 0))
        theirs = self._seen_by_others(nodes, depths[labels, nodes])
        allowed = GREY_LEVELS + SLIP * self._slopes.take(nodes)
        misfits = np.minimum(np.abs(theirs / gains[:, None] - greys[nodes]) / allowed, 1)
        excess = (theirs > 0) * (misfits - UNSEEN) + (theirs == SEEN_BEHIND) * f32(CONTRADICTED - UNSEEN)
        weights = len(theirs) - (1 - OUTSIDE_WEIGHT) * (theirs == OUTSIDE).sum(0, dtype=f32)
        costs += guessed * f32(COLOUR * UNSEEN)
        costs[labels, nodes] += COLOUR * excess.sum(0) / weights

    def _gaps(self, planes: np.ndarray, depths: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """By how much the inverse depths of two labels must differ for them not to meet, [L, L]."""
        typical = np.median(np.take_along_axis(depths, costs.argmin(0)[None], 0)).clip(1e-20)
        slopes = self._local[planes, :2] / self._nodes.camera.focal
        gaps = np.full((len(planes) + 1,) * 2, OWN_STEP * typical)
        gaps[1:, 1:] = STEP * typical + CREASE_NODES * np.linalg.norm(slopes - slopes[:, None], axis=2)
        return gaps

    def _links(self) -> np.ndarray:
        links, steps = np.zeros((2, *self._nodes.kind.shape), f32), colour_steps(self._nodes.rgba)
        links[0, :, :-1], links[1, :-1] = (LEAST_LINK + np.exp(step / f32(-EDGE)) for step in steps)
        return links
