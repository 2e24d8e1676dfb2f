"""Labels Delaunay tetrahedra as empty or solid by a minimum cut, so that the surface between them is a manifold."""

import numpy as np

from lfopt.jit import exact_kernel, inlined
from lfopt.meshing.delaunay import offset
from lfopt.meshing.half_edges import BORDER, fans_of, twin_edges
from lfopt.meshing.lines_of_sight import CERTAIN, UNIT, CutOptions, visibility_energy
from lfopt.meshing.min_cut import sink_side
from lfopt.scene.tetrahedra import FACET_CORNERS, OUTSIDE, Tetrahedra
from lfopt.stereo.matcher import Matcher
from lfopt.stereo.packed_maps import DepthMaps
from lfopt.threads import for_ranges, thread_rows
from lfopt.vectors import cross, dot, row

# Repairing a non-manifold vertex relabels cells. Each flip of a cell costs more, or repairs would undo each other.
MOST_FLIPS = 4  # of one cell
FLIP_COST = 64 * UNIT  # times the cube of its flips so far


@exact_kernel
def _sphere_cosines(first_cell: int, stop: int, points: np.ndarray, corners: np.ndarray, cosines: np.ndarray) -> None:
    """The height of each cell's circumcentre over each of its facets, in radii."""
    for cell in range(first_cell, stop):
        origin = row(points, corners[cell, 0])
        b, c = offset(points, corners[cell, 1], origin), offset(points, corners[cell, 2], origin)
        d = offset(points, corners[cell, 3], origin)
        cd, db, bc = cross(c, d), cross(d, b), cross(b, c)
        scale = 0.5 / max(dot(b, cd), 1e-100)
        bb, cc, dd = dot(b, b) * scale, dot(c, c) * scale, dot(d, d) * scale
        x, y = bb * cd[0] + cc * db[0] + dd * bc[0], bb * cd[1] + cc * db[1] + dd * bc[1]
        centre = x, y, bb * cd[2] + cc * db[2] + dd * bc[2]
        first = -cd[0] - db[0] - bc[0], -cd[1] - db[1] - bc[1], -cd[2] - db[2] - bc[2]
        radius = np.sqrt(dot(centre, centre))
        for k, normal in enumerate((first, cd, db, bc)):
            height = dot(normal, centre) - (dot(normal, b) if k == 0 else 0.0)
            cosines[4 * cell + k] = height / (radius * np.sqrt(dot(normal, normal)) + 1e-300)


@inlined
def _flood_group(
    corners: np.ndarray, twins: np.ndarray, solid: np.ndarray, point: int, visit: int, stamps: np.ndarray,
    star: np.ndarray, size: int, seeds: np.ndarray, seed_count: int,
) -> tuple[int, int]:  # fmt: skip
    """Appends to `star` the cells round a point that are connected to the last seed and share its label. Their
    neighbours with the other label become seeds. Returns both new counts."""
    star[size], stamps[seeds[seed_count]] = seeds[seed_count], visit
    done, size = size, size + 1
    while done < size:
        cell, done = star[done], done + 1
        for k in range(4):
            other = twins[4 * cell + k] >> 2
            if other == OUTSIDE or corners[cell, k] == point or stamps[other] == visit:
                continue
            if solid[other] == solid[cell]:
                star[size], stamps[other], size = other, visit, size + 1
            else:
                seeds[seed_count], seed_count = other, seed_count + 1
    return size, seed_count


@inlined
def _flip_cost(
    corners: np.ndarray, twins: np.ndarray, capacities: np.ndarray, excess: np.ndarray, solid: np.ndarray, point: int,
    cell: int,
) -> int:  # fmt: skip
    """What one cell adds to the energy when its group round a point takes the other label."""
    cost = -excess[cell] if solid[cell] else excess[cell]
    for k in range(4):
        edge, twin = 4 * cell + k, twins[4 * cell + k]
        if twin != OUTSIDE and solid[twin >> 2] != solid[cell]:
            cost -= capacities[twin if solid[cell] else edge]
        elif twin != OUTSIDE and corners[cell, k] == point:
            cost += capacities[edge if solid[cell] else twin]
    return cost


@exact_kernel
def _make_manifold(
    corners: np.ndarray, twins: np.ndarray, capacities: np.ndarray, excess: np.ndarray, solid: np.ndarray,
    some_cell: np.ndarray, pending: np.ndarray, count: int, waiting: np.ndarray, flips: np.ndarray, scratch: np.ndarray,
) -> None:  # fmt: skip
    """Relabels cells until those round each of `count` `pending` points form one solid and one empty group."""
    cells, visit = len(solid), 0
    stamps, star, seeds = scratch[:cells], scratch[cells : 2 * cells], scratch[2 * cells :]
    while count:
        point, count, visit = pending[count - 1], count - 1, visit + 1
        waiting[point], seeds[0], seed_count = False, some_cell[point], 1
        size, groups, least, cheapest = 0, 0, CERTAIN // 2, (0, 0)
        while seed_count:
            seed_count -= 1
            if stamps[seeds[seed_count]] == visit:
                continue
            first, cost, groups = size, 0, groups + 1
            size, seed_count = _flood_group(corners, twins, solid, point, visit, stamps, star, size, seeds, seed_count)
            for index in range(first, size):
                cell = star[index]
                cost += _flip_cost(corners, twins, capacities, excess, solid, point, cell)
                cost += CERTAIN if flips[cell] == MOST_FLIPS else FLIP_COST * flips[cell] * flips[cell] * flips[cell]
            if cost < least:
                least, cheapest = cost, (first, size)
        for index in range(cheapest[0], cheapest[1] if groups > 2 else 0):
            cell = star[index]
            solid[cell], flips[cell] = not solid[cell], flips[cell] + 1
            for k in range(4):
                if not waiting[corners[cell, k]]:
                    waiting[corners[cell, k]], pending[count], count = True, corners[cell, k], count + 1


def _surface(tetrahedra: Tetrahedra, solid: np.ndarray) -> np.ndarray:
    def facets_of(corners: np.ndarray, twins: np.ndarray, are_solid: np.ndarray) -> np.ndarray:
        empty = np.flatnonzero(~are_solid)
        beyond = twins.take(empty, axis=0).ravel()
        facets = np.flatnonzero((beyond != OUTSIDE) & solid.take(beyond >> 2))
        faces = corners.take(4 * empty.take(facets >> 2)[:, None] + FACET_CORNERS.take(facets & 3, axis=0))
        return faces.compress(np.maximum(np.maximum(*faces.T[:2]), faces[:, 2]) < len(tetrahedra.points) - 4, axis=0)

    return thread_rows(facets_of, tetrahedra.corners, tetrahedra.twins.reshape(-1, 4), solid)


def _doubtful_points(faces: np.ndarray, count: int) -> np.ndarray:
    """The mask [`count`] of the points that have faces, but not just one closed fan of them."""
    twins = twin_edges(faces)
    doubtful = np.bincount(fans_of(faces, twins)[1], minlength=count) > 1
    doubtful[faces.ravel()[twins == BORDER]] = True
    return doubtful


def cut_faces(
    tetrahedra: Tetrahedra, maps: DepthMaps, origin: np.ndarray, options: CutOptions, matcher: Matcher
) -> np.ndarray:
    """The facets [F, 3] between solid and empty cells, facing outward. Those at enclosing points are dropped."""
    points, corners, twins = tetrahedra.points, tetrahedra.corners, tetrahedra.twins
    capacities, excess = visibility_energy(tetrahedra, maps, origin, options, matcher)
    cosines = np.empty(len(twins), np.float32)
    for_ranges(_sphere_cosines, len(corners), points, corners, cosines)

    def with_quality(votes: np.ndarray, ours: np.ndarray, beyond: np.ndarray) -> np.ndarray:
        poorness = 1 - np.minimum(ours, cosines.take(beyond)).clip(-1, 1)
        return votes + (1 + UNIT * options.quality * poorness).astype(np.int32)

    capacities = thread_rows(with_quality, capacities, cosines, twins)
    solid = sink_side(twins, capacities, excess)

    some_cell, pending = np.zeros((2, len(points)), np.int32)
    some_cell[corners.ravel()] = np.arange(len(corners), dtype=np.int32).repeat(4)
    waiting = _doubtful_points(_surface(tetrahedra, solid), len(points))
    count = int(waiting.sum())
    pending[:count], waiting[-4:] = np.flatnonzero(waiting), True
    flips, scratch = np.zeros(len(solid), np.int8), np.zeros(5 * len(solid), np.int32)
    _make_manifold(corners, twins, capacities, excess, solid, some_cell, pending, count, waiting, flips, scratch)
    return _surface(tetrahedra, solid)
