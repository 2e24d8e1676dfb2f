"""Delaunay tetrahedra, by Bowyer and Watson's insertion in Amenta et al.'s biased random order.

Qhull gives the same tetrahedra in several times the time and memory.
"""

import numpy as np

from lfopt.jit import exact_kernel, inlined
from lfopt.scene.tetrahedra import FACET_CORNERS, OUTSIDE, Tetrahedra
from lfopt.vectors import Vector, cross, dot, minus, row

ENCLOSURE = 30.0  # the size of the outermost tetrahedron, against that of the points
LARGEST_CAVITY = 4096  # facets; sizes the buffers, and a point that needs more is left out
_EDGE_SLOTS = 4 * LARGEST_CAVITY  # in the hash table of a cavity's edges, which is then under half full
_ROUND_RATIO = 8  # how many times as many points each round of the random order inserts as the one before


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
    a, b = offset(points, corners[cell, 0], point), offset(points, corners[cell, 1], point)
    c, d = offset(points, corners[cell, 2], point), offset(points, corners[cell, 3], point)
    ab, cd = cross(a, b), cross(c, d)
    return dot(a, a) * dot(cd, b) - dot(b, b) * dot(cd, a) + dot(c, c) * dot(ab, d) - dot(d, d) * dot(ab, c) > 0


@exact_kernel
def cell_holding(points: np.ndarray, corners: np.ndarray, twins: np.ndarray, point: Vector, cell: int) -> int:
    """Walks from `cell` to the one that holds `point`."""
    for step in range(len(corners)):
        for turn in range(4):
            k = (turn + step + step // 5) % 4  # the order varies, or rounding could trap the walk in a cycle
            if twins[4 * cell + k] != OUTSIDE and _height(points, corners, cell, k, point) < 0:
                cell = twins[4 * cell + k] // 4
                break
        else:
            break
    return cell


@inlined
def _find_cavity(
    points: np.ndarray, corners: np.ndarray, twins: np.ndarray, index: int, stamps: np.ndarray, cavity: np.ndarray,
    walls: np.ndarray,
) -> tuple[int, int]:  # fmt: skip
    """Grows `cavity` from its first cell to all whose circumspheres hold the point. Each boundary facet gets a row of
    `walls`: the corners of the new cell on it, the facet's twin, and its k. Returns the counts of cells and walls."""
    point = row(points, index)
    stamps[cavity[0]], cells, facets, done = index, 1, 0, 0
    while done < cells:
        cell, done = cavity[done], done + 1
        if max(cells, facets) + 4 > LARGEST_CAVITY:
            return 0, 0
        for k in range(4):
            twin = twins[4 * cell + k]
            if twin != OUTSIDE and stamps[twin // 4] == index:
                continue
            if twin != OUTSIDE and stamps[twin // 4] != -2 - index:
                if _in_sphere(points, corners, twin // 4, point):
                    stamps[twin // 4], cavity[cells], cells = index, twin // 4, cells + 1
                    continue
                stamps[twin // 4] = -2 - index
            if _height(points, corners, cell, k, point) <= 0:
                return 0, 0  # through rounding the cavity is not star-shaped, so the point is left out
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
def _insert_all(points: np.ndarray, order: np.ndarray, corners: np.ndarray, twins: np.ndarray) -> int:
    """Returns the number of rows used, some of them dead with a first corner of -1. Returns 0 if they ran out."""
    stamps, spare = np.full(len(corners), -1, np.int32), np.empty(len(corners), np.int32)
    cavity, walls = np.empty(LARGEST_CAVITY, np.int32), np.empty((LARGEST_CAVITY, 6), np.int32)
    slots = np.full((_EDGE_SLOTS, 4), -1, np.int32)
    used, spares, cell = 1, 0, 0
    for index in order:
        cell = cell_holding(points, corners, twins, row(points, index), cell)
        cavity[0] = cell
        cells, facets = _find_cavity(points, corners, twins, index, stamps, cavity, walls)
        if used + facets > len(corners):
            return 0
        for dug in range(cells):
            corners[cavity[dug], 0], spare[spares], spares = -1, cavity[dug], spares + 1
        for wall in range(facets):
            if spares:
                spares -= 1
                cell = spare[spares]
            else:
                cell, used = used, used + 1
            twin, k = walls[wall, 4], walls[wall, 5]
            for corner in range(4):
                corners[cell, corner] = walls[wall, corner]
            twins[4 * cell + k] = twin
            if twin != OUTSIDE:
                twins[twin] = 4 * cell + k
            for turn in range(3):
                a, b = walls[wall, FACET_CORNERS[k, (turn + 1) % 3]], walls[wall, FACET_CORNERS[k, (turn + 2) % 3]]
                _join(twins, slots, index, a, b, 4 * cell + FACET_CORNERS[k, turn])
    return used


def spatial_order(points: np.ndarray) -> np.ndarray:
    """Indices along a Morton curve through the points' ranks, which suits any density."""
    codes = np.zeros(len(points), np.int64)
    spread = np.sum([(np.arange(1024) >> bit & 1) << 3 * bit for bit in range(10)], axis=0)
    ranks = np.arange(len(points)) * 1024 // max(len(points), 1)
    for axis in range(3):
        codes[np.argsort(points[:, axis], kind="stable")] |= spread[ranks] << axis
    return np.argsort(codes, kind="stable")


def tetrahedralize(points: np.ndarray, also_inside: np.ndarray) -> Tetrahedra:
    """The tetrahedra of `points` [N, 3], which should be in general position and in `spatial_order`.

    The outermost tetrahedron also holds the points `also_inside`.
    """
    everything = np.concatenate([points, also_inside])
    middle, size = everything.mean(0), float(np.linalg.norm(np.ptp(everything, axis=0)))
    enclosure = np.array([[1, 1, 1], [1, -1, -1], [-1, -1, 1], [-1, 1, -1]])
    count, points = len(points), np.concatenate([points, middle + ENCLOSURE * size * enclosure])
    rounds = np.random.default_rng(0).geometric(1 - 1 / _ROUND_RATIO, count)
    order = np.argsort(-rounds, kind="stable")
    used, rows = 0, 4 * count + 64
    while not used:
        rows *= 2
        corners, twins = np.empty((rows, 4), np.int32), np.empty(4 * rows, np.int32)
        corners[0], twins[:4] = count + np.arange(4), OUTSIDE
        used = _insert_all(points, order, corners, twins)
    # Cells in the order of their points lie near their neighbours in memory.
    alive = np.flatnonzero(corners[:used, 0] >= 0)
    corners = corners[alive]
    by_place = np.argsort(np.minimum(np.minimum(*corners.T[:2]), np.minimum(*corners.T[2:])), kind="stable")
    place = np.empty(used, np.int32)
    place[alive[by_place]] = np.arange(len(alive))
    twins = twins.reshape(-1, 4)[alive[by_place]].ravel()
    twins = np.where(twins == OUTSIDE, OUTSIDE, 4 * place[twins >> 2] + (twins & 3))
    return Tetrahedra(points, corners[by_place], twins)
