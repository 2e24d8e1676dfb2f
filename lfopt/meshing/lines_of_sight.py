"""The visibility energy of Delaunay tetrahedra, from depth maps (Labatut, Pons and Keriven 2009).

Every pixel is a line of sight. It costs its weight wherever it enters a solid cell in front of its depth, and where the
cells just behind that depth are empty. The graph is built with the flow along each line already pushed. That leaves the
energy the same and puts all terminal edges at the surface, which makes the cut quick.
"""

from dataclasses import dataclass

import numpy as np

from lfopt.jit import exact_kernel, inlined
from lfopt.meshing.delaunay import FACET_CORNERS, OUTSIDE, Tetrahedra, cell_holding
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
from lfopt.vectors import Vector, row

UNIT = 256  # the integer capacity that stands for one measured line of sight
CERTAIN = 1 << 40  # a capacity that no cut can afford
MOST_TALLIES = 8  # threads that walk at once; each needs its own copy of the capacities
STRIP = 16  # columns whose lines are walked one after another, so that their cells stay in the cache
_FAR = 1e30  # the depth of an empty pixel
u64 = np.uint64  # an index of this type needs no test for its sign


@dataclass(frozen=True)
class CutOptions:
    """How lines of sight are weighed.

    Attributes:
        lines: The most lines of sight; beyond that, pixels are skipped evenly.
        empty, interpolated, planar: The weight of each kind of pixel, against a measured one.
        band: The tolerances before and behind its depth over which a line's vote turns from empty to solid.
        interpolated_band: The same for an interpolated pixel, as a share of its inverse depth.
        quality: The weight of the surface quality term, which penalises facets between cells with small circumspheres.
    """

    lines: int = 1_200_000
    empty: float = 1.0
    interpolated: float = 0.1
    planar: float = 0.7
    band: float = 0.4
    interpolated_band: float = 0.1
    quality: float = 0.2


@inlined
def _across_line(local: np.ndarray, point: int, u: float, v: float) -> Vector:
    """A point's offsets from the line of sight (u, v, 1), and its depth."""
    x, y, z = row(local, point)
    return x - u * z, y - v * z, z


@inlined
def _turn(a: Vector, b: Vector) -> float:
    """Positive if b lies counter-clockwise from a, about the line of sight."""
    return a[0] * b[1] - a[1] * b[0]


@inlined
def _depth_through(a: Vector, b: Vector, c: Vector) -> float:
    first, second, third = _turn(b, c), _turn(c, a), _turn(a, b)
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
        if min(_turn(a, b), _turn(b, c), _turn(c, a)) >= 0:
            break
    else:
        return
    full = carried = int(weight)
    for _ in range(len(corners)):
        twin, left = twins[u64(4 * cell + k)], full
        if twin == OUTSIDE:
            excess[cell] += carried if depth >= _FAR else abs(carried) - full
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
        to_a, to_b, to_c = _turn(p, a) >= 0, _turn(p, b) >= 0, _turn(p, c) >= 0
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
            # The R2 sequence (Roberts 2018) picks the pixels evenly.
            if kinds[pixel] == IGNORED or (0.7548776662 * column + 0.569840291 * line + 0.618 * view) % 1 >= share:
                continue
            u, v = pixel_ray(table, view, column + 0.5, line + 0.5)
            before = depth = behind = _FAR
            if kinds[pixel] != EMPTY:
                surface = surface_at(cells, pixel, u, v)
                reach = interpolated_band * surface if kinds[pixel] == INTERPOLATED else band * cells[pixel, TOLERANCE]
                reach = min(max(reach, surface / table[view, FX]), surface / 2)
                before, depth, behind = 1 / (surface + reach), 1 / surface, 1 / (surface - reach)
            _walk(local, corners, twins, home, u, v, before, depth, behind, weights[kinds[pixel]], leaving, excess)


def visibility_energy(
    tetrahedra: Tetrahedra, maps: DepthMaps, origin: np.ndarray, options: CutOptions
) -> tuple[np.ndarray, np.ndarray]:
    """The capacities and the excess for `sink_side`, the sink being solid. The points are relative to `origin`."""
    points, corners, twins = tetrahedra.points, tetrahedra.corners, tetrahedra.twins
    share = min(options.lines / max(int(np.count_nonzero(maps.kinds)), 1), 1.0)
    weights = UNIT * np.array([0, options.empty, options.interpolated, options.planar, 1])
    cameras = [image.camera for image in maps.images]
    homes = [cell_holding(points, corners, twins, tuple(camera.centre - origin), 0) for camera in cameras]
    parts = min(thread_count(), MOST_TALLIES)

    def tally(part: int) -> tuple[np.ndarray, np.ndarray]:
        leaving, excess = np.zeros(len(twins), np.int32), np.zeros(len(corners), np.int64)
        for view in range(part, len(maps), parts):
            camera = cameras[view]
            local = points @ camera.R.T
            local -= camera.R @ (camera.centre - origin)
            lines = maps.table, maps.cells, maps.kinds, view, share, weights, options.band, options.interpolated_band
            _walk_view(*lines, local, corners, twins, homes[view], leaving, excess)
        return leaving, excess

    (capacities, excess), *others = thread_map(tally, range(parts))
    for more_capacities, more_excess in others:
        capacities += more_capacities
        excess += more_excess
    excess[homes] = CERTAIN
    return capacities, excess
