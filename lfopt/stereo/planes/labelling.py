"""Which plane each pixel of a view shows, if any: a Markov random field on a coarse lattice of nodes.

Label 0 is the depth that the map has, measured or interpolated, and the others are planes. A plane is cheap where it is
the first solid one along the ray, fits what was measured, and looks alike from the other views. Labels change freely
where their surfaces meet in a crease, and elsewhere only along an edge in the picture. Costs are negative logarithms
of likelihoods, roughly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lfopt.jit import kernel
from lfopt.stereo.consistency import SEEN_THROUGH
from lfopt.stereo.packed_maps import (
    EMPTY,
    INTERPOLATED,
    MEASURED,
    TOLERANCE,
    DepthMap,
    DepthMaps,
    locate,
    point_on_ray,
    surface_at,
)
from lfopt.stereo.planes.extents import Extents, solidity_at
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
def _plane_costs(
    extents: Extents, planes: np.ndarray, eye: np.ndarray, rays: np.ndarray, depths: np.ndarray, measured: np.ndarray,
    deviations: np.ndarray, costs: np.ndarray,
) -> None:  # fmt: skip
    """`costs` [N, P] of the `planes` with these inverse `depths`. A node's `measured` one is 0 if it has none."""
    solid = np.empty(len(planes), f32)
    for node in range(len(rays)):
        for label in range(len(planes)):
            solid[label], costs[node, label] = 0, IMPOSSIBLE
            if depths[node, label] > 0:
                far = 1 / depths[node, label]
                point = eye[0] + far * rays[node, 0], eye[1] + far * rays[node, 1], eye[2] + far * rays[node, 2]
                solid[label] = solidity_at(extents, planes[label], point)
                misfit = ((measured[node] - depths[node, label]) / deviations[node]) ** 2 / 4 * (measured[node] > 0)
                costs[node, label] = min(misfit, OUTLIER) - OPEN * np.log(solid[label] + f32(LEAST_SOLID))
        for label in range(0 if measured[node] > 0 else len(planes)):
            most, behind = f32(0), depths[node, label] + SEEN_THROUGH * deviations[node]
            for other in range(len(planes)):
                most = max(most, solid[other] * (depths[node, other] > behind))
            if most > HIDES:
                costs[node, label] -= HIDDEN * np.log(1 + LEAST_SOLID - most * most)


@kernel
def _look_up(
    table: np.ndarray, cells: np.ndarray, kinds: np.ndarray, greys: np.ndarray, view: int, others: np.ndarray,
    rays: np.ndarray, depths: np.ndarray, found: np.ndarray,
) -> None:  # fmt: skip
    """The grey [N, S] that each other view shows at each point, or why it shows none."""
    for i in range(len(rays)):
        point = point_on_ray(table, view, rays[i, 0], rays[i, 1], max(depths[i], 1e-20))
        for slot in range(len(others)):
            cell, u, v, inverse_depth = locate(table, others[slot], point)
            found[i, slot] = OUTSIDE if cell < 0 else OCCLUDED
            if cell >= 0:
                lead = (inverse_depth - surface_at(cells, cell, u, v)) / cells[cell, TOLERANCE]
                if kinds[cell] == EMPTY or (kinds[cell] == MEASURED and lead > SEEN_THROUGH):
                    found[i, slot] = SEEN_BEHIND
                elif greys[cell] and (kinds[cell] != MEASURED or lead > -SEEN_THROUGH):
                    found[i, slot] = greys[cell]


class Labeller:
    """Labels the `nodes` of one view, whose holes are interpolated. They have the `greys` [H, W]."""

    def __init__(
        self, maps: DepthMaps, view: int, others: Sequence[int], nodes: DepthMap, greys: np.ndarray, layout: Layout
    ) -> None:
        self._maps, self._view, self._others = maps, view, np.array(others, np.int64)
        self._nodes, self._greys, self._layout, self._local = nodes, greys, layout, layout.in_view(nodes)
        self._rays = np.stack(np.broadcast_arrays(*nodes.rays(), f32(1)), -1).reshape(-1, 3)
        self._own, self._measured = nodes.inverse_depth().ravel(), nodes.kind.ravel() == MEASURED
        self._ground = self._rays @ self._local[layout.ground] * (layout.ground >= 0) * (1 - SUNK)
        self._slopes = np.hypot(*np.gradient(greys))
        texture = ndimage.median_filter(self._slopes, 5).ravel() * (self._own > 0)
        own_costs = np.where(self._measured, OWN_MEASURED, np.interp(texture, (PLAIN, BUSY), (OWN_PLAIN, OWN_BUSY)))
        self._own_costs = own_costs + BURIED * (self._own < self._ground) * ~self._measured

    def labels(self) -> np.ndarray:
        """The index of the plane that each node shows, or -1."""
        shape, planes = self._nodes.kind.shape, self._likeliest_planes()
        if not len(planes):
            return np.full(shape, -1)
        depths, costs = self._prior(np.s_[:], planes)
        depths, costs = np.column_stack([self._own, depths]), np.column_stack([self._own_costs, costs])
        self._add_colours(depths, costs)
        hidden = self._nodes.kind.ravel() < INTERPOLATED
        costs[hidden] *= costs[hidden] >= IMPOSSIBLE
        by_node = costs.reshape(*shape, -1), depths.reshape(*shape, -1)
        return np.append(-1, planes)[best_labels(*by_node, self._gaps(planes, depths, costs), self._links())]

    def _prior(self, some: slice, planes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse depths and the costs [N, P] of the planes at some nodes, by this view alone."""
        layout, camera, rays = self._layout, self._nodes.camera, self._rays[some]
        depths, costs = rays @ self._local[planes].T, np.empty((len(rays), len(planes)), f32)
        eye, measured = camera.centre - layout.origin, self._own[some] * self._measured[some]
        deviations = layout.noise * self._nodes.tolerance.ravel()[some]
        _plane_costs(layout.extents, planes, eye, rays @ camera.R, depths, measured, deviations, costs)
        costs += RARE * np.log(layout.extents.support.max() / layout.extents.support[planes])
        return depths, costs + f32(BURIED) * (depths < self._ground[some, None])

    def _likeliest_planes(self) -> np.ndarray:
        """Greedily, those that lower the costs most."""
        sample, facing = np.s_[::SAMPLED], np.flatnonzero(self._local.any(1))
        gains = (self._own_costs[sample, None].astype(f32) - self._prior(sample, facing)[1]).clip(0)
        left, in_all, chosen = gains, SECOND_BEST * gains.sum(0), []
        for _ in range(min(LABELS - 1, len(facing))):
            scores = left.sum(0) + in_all
            best = int(scores.argmax())
            if scores[best] < 1:
                break
            chosen.append(best)
            left, in_all[best] = (left - left[:, best, None]).clip(0), 0
        return facing[chosen]

    def _seen_by_others(self, nodes: np.ndarray, depths: np.ndarray) -> np.ndarray:
        maps, found = self._maps, np.empty((len(nodes), len(self._others)), f32)
        sights = self._view, self._others, self._rays[nodes], depths
        _look_up(maps.table, maps.cells, maps.kinds, self._layout.greys, *sights, found)
        return found

    def _add_colours(self, depths: np.ndarray, costs: np.ndarray) -> None:
        """Charges unmeasured nodes for the greys that other views show at each label, with their exposure undone."""
        if not len(self._others):
            return
        greys, sample = self._greys.ravel().clip(1), np.arange(0, len(costs), SAMPLED)
        likeliest = np.where(self._measured[sample], 0, costs[sample].argmin(1))
        ratios = (self._seen_by_others(sample, depths[sample, likeliest]) / greys[sample, None]).T
        gains = np.array([np.median(each[each > 0]) if (each > 0).any() else 1 for each in ratios], f32)
        guessed = self._nodes.kind.reshape(-1, 1) == INTERPOLATED
        nodes, labels = np.nonzero(guessed & (costs < costs.min(1, keepdims=True) + HOPELESS) & (depths > 0))
        theirs = self._seen_by_others(nodes, depths[nodes, labels])
        allowed = GREY_LEVELS + SLIP * self._slopes.ravel()[nodes, None]
        misfits = np.minimum(np.abs(theirs / gains - greys[nodes, None]) / allowed, 1)
        misfits = np.where(theirs > 0, misfits, np.where(theirs == SEEN_BEHIND, f32(CONTRADICTED), f32(UNSEEN)))
        costs += guessed * COLOUR * UNSEEN
        weights = np.where(theirs == OUTSIDE, f32(OUTSIDE_WEIGHT), f32(1))
        costs[nodes, labels] += COLOUR * ((weights * misfits).sum(1) / weights.sum(1) - UNSEEN)

    def _gaps(self, planes: np.ndarray, depths: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """By how much the inverse depths of two labels must differ for them not to meet, [L, L]."""
        typical = np.median(np.take_along_axis(depths, costs.argmin(1)[:, None], 1)).clip(1e-20)
        slopes = self._local[planes, :2] / self._nodes.camera.focal
        gaps = np.full((len(planes) + 1,) * 2, OWN_STEP * typical)
        gaps[1:, 1:] = STEP * typical + CREASE_NODES * np.linalg.norm(slopes - slopes[:, None], axis=2)
        return gaps

    def _links(self) -> np.ndarray:
        colours, links = self._nodes.rgba[..., :3].astype(f32), np.zeros((2, *self._nodes.kind.shape), f32)
        across, down = (np.abs(np.diff(colours, axis=axis)).max(2) for axis in (1, 0))
        links[0, :, :-1], links[1, :-1] = LEAST_LINK + np.exp(-across / EDGE), LEAST_LINK + np.exp(-down / EDGE)
        return links
