"""Delaunay tetrahedra, by Bowyer and Watson's insertion in Amenta et al.'s biased random order.

Qhull gives the same tetrahedra in several times the time and memory. Threads insert points side by side as in Marot,
Pellerin and Remacle (2019): each has a run of the points, and may change only the cells that have three corners in it.
"""

from itertools import pairwise

import numpy as np

from lfopt.jit import exact_kernel, inlined, subroutine
from lfopt.meshing.topology import grouped
from lfopt.scene.tetrahedra import FACET_CORNERS, OUTSIDE, Tetrahedra
from lfopt.threads import thread_map, thread_rows
from lfopt.vectors import Vector, cross, dot, minus, row

ENCLOSURE = 30.0  # the size of the outermost tetrahedron, against that of the points
LARGEST_CAVITY = 4096  # facets; sizes the buffers, and a point that needs more is left out
_EDGE_SLOTS = 4 * LARGEST_CAVITY  # in the hash table of a cavity's edges, which is then under half full
_RANKS = 1024  # along each axis of the Morton curve
_ROUND_RATIO = 8  # how many times as many points each round of the random order inserts as the one before
_ROWS_A_POINT = 8  # the room for new cells that a run of points gets; a point adds under seven on average
_RUNS, _LEAST_IN_RUNS = (4, 3, 2), 2000  # of the passes over a round's points; fewer points are left to one thread
_OWN_CORNERS = 3  # that make a cell a run's own; the cells of two runs then share no facet
_DEAD = -1  # the first corner of a row that holds no cell
_Run = tuple[int, int]  # the first point and the one after the last


@inlined
def offset(points: np.ndarray, index: int, origin: Vector) -> Vector:
    return minus(row(points, index), origin)


@inlined
def _height(points: np.ndarray, corners: np.ndarray, cell: int, k: int, point: Vector) -> float:
    """Positive where `point` lies on the cell's side of its facet `k`."""
    a = offset(points, corners[cell, FACET_CORNERS[k, 0]], point)
    b = offset(points, corners[cell, FACET_CORNERS[k, 1]], point)
    return -dot(cross(a, b), offset(points, corners[cell, FACET_CORNERS[k, 2]], point))


@inlined
def _in_sphere(points: np.ndarray, corners: np.ndarray, cell: int, point: Vector) -> bool:
    at = np.uint64(cell)
    a, b = offset(points, corners[at, 0], point), offset(points, corners[at, 1], point)
    c, d = offset(points, corners[at, 2], point), offset(points, corners[at, 3], point)
    ab, cd = cross(a, b), cross(c, d)
    return dot(a, a) * dot(cd, b) - dot(b, b) * dot(cd, a) + dot(c, c) * dot(ab, d) - dot(d, d) * dot(ab, c) > 0


@inlined
def _is_ours(corners: np.ndarray, cell: int, run: _Run) -> bool:
    count = 0
    for k in range(4):
        count += (run[0] <= corners[cell, k]) & (corners[cell, k] < run[1])
    return count >= _OWN_CORNERS


@subroutine
def _walk_towards(
    points: np.ndarray, corners: np.ndarray, twins: np.ndarray, point: Vector, cell: int, run: _Run
) -> tuple[int, bool]:
    """Walks from `cell` through those of a run. Returns where it ends, and whether that cell holds `point`."""
    for step in range(len(corners)):
        arrived = True
        for turn in range(4):
            k = (turn + step + step // 5) & 3  # the order varies, or rounding could trap the walk in a cycle
            twin = twins[4 * cell + k]
            if twin != OUTSIDE and _height(points, corners, cell, k, point) < 0:
                arrived = False
                if _is_ours(corners, twin >> 2, run):
                    cell = twin >> 2
                    break
        else:
            return cell, arrived
    return cell, False


@exact_kernel
def _locate(
    points: np.ndarray, corners: np.ndarray, twins: np.ndarray, places: np.ndarray, cell: int, homes: np.ndarray
) -> None:
    for index in range(len(places)):
        cell = _walk_towards(points, corners, twins, row(places, index), cell, (0, len(points)))[0]
        homes[index] = cell


def cells_holding(tetrahedra: Tetrahedra, places: np.ndarray, start: int = 0) -> np.ndarray:
    """The cell of each of the `places` [N, 3]. It walks from the cell `start` to the first, and on to each next."""
    homes = np.empty(len(places), int)
    _locate(tetrahedra.points, tetrahedra.corners, tetrahedra.twins, np.array(places, float, order="C"), start, homes)
    return homes


@inlined
def _find_cavity(
    points: np.ndarray, corners: np.ndarray, twins: np.ndarray, index: int, run: _Run, stamp: int, stamps: np.ndarray,
    cavity: np.ndarray, walls: np.ndarray,
) -> tuple[int, int]:  # fmt: skip
    """Grows `cavity` from its first cell to all whose circumspheres hold the point. Each boundary facet gets a row of
    `walls`: the corners of the new cell on it, the facet's twin, and its k. Returns the counts of cells and walls, or
    0 if the point cannot be inserted. Cells inside are marked with a new positive `stamp`, others with its negative."""
    point = row(points, index)
    stamps[cavity[0]], cells, facets, done = stamp, 1, 0, 0
    while done < cells:
        cell, done = cavity[done], done + 1
        if max(cells, facets) + 4 > LARGEST_CAVITY:
            return 0, 0
        for k in range(4):
            twin = twins[4 * cell + k]
            if twin != OUTSIDE and stamps[twin >> 2] == stamp:
                continue
            if twin != OUTSIDE and stamps[twin >> 2] != -stamp:
                if _in_sphere(points, corners, twin >> 2, point):
                    if not _is_ours(corners, twin >> 2, run):
                        return 0, 0
                    stamps[twin >> 2], cavity[cells], cells = stamp, twin >> 2, cells + 1
                    continue
                stamps[twin >> 2] = -stamp
            if _height(points, corners, cell, k, point) <= 0:
                return 0, 0  # through rounding the cavity is not star-shaped
            for corner in range(4):
                walls[facets, corner] = index if corner == k else corners[cell, corner]
            walls[facets, 4], walls[facets, 5], facets = twin, k, facets + 1
    return cells, facets


@inlined
def _join(twins: np.ndarray, slots: np.ndarray, index: int, a: int, b: int, facet: int) -> None:
    """Pairs the two new facets that share the edge from a to b, through a hash table stamped with `index`."""
    low, high = min(a, b), max(a, b)
    slot = (low * 31 + high * 131) % _EDGE_SLOTS
    while slots[slot, 0] == index:
        if slots[slot, 1] == low and slots[slot, 2] == high:
            twins[facet], twins[slots[slot, 3]] = slots[slot, 3], facet
            return
        slot = (slot + 1) % _EDGE_SLOTS
    slots[slot, 0], slots[slot, 1], slots[slot, 2], slots[slot, 3] = index, low, high, facet


@exact_kernel
def _insert(
    points: np.ndarray, corners: np.ndarray, twins: np.ndarray, stamps: np.ndarray, inserted: np.ndarray,
    order: np.ndarray, homes: np.ndarray, run: _Run, stamp: int, spare: np.ndarray, spares: int, cavity: np.ndarray,
    walls: np.ndarray, slots: np.ndarray,
) -> int:  # fmt: skip
    """Inserts those points of `order` that a run's cells allow. Their `homes` are cells of the run that held them at
    first. New cells go into the last of so many `spare` rows. Returns how many rows are still spare."""
    latest = 0
    for turn in range(len(order)):
        index, near = order[turn], latest if corners[homes[turn], 0] == _DEAD else homes[turn]
        cavity[0], arrived = _walk_towards(points, corners, twins, row(points, index), near, run)
        if not arrived:
            continue
        cells, facets = _find_cavity(points, corners, twins, index, run, stamp + index, stamps, cavity, walls)
        if not cells or facets > spares + cells or spares + cells > len(spare):
            continue
        inserted[index] = True
        for dug in range(cells):
            corners[cavity[dug], 0], spare[spares], spares = _DEAD, cavity[dug], spares + 1
        for wall in range(facets):
            spares -= 1
            cell = latest = spare[spares]
            twin, k = walls[wall, 4], walls[wall, 5]
            for corner in range(4):
                corners[cell, corner] = walls[wall, corner]
            twins[4 * cell + k] = twin
            if twin != OUTSIDE:
                twins[twin] = 4 * cell + k
            for side in range(3):
                a, b = walls[wall, FACET_CORNERS[k, (side + 1) % 3]], walls[wall, FACET_CORNERS[k, (side + 2) % 3]]
                _join(twins, slots, index, a, b, 4 * cell + FACET_CORNERS[k, side])
    return spares


class _Construction:
    """Tetrahedra in the making, which begin as the one of the last four `points`. Rows without a cell are `_DEAD`."""

    def __init__(self, points: np.ndarray) -> None:
        rows = _ROWS_A_POINT * len(points)
        self.cells = Tetrahedra(points, np.full((rows, 4), _DEAD, np.int32), np.empty(4 * rows, np.int32))
        self.cells.corners[0], self.cells.twins[:4] = len(points) - 4 + np.arange(4), OUTSIDE
        self._spare, self._spares = np.arange(rows - 1, 0, -1, dtype=np.int32), rows - 1
        self._inserted, self._stamps, self._stamp = np.zeros(len(points), bool), np.zeros(rows, np.int32), 1

    def add(self, order: np.ndarray) -> None:
        """Inserts points, which are in ascending order. What a pass has to leave is tried again with other runs."""
        for count in _RUNS:
            if len(order) >= _LEAST_IN_RUNS:
                order = self._pass(order, count, min(_ROWS_A_POINT * len(order), self._spares))
        while len(order):
            rows = min(_ROWS_A_POINT * len(order) + 2 * LARGEST_CAVITY, self._spares)
            untouched, order = self._spares - rows, self._pass(order, 1, rows)
            if self._spares - untouched > LARGEST_CAVITY:  # so there was room, and what is left cannot be inserted
                break
            if len(order) and not untouched:
                self._double()

    def _double(self) -> None:
        corners, twins, rows = self.cells.corners, self.cells.twins, len(self._stamps)
        self.cells = Tetrahedra(
            self.cells.points, np.vstack([corners, np.full_like(corners, _DEAD)]), np.tile(twins, 2)
        )
        self._spare = np.concatenate([np.arange(2 * rows - 1, rows - 1, -1, dtype=np.int32), self._spare])
        self._stamps, self._spares = np.tile(self._stamps, 2), self._spares + rows

    def _pass(self, order: np.ndarray, count: int, rows: int) -> np.ndarray:
        """Shares the points, and so many spare `rows`, among `count` runs. Returns the points that are left."""
        points, corners, orders = self.cells.points, self.cells.corners, np.array_split(order, count)
        runs = list(pairwise([0, *(int(each[0]) for each in orders[1:]), len(points)]))
        self._spares -= rows
        spares = np.array_split(self._spare[self._spares : self._spares + rows], count)
        alive = next(cell for cell in range(len(corners)) if corners[cell, 0] != _DEAD)

        def locate(part: int) -> tuple[np.ndarray, np.ndarray]:
            (first, stop), homes = runs[part], cells_holding(self.cells, points.take(orders[part], axis=0), alive)
            theirs = corners.take(homes, axis=0).T.copy()
            ours = ((first <= theirs) & (theirs < stop)).sum(0) >= _OWN_CORNERS
            return orders[part][ours], homes[ours]

        located = thread_map(locate, range(count))

        def insert(part: int) -> np.ndarray:
            cells = points, corners, self.cells.twins, self._stamps, self._inserted
            spare, slots = np.pad(spares[part], (0, LARGEST_CAVITY)), np.full((_EDGE_SLOTS, 4), -1, np.int32)
            scratch = np.empty(LARGEST_CAVITY, np.int32), np.empty((LARGEST_CAVITY, 6), np.int32), slots
            return spare[: _insert(*cells, *located[part], runs[part], self._stamp, spare, len(spares[part]), *scratch)]

        for left in thread_map(insert, range(count)):
            self._spare[self._spares : self._spares + len(left)] = left
            self._spares += len(left)
        self._stamp += len(points)
        return order[~self._inserted[order]]


def spatial_order(points: np.ndarray) -> np.ndarray:
    """Indices along a Morton curve through the points' ranks, which suits any density."""
    spread = np.sum([(np.arange(_RANKS) >> bit & 1) << 3 * bit for bit in range(10)], axis=0)

    def bits_along(axis: int) -> np.ndarray:
        values = points[:, axis]
        return (
            spread.take(np.searchsorted(np.sort(values)[np.arange(1, _RANKS) * len(values) // _RANKS], values)) << axis
        )

    # With its index in its lowest bits, each code is unique, and a plain sort is much quicker than a stable one.
    return np.sort(sum(thread_map(bits_along, range(3))) << 32 | np.arange(len(points))) & 0xFFFFFFFF


def insertion_rounds(count: int) -> list[np.ndarray]:
    """Deals so many points out at random to ever larger rounds, each in ascending order."""
    rounds = np.random.default_rng(0).geometric(1 - 1 / _ROUND_RATIO, count)
    return [np.flatnonzero(rounds == each) for each in range(rounds.max(initial=1), 0, -1)]


def tetrahedralize(points: np.ndarray, also_inside: np.ndarray) -> Tetrahedra:
    """The tetrahedra of `points` [N, 3], which should be in general position and in `spatial_order`.

    The outermost tetrahedron also holds the points `also_inside`.
    """
    axes = np.concatenate([points, also_inside]).T.copy()
    middle, size = axes.mean(1), float(np.linalg.norm(np.ptp(axes, axis=1)))
    enclosure = np.array([[1, 1, 1], [1, -1, -1], [-1, -1, 1], [-1, 1, -1]])
    count, points = len(points), np.concatenate([points, middle + ENCLOSURE * size * enclosure])
    construction = _Construction(points)
    for order in insertion_rounds(count):
        construction.add(order)
    return _in_order(construction.cells)


def _in_order(cells: Tetrahedra) -> Tetrahedra:
    """The live cells in the order of their points, which puts them near their neighbours in memory."""
    points, corners, twins = cells.points, cells.corners, cells.twins
    lowest = thread_rows(lambda rows: np.minimum(np.minimum(*rows.T[:2]), np.minimum(*rows.T[2:])) - _DEAD, corners)
    starts, order = grouped(lowest, len(points) + 1)
    order, places = order[starts[1] :], np.empty(len(corners), np.int32)
    places[order] = np.arange(len(order), dtype=np.int32)

    def renumbered(rows: np.ndarray) -> np.ndarray:
        old = twins.reshape(-1, 4).take(rows, axis=0).ravel()
        return np.where(old == OUTSIDE, OUTSIDE, 4 * places.take(old >> 2) + (old & 3))

    return Tetrahedra(
        points, thread_rows(lambda rows: corners.take(rows, axis=0), order), thread_rows(renumbered, order)
    )
