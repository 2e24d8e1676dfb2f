"""PatchMatch stereo (Bleyer et al. 2011): a slanted plane for each pixel, by propagation and random search.

A plane (a, b, c) gives the ray (u, v, 1) of its camera the inverse depth a·u + b·v + c, at any image size. Its
photo-consistency cost is 1 − NCC of a bilaterally weighted patch, truncated in each source so that an occluded one
adds only a constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfopt import simd
from lfopt.jit import inlined, kernel
from lfopt.lumigraph.weights import EPIPOLE, HEIGHT, MATRIX, WIDTH, parallax_scale, source_table
from lfopt.simd import LANES, Lanes
from lfopt.stereo.posed_image import PosedImage
from lfopt.threads import thread_map

f32 = np.float32
u32 = np.uint32
Plane = tuple[f32, f32, f32]
# Each sweep's number, which seeds it and sets its direction, and its longest random step in pixels of parallax.
Sweeps = Sequence[tuple[int, float]]

_SQUARE = np.indices((9, 9)).reshape(2, -1) - 4
_RADII = np.square(_SQUARE).sum(0)
PATTERN = _SQUARE[:, (_RADII == 1) | ((_RADII % 2 == 0) & (_RADII > 0) & (_RADII <= 18))]  # x and y of 32 samples

WORST_COST = 0.6  # of 1 − NCC. A point outside a source costs as much, or unmatched pixels would move out of view.
GOOD_COST = 0.35  # a source with a lower cost supports the match; trades wrong matches against holes
STEEPEST_SLANT = 8.0  # the tangent between a plane's normal and the ray; 83 degrees
LEAST_AREA = 0.15  # of a patch in a source, as a share of its own; less means that the source sees it edge-on
SAME_PLANE = 0.05  # pixels of parallax within which a neighbour's plane is not worth trying
FAR_NEIGHBOUR = 12  # pixels of the lattice, within which a random plane is borrowed, to cross gaps and thin parts
SETTLED_COST = 0.25 * GOOD_COST  # a pixel whose mean cost is below this tries no random plane
TURN = 0.25  # the longest random turn of a plane, as a share of the steepest random slant, for a pixel of reach
# The last step to the parabola's lowest point: its damping, in units of cost, and its limit in pixels of parallax.
POLISH_DAMPING, LONGEST_POLISH = 0.1, 0.3
# A proposal is given up early when its cost trails the best plane's by this much for each source still to come.
JUMP_SLACK, NUDGE_SLACK = 0.08, 0.005  # if it is over a pixel of parallax away, and if it is nearer


@dataclass(frozen=True)
class PatchMatchOptions:
    """How patches are compared.

    Attributes:
        noise: The contrast, in grey levels, below which a patch counts as textureless. `noise_floor` may lower it.
        colour_spread: The distance from the centre's colour at which a sample has half the weight.
        smoothness: The cost of lying a pixel of parallax or more off all four neighbours.
        slanted: Whether planes may turn away from the image plane.
    """

    noise: float = 1.5
    colour_spread: float = 10.0
    smoothness: float = 0.04
    slanted: bool = True


class PackedImages(NamedTuple):
    """All views at one size. `quads` holds each pixel's grey with the three to its right and below, in one word, so
    that a bilinear read is one load. The word is 0 where the pixel is transparent."""

    images: Sequence[PosedImage]
    quads: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, images: Sequence[PosedImage]) -> "PackedImages":
        starts = np.cumsum([0, *(image.rgba[..., 0].size for image in images)])
        quads = np.empty(starts[-1], u32)
        thread_map(lambda view: _pack_quads(np.array(images[view].rgba), quads[starts[view] :]), range(len(images)))
        return cls(images, quads, starts)


@kernel
def _pack_quads(rgba: np.ndarray, quads: np.ndarray) -> None:
    height, width = rgba.shape[:2]
    grey = np.empty((height + 1, width + 1), u32)
    for y in range(height + 1):
        for x in range(width + 1):
            row, column = min(y, height - 1), min(x, width - 1)
            summed = u32(rgba[row, column, 0]) + 2 * u32(rgba[row, column, 1]) + u32(rgba[row, column, 2])
            grey[y, x] = max((summed * u32(rgba[row, column, 3]) + 510) // 1020, 1)
    for y in range(height):
        for x in range(width):
            word = grey[y, x] | grey[y, x + 1] << 8 | grey[y + 1, x] << 16 | grey[y + 1, x + 1] << 24
            quads[y * width + x] = word if rgba[y, x, 3] > 0 else 0


class Setup(NamedTuple):
    """One view's search. Inverse depths lie in `low`..`high`, and `pixel` is the change for a pixel of parallax."""

    stride: int
    u_by_x: f32
    u_by_y: f32
    u_at_0: f32
    v_by_y: f32
    v_at_0: f32
    low: f32
    high: f32
    pixel: f32
    noise: f32
    colour_spread: f32
    smoothness: f32
    slant: f32


class Patch(NamedTuple):
    """A pixel's ray (u, v, 1), its samples' `weights`, which sum to 1, and the weighted zero-mean greys."""

    u: f32
    v: f32
    weights: Lanes
    contrasts: Lanes
    variance: f32


@inlined
def _ray(setup: Setup, column: int, row: int) -> tuple[f32, f32]:
    x, y = f32(column * setup.stride) + f32(0.5), f32(row * setup.stride) + f32(0.5)
    return setup.u_by_x * x + setup.u_by_y * y + setup.u_at_0, setup.v_by_y * y + setup.v_at_0


@inlined
def _cut_patch(colours: np.ndarray, pattern: np.ndarray, setup: Setup, column: int, row: int) -> Patch:
    height, width = colours.shape
    x, y = column * setup.stride, row * setup.stride
    xs = simd.minimum(simd.maximum(simd.load(pattern, 0) + x, 0), width - 1)
    ys = simd.minimum(simd.maximum(simd.load(pattern, LANES) + y, 0), height - 1)
    words, centre = simd.gather(colours, 0, simd.truncated(ys) * width + simd.truncated(xs)), colours[y, x]
    red = simd.byte(words, 0) - (centre & 255)
    green = simd.byte(words, 1) - (centre >> 8 & 255)
    blue = simd.byte(words, 2) - (centre >> 16 & 255)
    weights = (simd.byte(words, 3) + 1) / (red * red + green * green + blue * blue + setup.colour_spread)
    weights = weights * (f32(1) / simd.reduce_sum(weights))
    greys = (red + green + green + blue) * 0.25
    greys = greys - simd.reduce_sum(greys * weights)
    u, v = _ray(setup, column, row)
    return Patch(u, v, weights, greys * weights, simd.reduce_sum(greys * greys * weights))


@inlined
def _inverse_depth(plane: Plane, u: f32, v: f32) -> f32:
    return plane[0] * u + plane[1] * v + plane[2]


@inlined
def _cost(
    quads: np.ndarray, start: int, table: np.ndarray, source: int, pattern: np.ndarray, setup: Setup, patch: Patch,
    plane: Plane,
) -> f32:  # fmt: skip
    """1 − NCC in one source. Across a patch the plane's homography is as good as affine."""
    ex, ey, ez = table[source, EPIPOLE], table[source, EPIPOLE + 1], table[source, EPIPOLE + 2]
    a, b, c = plane
    xu, xv = table[source, MATRIX] + ex * a, table[source, MATRIX + 1] + ex * b
    yu, yv = table[source, MATRIX + 3] + ey * a, table[source, MATRIX + 4] + ey * b
    zu, zv = table[source, MATRIX + 6] + ez * a, table[source, MATRIX + 7] + ez * b
    z = zu * patch.u + zv * patch.v + table[source, MATRIX + 8] + ez * c
    scale = f32(1) / max(z, f32(1e-6))
    x = (xu * patch.u + xv * patch.v + table[source, MATRIX + 2] + ex * c) * scale
    y = (yu * patch.u + yv * patch.v + table[source, MATRIX + 5] + ey * c) * scale
    xu, xv, yu, yv = (xu - x * zu) * scale, (xv - x * zv) * scale, (yu - y * zu) * scale, (yv - y * zv) * scale
    width, height = table[source, WIDTH], table[source, HEIGHT]
    area = (xu * yv - xv * yu) * setup.u_by_x * setup.v_by_y
    inside = f32(0) < x < width - f32(0.01) and f32(0) < y < height - f32(0.01)
    if not (z > f32(1e-6) and inside and area > f32(LEAST_AREA)):
        return f32(WORST_COST)
    if quads[np.uint64(start + np.int32(y) * np.int32(width) + np.int32(x))] == 0:
        return f32(WORST_COST)

    us, vs = simd.load(pattern, 2 * LANES), simd.load(pattern, 3 * LANES)
    xs = simd.minimum(simd.maximum(us * xu + (vs * xv + (x - f32(0.5))), 0), width - f32(1))
    ys = simd.minimum(simd.maximum(us * yu + (vs * yv + (y - f32(0.5))), 0), height - f32(1))
    columns, rows = simd.truncated(xs), simd.truncated(ys)
    words = simd.gather(quads, start, rows * np.int32(width) + columns)
    across, down = xs - simd.as_floats(columns), ys - simd.as_floats(rows)
    upper, lower = simd.byte(words, 0), simd.byte(words, 2)
    upper, lower = upper + across * (simd.byte(words, 1) - upper), lower + across * (simd.byte(words, 3) - lower)
    greys = upper + down * (lower - upper)
    weighted = greys * patch.weights
    mean = simd.reduce_sum(weighted)
    variance = max(simd.reduce_sum(weighted * greys) - mean * mean, f32(0))
    # With the noise added above and below the fraction, a textureless patch matches only another such patch.
    covariance = simd.reduce_sum(greys * patch.contrasts) + setup.noise
    ncc = covariance / np.sqrt((variance + setup.noise) * (patch.variance + setup.noise))
    return min(f32(1) - ncc, f32(WORST_COST))


@inlined
def _plane_at(planes: np.ndarray, column: int, row: int) -> Plane:
    y, x = np.uint64(min(max(row, 0), planes.shape[0] - 1)), np.uint64(min(max(column, 0), planes.shape[1] - 1))
    return planes[y, x, 0], planes[y, x, 1], planes[y, x, 2]


@inlined
def _neighbour_depths(planes: np.ndarray, column: int, row: int, u: f32, v: f32, step: f32) -> tuple[f32, ...]:
    """The inverse depths to the left, to the right, above and below."""
    return (
        _inverse_depth(_plane_at(planes, column - 1, row), u - step, v),
        _inverse_depth(_plane_at(planes, column + 1, row), u + step, v),
        _inverse_depth(_plane_at(planes, column, row - 1), u, v - step),
        _inverse_depth(_plane_at(planes, column, row + 1), u, v + step),
    )


@inlined
def _roughness(plane: Plane, depth: f32, neighbours: tuple[f32, ...], step: f32, pixel: f32) -> f32:
    """From 0 on the neighbours' plane to 1 a pixel of parallax off them all."""
    across, down = plane[0] * step, plane[1] * step
    level = min(abs(depth - across - neighbours[0]), pixel) + min(abs(depth + across - neighbours[1]), pixel)
    upright = min(abs(depth - down - neighbours[2]), pixel) + min(abs(depth + down - neighbours[3]), pixel)
    return (level + upright) * (f32(0.25) / pixel)


@inlined
def _random_numbers(seed: int) -> tuple[f32, f32, f32]:
    """Three numbers in −1..1 from the SplitMix64 hash, so that no generator's state is shared."""
    word = np.uint64(seed) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ word >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ word >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    unit = f32(1 / 32768)
    first, second = np.int16(word >> np.uint64(48)), np.int16(word >> np.uint64(32))
    return f32(first) * unit, f32(second) * unit, f32(np.int16(word >> np.uint64(16))) * unit


# The planes that a pixel tries, in turn.
ROW_NEIGHBOUR, COLUMN_NEIGHBOUR, FAR, RANDOM, SHIFTED, TURNED, PROPOSALS = range(7)


@inlined
def _proposal(
    trial: int, seed: int, planes: np.ndarray, column: int, row: int, heading: int, setup: Setup, u: f32, v: f32,
    best: Plane, reach: f32,
) -> Plane:  # fmt: skip
    if trial == ROW_NEIGHBOUR:
        return _plane_at(planes, column - heading, row)
    if trial == COLUMN_NEIGHBOUR:
        return _plane_at(planes, column, row - heading)
    first, second, third = _random_numbers(seed)
    if trial == FAR:
        return _plane_at(planes, column + int(first * FAR_NEIGHBOUR), row + int(second * FAR_NEIGHBOUR))
    a, b, depth = best[0], best[1], _inverse_depth(best, u, v)
    if trial == RANDOM:  # squared, so that the far part of a wide range gets its share
        depth = setup.low + (setup.high - setup.low) * (abs(first) if seed & 8 else first * first)
        a, b = second * abs(second) * depth * setup.slant, third * abs(third) * depth * setup.slant
    elif trial == SHIFTED:
        depth += first * abs(first) * reach * setup.pixel
    else:
        turn = first * reach * depth * setup.slant * f32(TURN)
        a, b = a + second * turn, b + third * turn
    return a, b, depth - a * u - b * v


@kernel
def _sweep(
    colours: np.ndarray, wanted: np.ndarray, quads: np.ndarray, starts: np.ndarray, table: np.ndarray,
    pattern: np.ndarray, setup: Setup, sweep: int, reach: f32, planes: np.ndarray,
) -> None:  # fmt: skip
    """Improves each plane in turn: from the top left in even sweeps, from the bottom right in odd ones."""
    height, width = wanted.shape
    sources, heading, step = len(table), 1 - 2 * (sweep % 2), setup.u_by_x * f32(setup.stride)
    sums = np.zeros((2, sources), f32)  # running over the sources: of the best plane, and of the one on trial
    for line in range(height):
        for place in range(width):
            row, column = (line, place) if heading > 0 else (height - 1 - line, width - 1 - place)
            if not wanted[row, column]:
                continue
            patch = _cut_patch(colours, pattern, setup, column, row)
            u, v, seed = patch.u, patch.v, 8 * ((sweep * height + row) * width + column)
            neighbours = _neighbour_depths(planes, column, row, u, v, step)
            best, kept = _plane_at(planes, column, row), 0
            for source in range(sources):
                sums[0, source] = sources + 1
            for trial in range(-1, PROPOSALS):
                plane = best
                if trial >= 0:
                    plane = _proposal(trial, seed + trial, planes, column, row, heading, setup, u, v, best, reach)
                depth = _inverse_depth(plane, u, v)
                gap = abs(depth - _inverse_depth(best, u, v))
                tilt = abs(plane[0] - best[0]) + abs(plane[1] - best[1])
                if 0 <= trial <= FAR and gap + 4 * setup.u_by_x * tilt < setup.pixel * f32(SAME_PLANE):
                    continue
                if trial == FAR and gap < setup.pixel:
                    continue
                if trial == RANDOM and sums[kept, sources - 1] < f32(SETTLED_COST) * sources:
                    continue
                steep = plane[0] ** 2 + plane[1] ** 2 > (f32(STEEPEST_SLANT) * depth) ** 2
                if steep or not setup.low <= depth <= setup.high:
                    continue
                cost = setup.smoothness * sources * _roughness(plane, depth, neighbours, step, setup.pixel)
                slack = f32(JUMP_SLACK if gap > setup.pixel else NUDGE_SLACK)
                for source in range(sources):
                    if cost >= sums[kept, sources - 1]:
                        break
                    cost += _cost(quads, starts[source], table, source, pattern, setup, patch, plane)
                    sums[1 - kept, source] = cost
                    if cost >= sums[kept, source] + slack * (sources - 1 - source):
                        break
                else:
                    best, kept = plane, 1 - kept
            planes[row, column, 0], planes[row, column, 1], planes[row, column, 2] = best


@kernel
def _assess(
    colours: np.ndarray, wanted: np.ndarray, quads: np.ndarray, starts: np.ndarray, table: np.ndarray,
    pattern: np.ndarray, setup: Setup, planes: np.ndarray, support: np.ndarray, sharpness: np.ndarray,
) -> None:  # fmt: skip
    """Counts the sources that match, and how much their cost rises a pixel of parallax to either side. The plane moves
    to the lowest point of that parabola."""
    for row in range(wanted.shape[0]):
        for column in range(wanted.shape[1]):
            if not wanted[row, column]:
                continue
            patch = _cut_patch(colours, pattern, setup, column, row)
            a, b, c = _plane_at(planes, column, row)
            matches, rise, slope = 0, f32(0), f32(0)
            for source in range(len(table)):
                for side in (0, 1, -1):
                    plane = a, b, c + f32(side) * setup.pixel
                    cost = _cost(quads, starts[source], table, source, pattern, setup, patch, plane)
                    if side == 0 and cost > f32(GOOD_COST):
                        break
                    matches += side == 0
                    rise += -cost if side == 0 else f32(0.5) * cost
                    slope += f32(0.5 * side) * cost
            support[row, column], sharpness[row, column] = matches, rise / max(matches, 1)
            depth = _inverse_depth((a, b, c), patch.u, patch.v)
            shift = -slope / (2 * max(rise, f32(0)) + f32(POLISH_DAMPING))
            shift = min(max(shift, f32(-LONGEST_POLISH)), f32(LONGEST_POLISH)) * setup.pixel
            planes[row, column, 2] += min(max(depth + shift, setup.low), setup.high) - depth


class Match(NamedTuple):
    """Each pixel's best plane [h, w, 3], how many sources `support` it, and its `sharpness`: the mean rise of their
    cost a pixel of parallax away."""

    planes: np.ndarray
    support: np.ndarray
    sharpness: np.ndarray


class PatchMatch:
    """The search for the planes of the `wanted` pixels on a view's lattice, within a range of inverse depth.

    Attributes:
        start: The planes [h, w, 3] to begin from.
        pixel: The inverse depth that moves a point by about a pixel in the sources.
        table: The `source_table`.
    """

    def __init__(
        self, packed: PackedImages, view: int, sources: Sequence[int], start: np.ndarray, wanted: np.ndarray,
        stride: int, span: tuple[float, float], options: PatchMatchOptions,
    ) -> None:  # fmt: skip
        self.packed, self.view, self.sources, self.start, self.wanted = packed, view, list(sources), start, wanted
        camera, others = packed.images[view].camera, [packed.images[source].camera for source in sources]
        self.pixel = 1 / float(np.median([parallax_scale(camera, other) for other in others]))
        self.table = source_table(camera, others).astype(f32)
        to_ray = np.linalg.inv(camera.K)
        numbers = [*to_ray[0], *to_ray[1, 1:], *span, self.pixel, options.noise**2, options.colour_spread**2]
        self.setup = Setup(stride, *map(f32, [*numbers, options.smoothness, 2.0 * options.slanted]))
        self._pattern = np.concatenate([PATTERN, to_ray[:2, :2] @ PATTERN]).astype(f32, order="C")

    def run(self, sweeps: Sweeps) -> Match:
        packed, planes = self.packed, np.array(self.start, f32, order="C")
        colours, starts = packed.images[self.view].rgba.view("<u4")[..., 0].copy(), packed.starts[self.sources]
        inputs = colours, self.wanted, packed.quads, starts, self.table, self._pattern, self.setup
        for sweep, reach in sweeps:
            _sweep(*inputs, sweep, f32(reach), planes)
        match = Match(planes, np.zeros(planes.shape[:2], np.uint8), np.zeros(planes.shape[:2], f32))
        _assess(*inputs, *match)
        return match
