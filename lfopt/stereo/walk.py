"""Walks the depth maps' lines of sight through tetrahedra, and tallies their votes for empty and solid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lfopt.jit import exact_kernel, inlined
from lfopt.scene.tetrahedra import FACET_CORNERS, OUTSIDE, Tetrahedra
from lfopt.stereo.packed_maps import (
    EMPTY,
    FX,
    HEIGHT,
    IGNORED,
    INTERPOLATED,
    START,
    TOLERANCE,
    WIDTH,
    DepthMaps,
    pixel_ray,
    surface_at,
)
from lfopt.threads import thread_count, thread_map
from lfopt.vectors import Vector, planar_cross, row

ACROSS, DOWN, ONWARD = 0.7548776662, 0.569840291, 0.618  # the R2 sequence (Roberts 2018) picks pixels evenly
MOST_TALLIES = 8  # threads that walk at once; each needs its own copy of the capacities
STRIP = 16  # columns whose lines are walked one after another, so that their cells stay in the cache
FAR = 1e30  # the depth of an empty pixel
u64 = np.uint64  # an index of this type needs no test for its sign


class Lines(NamedTuple):
    """A line of sight for a `share` of the pixels of some `maps`.

    Attributes:
        origin: What the tetrahedra's points are relative to.
        homes: The cell that holds each camera.
        weights: A line's vote, for each kind of pixel.
        band: The tolerances before and behind its depth over which a vote turns from empty to solid.
        interpolated_band: The same for an interpolated pixel, as a share of its inverse depth.
    """

    maps: DepthMaps
    origin: np.ndarray
    homes: Sequence[int]
    share: float
    weights: np.ndarray
    band: float
    interpolated_band: float


@inlined
def _across_line(local: np.ndarray, point: int, u: float, v: float) -> Vector:
    """A point's offsets from the line of sight (u, v, 1), and its depth."""
    x, y, z = row(local, point)
    return x - u * z, y - v * z, z


@inlined
def _depth_through(a: Vector, b: Vector, c: Vector) -> float:
    first, second, third = planar_cross(b, c), planar_cross(c, a), planar_cross(a, b)
    return (first * a[2] + second * b[2] + third * c[2]) / (first + second + third + 1e-300)


@inlined
def _walk(
    local: np.ndarray, corners: np.ndarray, twins: np.ndarray, cell: int, u: float, v: float, before: float,
    depth: float, behind: float, weight: float, leaving: np.ndarray, excess: np.ndarray,
) -> None:  # fmt: skip
    """Follows one line from the camera's cell. Its vote for empty fades from `before` to `depth`, and that for solid
    is spread from there to `behind`."""
    for k in range(4):  # the facet that the line leaves by
        i, j = corners[cell, FACET_CORNERS[k, 0]], corners[cell, FACET_CORNERS[k, 2]]
        m = corners[cell, FACET_CORNERS[k, 1]]
        a, b, c = _across_line(local, i, u, v), _across_line(local, j, u, v), _across_line(local, m, u, v)
        if min(planar_cross(a, b), planar_cross(b, c), planar_cross(c, a)) >= 0:
            break
    else:
        return
    full = carried = int(weight)
    for _ in range(len(corners)):
        twin, left = twins[u64(4 * cell + k)], full
        if twin == OUTSIDE:
            excess[cell] += carried if depth >= FAR else abs(carried) - full
            return
        if max(a[2], b[2], c[2]) > before:
            z = _depth_through(a, b, c)
            if z < depth:
                left = int(weight * min((depth - z) / (depth - before), 1.0))
            else:
                left = -int(weight * min((z - depth) / (behind - depth), 1.0))
        if left != carried:
            excess[cell] += abs(carried) - abs(left)
        if left <= -full:
            return
        leaving[u64(twin)] += max(left, 0)
        cell, carried = twin >> 2, left
        # The next cell's fourth corner replaces one of the three, such that the new triangle still surrounds the line.
        at = u64(cell)
        new = corners[at, twin & 3]
        p = _across_line(local, new, u, v)
        to_a, to_b, to_c = planar_cross(p, a) >= 0, planar_cross(p, b) >= 0, planar_cross(p, c) >= 0
        if to_b and not to_c:
            dropped, i, a = i, new, p
        elif to_c and not to_a:
            dropped, j, b = j, new, p
        else:
            dropped, m, c = m, new, p
        k = (corners[at, 1] == dropped) + 2 * (corners[at, 2] == dropped) + 3 * (corners[at, 3] == dropped)


@exact_kernel
def _walk_view(
    table: np.ndarray, cells: np.ndarray, kinds: np.ndarray, view: int, share: float, weights: np.ndarray, band: float,
    interpolated_band: float, local: np.ndarray, corners: np.ndarray, twins: np.ndarray, home: int, leaving: np.ndarray,
    excess: np.ndarray,
) -> None:  # fmt: skip
    width = int(table[view, WIDTH])
    for first in range(0, width, STRIP):
        for index in range(int(table[view, HEIGHT]) * STRIP):
            line, column = index // STRIP, first + index % STRIP
            if column >= width:
                continue
            pixel = int(table[view, START]) + line * width + column
            luck = ACROSS * column + DOWN * line + ONWARD * view
            if kinds[pixel] == IGNORED or luck - int(luck) >= share:
                continue
            u, v = pixel_ray(table, view, column + 0.5, line + 0.5)
            before = depth = behind = FAR
            if kinds[pixel] != EMPTY:
                surface = surface_at(cells, pixel, u, v)
                reach = interpolated_band * surface if kinds[pixel] == INTERPOLATED else band * cells[pixel, TOLERANCE]
                reach = min(max(reach, surface / table[view, FX]), surface / 2)
                before, depth, behind = 1 / (surface + reach), 1 / surface, 1 / (surface - reach)
            _walk(local, corners, twins, home, u, v, before, depth, behind, weights[kinds[pixel]], leaving, excess)


def walk(lines: Lines, tetrahedra: Tetrahedra) -> tuple[np.ndarray, np.ndarray]:
    """The votes for empty that cross each facet, int32 [4·T], and each cell's excess, int64 [T]."""
    points, corners, twins = tetrahedra.points, tetrahedra.corners, tetrahedra.twins
    maps, origin, homes, votes = lines.maps, lines.origin, lines.homes, lines[3:]
    parts = min(thread_count(), MOST_TALLIES)

    def tally(part: int) -> tuple[np.ndarray, np.ndarray]:
        leaving, excess = np.zeros(len(twins), np.int32), np.zeros(len(corners), np.int64)
        for view in range(part, len(maps), parts):
            camera = maps.images[view].camera
            local = points @ camera.R.T
            for axis, shift in enumerate(camera.R @ (camera.centre - origin)):  # much quicker than broadcasting
                local[:, axis] -= shift
            _walk_view(
                maps.table, maps.cells, maps.kinds, view, *votes, local, corners, twins, homes[view], leaving, excess
            )
        return leaving, excess

    (capacities, excess), *others = thread_map(tally, range(parts))
    for more_capacities, more_excess in others:
        capacities += more_capacities
        excess += more_excess
    return capacities, excess
