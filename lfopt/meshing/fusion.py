"""Fuses depth maps into one cloud of points, each the mean of the views that agree on it.

Points are taken greedily: measured before interpolated ones, and the finest first. Each claims a disc of pixels in
every view that agrees with it, so a surface gets one layer of points however many views see it.

Threads work in slabs of space: the even slabs side by side, then the odd ones. A point claims no pixel of another slab
that is being worked on.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from lfopt.jit import exact_kernel, inlined, subroutine
from lfopt.meshing.slabs import slabs
from lfopt.scene.arrays import Columns
from lfopt.stereo.consistency import SEEN_THROUGH
from lfopt.stereo.packed_maps import (
    EMPTY,
    FX,
    HEIGHT,
    IGNORED,
    INTERPOLATED,
    MEASURED,
    PLANAR,
    START,
    TOLERANCE,
    WIDTH,
    DepthMap,
    DepthMaps,
    locate,
    pixel_ray,
    point_on_ray,
    surface_at,
    to_world,
)
from lfopt.threads import thread_map, thread_rows
from lfopt.vectors import Vector, cosine, row

# Radii of a point's disc, against that at a depth edge or a bend. Flat parts need fewer points.
FLAT_RADIUS, PLANAR_RADIUS = 2.0, 4.0
INTERPOLATED_RADIUS = 1 / 20  # of a map's side, at least; interpolated depth has no detail
BEND = 0.15  # tolerances by which a map must differ from its blurred copy to count as bent
CLAIMED = 2.5  # tolerances within which a point claims a pixel; trades doubled layers against merged thin parts
CLAIMED_INTERPOLATED = 0.3  # the same for an interpolated pixel, which may be far off, as a share of the inverse depth
# Two views see the same side of a thin part if their rays, or their normals, have a larger cosine than this.
SAME_RAY, SAME_NORMAL = 0.5, 0.2
INTERPOLATED_ERROR, LARGEST_ERROR = 5.0, 20.0  # radii; cap the error of a point, and so how far fairing moves it
CLEARANCE = 0.5  # of the distance to the nearest surface that a camera measured; nearer space is taken to be free
VIEWS_A_VOTE = 16  # to overrule pixels, a point needs one vote for so many views, since some agree by chance
SAMPLED_PIXELS = 4000  # enough to estimate how many points a radius leaves
SLABS = 8
# The slabs are stacked along one of these, which are oblique, as walls tend to be square to the axes.
DIRECTIONS = np.array([[6, 3, 2], [-2, 6, 3], [3, -2, 6], [-6, 2, 3], [2, -6, 3], [3, 2, -6], [3, 6, -2]]) / 7


@dataclass(frozen=True, eq=False)
class Cloud(Columns):
    """`points` [N, 3] with the `kinds` of their pixels, and their `spacing` and `error` in world units. `votes` are the
    views that confirm a point, less those that see through it."""

    points: np.ndarray
    kinds: np.ndarray
    spacing: np.ndarray
    error: np.ndarray
    votes: np.ndarray


@subroutine
def _compare_with_views(
    table: np.ndarray, cells: np.ndarray, kinds: np.ndarray, view: int, ours: int, agreeing: np.ndarray
) -> tuple[int, int, Vector, float]:
    """Projects the point of the cell `ours` into all views, and lists each (view, cell) that agrees in `agreeing`.

    Returns their count, the point's votes, its mean position, and the inverse variance of that mean.
    """
    line, column = divmod(ours - int(table[view, START]), int(table[view, WIDTH]))
    u, v = pixel_ray(table, view, column + 0.5, line + 0.5)
    point, ray = point_on_ray(table, view, u, v, surface_at(cells, ours, u, v)), to_world(table, view, (u, v, 1.0))
    normal = to_world(table, view, row(cells, ours))
    count, votes, x, y, z, precision = 0, 0, 0.0, 0.0, 0.0, 1e-200
    for other in range(len(table)):
        cell, u, v, inverse_depth = locate(table, other, point)
        if cell < 0 or kinds[cell] == IGNORED:
            continue
        gap, tolerance = surface_at(cells, cell, u, v) - inverse_depth, cells[cell, TOLERANCE]
        if kinds[cell] == EMPTY or (kinds[cell] >= max(kinds[ours], PLANAR) and gap < -SEEN_THROUGH * tolerance):
            votes -= 1
            continue
        if abs(gap) > (CLAIMED_INTERPOLATED * inverse_depth if kinds[cell] == INTERPOLATED else CLAIMED * tolerance):
            continue
        along = to_world(table, other, (u, v, 1.0))
        if cosine(ray, along) < SAME_RAY and cosine(normal, to_world(table, other, row(cells, cell))) < SAME_NORMAL:
            continue
        agreeing[count, 0], agreeing[count, 1], count = other, cell, count + 1
        if kinds[cell] == kinds[ours] > INTERPOLATED and gap > -inverse_depth / 2:
            exactness, miss = inverse_depth * inverse_depth / tolerance, 2 * gap / tolerance
            weight = exactness * exactness / (1 + miss * miss)
            step = weight * (1 / (inverse_depth + gap) - 1 / inverse_depth)
            x, y, z, precision = x + step * along[0], y + step * along[1], z + step * along[2], precision + weight
            votes += 1
    mean = point[0] + x / precision, point[1] + y / precision, point[2] + z / precision
    return count, votes, mean, precision


@inlined
def _claim(
    table: np.ndarray, cells: np.ndarray, kinds: np.ndarray, view: int, cell: int, point: Vector, radius: float,
    slab: int, slab_of: np.ndarray, claimed: np.ndarray,
) -> None:  # fmt: skip
    """Marks the pixels of a view that show the same surface within `radius` of a point."""
    _, u, v, inverse_depth = locate(table, view, point)
    start, width, height = int(table[view, START]), int(table[view, WIDTH]), int(table[view, HEIGHT])
    line, column = divmod(cell - start, width)
    reach = min(radius * inverse_depth * table[view, FX], 0.2 * width)
    centre, steps = surface_at(cells, cell, u, v), int(reach)
    for y in range(max(line - steps, 0), min(line + steps + 1, height)):
        for x in range(max(column - steps, 0), min(column + steps + 1, width)):
            other = start + y * width + x
            if not claimed[other] and (x - column) * (x - column) + (y - line) * (y - line) <= reach * reach:
                rough = kinds[other] == INTERPOLATED
                allowed = CLAIMED_INTERPOLATED * centre if rough else CLAIMED * cells[other, TOLERANCE]
                may_claim = slab_of[other] == slab or (slab_of[other] + slab) % 2 == 1
                if may_claim and abs(surface_at(cells, other, u, v) - centre) <= allowed:
                    claimed[other] = True


@exact_kernel
def _take_points(
    table: np.ndarray, cells: np.ndarray, kinds: np.ndarray, order: np.ndarray, radii: np.ndarray, slab_of: np.ndarray,
    claimed: np.ndarray, agreeing: np.ndarray, found: np.ndarray,
) -> int:  # fmt: skip
    """Fills rows of `found` with a point, its cell, its precision, its views and its votes. Returns their count."""
    view = taken = 0
    for turn in range(len(order)):
        cell = order[turn]
        if claimed[cell]:
            continue
        while cell < table[view, START] or (view + 1 < len(table) and cell >= table[view + 1, START]):
            view = (view + 1) % len(table)
        count, votes, point, precision = _compare_with_views(table, cells, kinds, view, cell, agreeing)
        if votes >= np.int64(kinds[cell]) - INTERPOLATED:  # 0 if interpolated, 1 if planar and 2 if measured
            for index in range(count if radii[cell] else 0):
                other, theirs = agreeing[index, 0], agreeing[index, 1]
                _claim(table, cells, kinds, other, theirs, point, radii[cell], slab_of[cell], slab_of, claimed)
            found[taken, 0], found[taken, 1], found[taken, 2] = point
            found[taken, 3], found[taken, 4], found[taken, 5], found[taken, 6] = cell, precision, count, votes
            taken += 1
    return taken


def _fused_rows(
    maps: DepthMaps, order: np.ndarray, for_each_cell: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> np.ndarray:
    found, agreeing = np.empty((len(order), 7)), np.empty((len(maps), 2), int)  # only rows that are written take memory
    return found[: _take_points(maps.table, maps.cells, maps.kinds, order, *for_each_cell, agreeing, found)].copy()


def _relative_radii(depth_map: DepthMap, inverse_depth: np.ndarray) -> np.ndarray:
    """1 at edges and bends, and more where a few points describe the surface."""
    smooth = ndimage.uniform_filter(inverse_depth, 3, mode="nearest")
    bend = np.abs(smooth - ndimage.uniform_filter(smooth, 5, mode="nearest")) > BEND * depth_map.tolerance
    radii = np.where(depth_map.kind == PLANAR, np.float32(PLANAR_RADIUS), np.float32(FLAT_RADIUS))
    return np.where(ndimage.maximum_filter(bend | (depth_map.kind == EMPTY), 3), radii / FLAT_RADIUS, radii)


def _sampled(maps: DepthMaps) -> tuple[np.ndarray, int]:
    """The rows of some measured pixels, none of which claims another, and how many pixels each stands for."""
    measured, size = np.flatnonzero(maps.kinds == MEASURED), len(maps.kinds)
    stride = len(measured) // SAMPLED_PIXELS + 1
    unused = np.zeros(size, np.float32), np.zeros(size, np.uint8), np.zeros(size, bool)
    parts = thread_map(lambda some: _fused_rows(maps, some.copy(), unused), np.array_split(measured[::stride], SLABS))
    return np.concatenate(parts), stride


def _radii_and_slabs(maps: DepthMaps, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, the radius of its disc in world units, such that about `count` points are left; and its slab."""
    radii, slab_of = np.zeros(len(maps.kinds), np.float32), np.zeros(len(maps.kinds), np.uint8)
    sample, stride = _sampled(maps)
    best, bounds = slabs(sample[:, :3], SLABS, DIRECTIONS)

    def relate(view: int) -> None:
        maps.part(radii, view)[:] = _relative_radii(maps[view], maps[view].inverse_depth())

    thread_map(relate, range(len(maps)))
    at_one_pixel = stride * np.sum(1 / (sample[:, 5] * radii[sample[:, 3].astype(int)] ** 2))
    radius, side = max(float(np.sqrt(at_one_pixel / count)), 1.0), float(np.sqrt(len(maps.kinds) / len(maps)))

    def measure(view: int) -> None:
        depth_map, ours = maps[view], maps.part(radii, view)
        camera, inverse_depth, (u, v) = depth_map.camera, depth_map.inverse_depth(), depth_map.rays()
        shown = (depth_map.kind >= INTERPOLATED) & (inverse_depth > 0)
        depth = np.divide(1, inverse_depth, np.zeros_like(ours), where=shown)
        ours *= radius
        np.maximum(ours, INTERPOLATED_RADIUS * side, out=ours, where=depth_map.kind == INTERPOLATED)
        ours *= depth / np.float32(camera.focal)
        x, y, z = (camera.R @ DIRECTIONS[best]).astype(np.float32)
        heights, its_slabs = (x * u + (y * v + z)) * depth, maps.part(slab_of, view)
        for cut in bounds[1:-1] - camera.centre @ DIRECTIONS[best]:
            its_slabs += heights > float(cut)

    thread_map(measure, range(len(maps)))
    return radii, slab_of


def fuse(maps: DepthMaps, count: int) -> Cloud:
    """Roughly `count` points, or as many as the maps resolve. The maps must have measured pixels."""
    (radii, slab_of), claimed = _radii_and_slabs(maps, count), np.zeros(len(maps.kinds), bool)
    groups = thread_rows(lambda kind, slab, radius: (SLABS * kind + slab) * (radius > 0), maps.kinds, slab_of, radii)

    def take(group: int) -> np.ndarray:
        cells = np.flatnonzero(groups == group)
        cells = cells[~claimed[cells]]
        # Sorted only by half octaves of size, so that a view's pixels stay together in memory.
        ranks = np.floor(2 * np.log2(radii[cells])).astype(np.int16)
        return _fused_rows(maps, cells[np.argsort(ranks, kind="stable")], (radii, slab_of, claimed))

    turns = (
        range(SLABS * kind + odd, SLABS * (kind + 1), 2) for kind in (MEASURED, PLANAR, INTERPOLATED) for odd in (0, 1)
    )
    found = np.concatenate([rows for turn in turns for rows in thread_map(take, turn)])
    kinds, spacing = maps.kinds[found[:, 3].astype(int)], radii[found[:, 3].astype(int)].astype(float)
    largest_error = spacing * np.where(kinds == INTERPOLATED, INTERPOLATED_ERROR, LARGEST_ERROR)
    cloud = Cloud(found[:, :3], kinds, spacing, np.minimum(found[:, 4] ** -0.5, largest_error), found[:, 6])
    wanted = kinds == MEASURED
    wanted[~wanted] = ~_beside_a_camera(cloud.points[~wanted], maps)
    return cloud.take(wanted)


def _beside_a_camera(points: np.ndarray, maps: DepthMaps) -> np.ndarray:
    """The points much nearer to some camera than all that it measured. The photographer stood there, so it is free."""
    axes, beside = points.T.copy(), np.zeros(len(points), bool)

    def clear(view: int) -> None:
        depth_map = maps[view]
        measured = depth_map.inverse_depth()[depth_map.kind == MEASURED][::5]
        if len(measured):
            squares = np.square(axes - depth_map.camera.centre[:, None]).sum(0)
            beside[squares <= (CLEARANCE / np.percentile(measured, 99)) ** 2] = True

    thread_map(clear, range(len(maps)))
    return beside


@exact_kernel
def _find_overruled(
    table: np.ndarray, cells: np.ndarray, kinds: np.ndarray, view: int, points: np.ndarray, radii: np.ndarray,
    overruled: np.ndarray,
) -> None:  # fmt: skip
    start, width = int(table[view, START]), overruled.shape[1]
    for index in range(len(points)):
        cell, u, v, inverse_depth = locate(table, view, row(points, index))
        if cell < 0 or not INTERPOLATED <= kinds[cell] <= PLANAR:
            continue
        if inverse_depth - surface_at(cells, cell, u, v) > SEEN_THROUGH * cells[cell, TOLERANCE]:
            line, column = divmod(cell - start, width)
            steps = int(min(radii[index] * inverse_depth * table[view, FX] + 0.5, 4))
            for y in range(max(line - steps, 0), min(line + steps + 1, len(overruled))):
                for x in range(max(column - steps, 0), min(column + steps + 1, width)):
                    overruled[y, x] = True


def without_overruled_pixels(maps: DepthMaps, cloud: Cloud) -> DepthMaps:
    """Marks as ignored the interpolated and planar pixels whose depth lies behind a well confirmed point.

    Each weighs little in the cut, but a thin part stands in front of hundreds, which together would carve it away.
    """
    measured = cloud.take((cloud.kinds == MEASURED) & (cloud.votes >= len(maps) / VIEWS_A_VOTE))
    kinds = maps.kinds.copy()

    def overrule(view: int) -> None:
        ours = maps.part(kinds, view)
        overruled = np.zeros(ours.shape, bool)
        _find_overruled(maps.table, maps.cells, maps.kinds, view, measured.points, measured.spacing, overruled)
        ours[overruled & (ours >= INTERPOLATED) & (ours <= PLANAR)] = IGNORED

    thread_map(overrule, range(len(maps)))
    return replace(maps, kinds=kinds)
