"""PatchMatch stereo (Bleyer et al. 2011): a slanted plane for each pixel, by propagation and random search.

A plane (a, b, c) gives the ray (u, v, 1) of its camera the inverse depth a·u + b·v + c, at any image size. A pixel
inherits from the neighbours that the sweep has just left, so the pixels of an antidiagonal are independent. They
advance as a front of 32, one in each SIMD lane, along a band of as many rows. A mask is 1 in the lanes that it chooses,
and 0 in the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfopt import simd
from lfopt.jit import inlined, kernel, subroutine
from lfopt.lumigraph.weights import parallax_scale, source_table
from lfopt.simd import LANES, Lanes, aligned
from lfopt.stereo.patch_cost import (
    PATTERN,
    SCRATCH_ROWS,
    WORST_COST,
    PackedImages,
    Planes,
    Setup,
    Sources,
    cut_patch,
    patch_costs,
)

f32 = np.float32
# Each sweep's number, which seeds it and sets its direction, and its longest random step in pixels of parallax.
Sweeps = Sequence[tuple[int, float]]

GOOD_COST = 0.35  # a source with a lower cost supports the match; trades wrong matches against holes
STEEPEST_SLANT = 8.0  # the tangent between a plane's normal and the ray; 83 degrees
SAME_PLANE = 0.05  # pixels of parallax within which a neighbour's plane is not worth trying
FAR_NEIGHBOUR = 12  # pixels of the lattice, within which a random plane is borrowed, to cross gaps and thin parts
SETTLED_COST = 0.25 * GOOD_COST  # a pixel whose mean cost is below this tries no random plane
TURN = 0.25  # the longest random turn of a plane, as a share of the steepest random slant, for a pixel of reach
# The last step to the parabola's lowest point: its damping, in units of cost, and its limit in pixels of parallax.
POLISH_DAMPING, LONGEST_POLISH = 0.1, 0.3
# A proposal is given up early when its cost trails the best plane's by this much for each source still to come.
JUMP_SLACK, NUDGE_SLACK = 0.08, 0.005  # if it is over a pixel of parallax away, and if it is nearer
UNFIT = 1e3  # the cost of a start that is too steep or out of range, so that any other plane beats it


@dataclass(frozen=True)
class PatchMatchOptions:
    """How patches are compared.

    Attributes:
        noise: The contrast, in grey levels, below which a patch counts as textureless. `noise_floor` may lower it.
        colour_spread: The distance from the centre's colour at which a sample has half the weight.
        smoothness: The cost of lying a pixel of parallax or more off all four neighbours.
        slanted: Whether planes may turn away from the image plane.
        alternating: Whether only even sweeps try random planes and only odd ones turn a plane, and nudges skip the
            sources that failed. That reads a third fewer patches, and loses little from a start near the answer.
    """

    noise: float = 1.5
    colour_spread: float = 10.0
    smoothness: float = 0.04
    slanted: bool = True
    alternating: bool = False


class Match(NamedTuple):
    """Each pixel's best plane [h, w, 3], how many sources `support` it, and its `sharpness`: the mean rise of their
    cost a pixel of parallax away."""

    planes: np.ndarray
    support: np.ndarray
    sharpness: np.ndarray


class Front(NamedTuple):
    """The `columns` and `rows` of its pixels on the lattice, their rays (u, v, 1), and the mask of the `wanted`.

    It runs down and to the left from the `column` and `row` of its first pixel, which may lie beside the lattice.
    """

    columns: Lanes
    rows: Lanes
    u: Lanes
    v: Lanes
    wanted: Lanes
    column: int
    row: int


class Buffers(NamedTuple):
    """What a search works in.

    Attributes:
        scratch: That of `patch_costs`.
        numbers: [7, 32], for values that are made or used one lane at a time.
        kept: The costs [F, S, 32] of each front's best planes in each source. They last from sweep to sweep.
        tried: The same [S, 32] of the planes on trial.
    """

    scratch: np.ndarray
    numbers: np.ndarray
    kept: np.ndarray
    tried: np.ndarray


@inlined
def _where(mask: Lanes, chosen: Lanes, other: Lanes) -> Lanes:
    return mask * chosen + (1 - mask) * other


@inlined
def _inverse_depth(planes: Planes, u: Lanes, v: Lanes) -> Lanes:
    return planes[0] * u + planes[1] * v + planes[2]


@subroutine
def _planes_at(planes: np.ndarray, columns: Lanes, rows: Lanes) -> Planes:
    height, width, _ = planes.shape
    xs, ys = simd.minimum(simd.maximum(columns, 0), width - 1), simd.minimum(simd.maximum(rows, 0), height - 1)
    cells = (simd.truncated(ys) * width + simd.truncated(xs)) * 3
    a, b, c = simd.gather(planes, 0, cells), simd.gather(planes, 1, cells), simd.gather(planes, 2, cells)
    return simd.bits_as_floats(a), simd.bits_as_floats(b), simd.bits_as_floats(c)


@inlined
def _neighbour_depths(planes: np.ndarray, front: Front, step: f32) -> tuple[Lanes, ...]:
    """The inverse depths to the left, to the right, above and below."""
    columns, rows, u, v, _, _, _ = front
    return (
        _inverse_depth(_planes_at(planes, columns - 1, rows), u - step, v),
        _inverse_depth(_planes_at(planes, columns + 1, rows), u + step, v),
        _inverse_depth(_planes_at(planes, columns, rows - 1), u, v - step),
        _inverse_depth(_planes_at(planes, columns, rows + 1), u, v + step),
    )


@inlined
def _roughness(planes: Planes, depth: Lanes, neighbours: tuple[Lanes, ...], step: f32, pixel: f32) -> Lanes:
    """From 0 on the neighbours' plane to 1 a pixel of parallax off them all."""
    across, down = planes[0] * step, planes[1] * step
    left = simd.minimum(simd.absolute(depth - across - neighbours[0]), pixel)
    right = simd.minimum(simd.absolute(depth + across - neighbours[1]), pixel)
    above = simd.minimum(simd.absolute(depth - down - neighbours[2]), pixel)
    below = simd.minimum(simd.absolute(depth + down - neighbours[3]), pixel)
    return (left + right + above + below) * (f32(0.25) / pixel)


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
    trial: int, sweep: int, reach: f32, planes: np.ndarray, front: Front, setup: Setup, best: Planes,
    numbers: np.ndarray,
) -> Planes:  # fmt: skip
    height, width, _ = planes.shape
    columns, rows, u, v, _, _, _ = front
    heading, first_cell = 1 - 2 * (sweep % 2), (sweep * height + front.row) * width + front.column
    if trial < FAR:
        sideways = heading if trial == ROW_NEIGHBOUR else 0
        return _planes_at(planes, columns - sideways, rows - (heading - sideways))
    for lane in range(LANES):
        cell = first_cell + lane * (width - 1)
        numbers[0, lane], numbers[1, lane], numbers[2, lane] = _random_numbers(8 * cell + trial)
        numbers[3, lane] = cell & 1
    first, second, third = simd.load(numbers, 0), simd.load(numbers, LANES), simd.load(numbers, 2 * LANES)
    if trial == FAR:
        across, down = simd.truncated(first * FAR_NEIGHBOUR), simd.truncated(second * FAR_NEIGHBOUR)
        return _planes_at(planes, columns + simd.as_floats(across), rows + simd.as_floats(down))
    a, b, depth = best[0], best[1], _inverse_depth(best, u, v)
    if trial == RANDOM:  # squared in every other cell, so that the far part of a wide range gets its share
        share = _where(simd.load(numbers, 3 * LANES), simd.absolute(first), first * first)
        depth = setup.low + (setup.high - setup.low) * share
        a, b = second * simd.absolute(second) * depth * setup.slant, third * simd.absolute(third) * depth * setup.slant
    elif trial == SHIFTED:
        depth = depth + first * simd.absolute(first) * reach * setup.pixel
    else:
        turn = first * reach * depth * setup.slant * TURN
        a, b = a + second * turn, b + third * turn
    return a, b, depth - a * u - b * v


@inlined
def _is_allowed(planes: Planes, depth: Lanes, setup: Setup) -> Lanes:
    """The mask of those that are in range, and not too steep."""
    a, b, _ = planes
    steep = simd.greater(a * a + b * b, depth * depth * (STEEPEST_SLANT * STEEPEST_SLANT))
    return (1 - steep) * (1 - simd.greater(setup.low, depth) - simd.greater(depth, setup.high))


@inlined
def _improved(
    sources: Sources, setup: Setup, sweep: int, reach: f32, planes: np.ndarray, front: Front,
    best: Planes, kept: np.ndarray, buffers: Buffers,
) -> Planes:  # fmt: skip
    """The best of each pixel's plane and its proposals. `kept` [S, 32] holds the costs of the best so far."""
    count, u, v, step = len(kept), front.u, front.v, setup.u_by_x * f32(setup.stride)
    neighbours, smoothness = _neighbour_depths(planes, front, step), setup.smoothness * f32(count)
    best_depth = _inverse_depth(best, u, v)
    # The best plane's cost is `prior` before any source, and `least` with them all.
    prior = smoothness * _roughness(best, best_depth, neighbours, step, setup.pixel)
    least = prior = prior + UNFIT * (1 - _is_allowed(best, best_depth, setup))
    for source in range(count):
        least = least + simd.load(kept, source * LANES)
    for trial in range(PROPOSALS):
        if setup.alternating and trial == (RANDOM if sweep % 2 else TURNED):
            continue
        plane = _proposal(trial, sweep, reach, planes, front, setup, best, buffers.numbers)
        depth = _inverse_depth(plane, u, v)
        gap, active = simd.absolute(depth - best_depth), front.wanted * _is_allowed(plane, depth, setup)
        jumps = simd.greater(gap, setup.pixel)
        if trial < FAR:
            tilt = simd.absolute(plane[0] - best[0]) + simd.absolute(plane[1] - best[1])
            active = active * simd.greater(gap + tilt * (4 * setup.u_by_x), setup.pixel * SAME_PLANE)
        elif trial <= RANDOM:
            active = active * (jumps if trial == FAR else simd.greater(least, SETTLED_COST * count))
        rough = smoothness * _roughness(plane, depth, neighbours, step, setup.pixel)
        cost, rival, slack = rough, prior, NUDGE_SLACK + (JUMP_SLACK - NUDGE_SLACK) * jumps
        # If a pixel matches in some source, a nudge is not tried in one where it failed, which mostly hides it.
        nudges = (1 - jumps) * simd.greater(WORST_COST * (count - 1) + GOOD_COST, least) * setup.alternating
        for source in range(count):
            active, own = active * simd.greater(least, cost), simd.load(kept, source * LANES)
            if simd.reduce_sum(active) == 0:
                break
            read = active * simd.maximum(1 - nudges, simd.greater(WORST_COST, own))
            costs = patch_costs(sources, source, setup, u, v, plane, read, buffers.scratch)
            simd.store(buffers.tried, source * LANES, costs)
            cost, rival = cost + costs, rival + own
            active = active * simd.greater(rival + slack * (count - 1 - source), cost)
        for source in range(count):
            costs = _where(active, simd.load(buffers.tried, source * LANES), simd.load(kept, source * LANES))
            simd.store(kept, source * LANES, costs)
        best = _where(active, plane[0], best[0]), _where(active, plane[1], best[1]), _where(active, plane[2], best[2])
        best_depth = _where(active, depth, best_depth)
        prior, least = _where(active, rough, prior), _where(active, cost, least)
    return best


@inlined
def _assess(sources: Sources, setup: Setup, front: Front, best: Planes, kept: np.ndarray, buffers: Buffers) -> None:
    """Counts the sources that match, and how much their cost rises a pixel of parallax to either side. That support,
    the sharpness, and the step to the parabola's lowest point go into the buffers' `numbers`."""
    u, v, (a, b, c) = front.u, front.v, best
    support = rise = slope = simd.broadcast(f32(0))
    for source in range(len(kept)):
        here = simd.load(kept, source * LANES)
        good = front.wanted * simd.greater(GOOD_COST, here)
        before = patch_costs(sources, source, setup, u, v, (a, b, c + setup.pixel), good, buffers.scratch)
        behind = patch_costs(sources, source, setup, u, v, (a, b, c - setup.pixel), good, buffers.scratch)
        support = support + good
        rise, slope = rise + good * ((before + behind) * 0.5 - here), slope + good * (behind - before) * 0.5
    shift = slope / (2 * simd.maximum(rise, 0) + POLISH_DAMPING)
    shift, depth = simd.minimum(simd.maximum(shift, -LONGEST_POLISH), LONGEST_POLISH), _inverse_depth(best, u, v)
    polished = simd.minimum(simd.maximum(depth + shift * setup.pixel, setup.low), setup.high)
    simd.store(buffers.numbers, 0, support)
    simd.store(buffers.numbers, LANES, rise / simd.maximum(support, 1))
    simd.store(buffers.numbers, 2 * LANES, polished - depth)


@inlined
def _cut_front(
    colours: np.ndarray, wanted: np.ndarray, pattern: np.ndarray, setup: Setup, column: int, row: int, buffers: Buffers
) -> Front:
    """The front that begins at a place. The patches of its wanted pixels go into the buffers."""
    numbers, stride = buffers.numbers, setup.stride
    for lane in range(LANES):
        x, y = column - lane, row + lane
        is_wanted = 0 <= x < wanted.shape[1] and y < wanted.shape[0] and wanted[y, x]
        numbers[0, lane], numbers[1, lane], numbers[2, lane] = x, y, is_wanted
        if is_wanted:
            cut_patch(colours, pattern, setup.colour_spread, x * stride, y * stride, lane, buffers.scratch)
    columns, rows = simd.load(numbers, 0), simd.load(numbers, LANES)
    xs, ys = columns * stride + 0.5, rows * stride + 0.5
    u, v = setup.u_by_x * xs + setup.u_by_y * ys + setup.u_at_0, setup.v_by_y * ys + setup.v_at_0
    return Front(columns, rows, u, v, simd.load(numbers, 2 * LANES), column, row)


@inlined
def _taken_up(
    sources: Sources, setup: Setup, planes: np.ndarray, front: Front, is_first: bool, kept: np.ndarray,
    scratch: np.ndarray,
) -> Planes:  # fmt: skip
    """The planes that the front has. In the first sweep their costs are not yet `kept`."""
    best = _planes_at(planes, front.columns, front.rows)
    for source in range(len(kept) if is_first else 0):
        costs = patch_costs(sources, source, setup, front.u, front.v, best, front.wanted, scratch)
        simd.store(kept, source * LANES, costs)
    return best


@inlined
def _store_front(front: Front, best: Planes, planes: np.ndarray, assessment: np.ndarray, numbers: np.ndarray) -> None:
    """Copies the `best` planes of the wanted pixels to the lattice, and with them the first three `numbers`."""
    simd.store(numbers, 3 * LANES, best[0])
    simd.store(numbers, 4 * LANES, best[1])
    simd.store(numbers, 5 * LANES, best[2])
    simd.store(numbers, 6 * LANES, front.wanted)
    for lane in range(LANES):
        if numbers[6, lane]:
            y, x = np.uint64(front.row + lane), np.uint64(front.column - lane)
            for part in range(3):
                planes[y, x, part], assessment[y, x, part] = numbers[3 + part, lane], numbers[part, lane]


@kernel
def _sweep(
    colours: np.ndarray, wanted: np.ndarray, sources: Sources, setup: Setup, sweep: int, reach: f32, is_first: bool,
    is_last: bool, planes: np.ndarray, assessment: np.ndarray, buffers: Buffers,
) -> None:  # fmt: skip
    """Improves the planes front by front: from the top left in even sweeps, from the bottom right in odd ones.

    With a `reach` of 0 they stay. The last sweep fills the `assessment` [h, w, 3] with what `_assess` finds.
    """
    in_band, fronts = wanted.shape[1] + LANES - 1, len(buffers.kept)
    for turn in range(fronts):
        index = fronts - 1 - turn if sweep % 2 else turn
        row, column, kept = index // in_band * LANES, index % in_band, buffers.kept[index]
        front = _cut_front(colours, wanted, sources.pattern, setup, column, row, buffers)
        if simd.reduce_sum(front.wanted) == 0:
            continue
        best = _taken_up(sources, setup, planes, front, is_first, kept, buffers.scratch)
        if reach > 0:
            best = _improved(sources, setup, sweep, reach, planes, front, best, kept, buffers)
        if is_last:
            _assess(sources, setup, front, best, kept, buffers)
        _store_front(front, best, planes, assessment, buffers.numbers)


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
        numbers += [options.smoothness, 2.0 * options.slanted]
        self.setup = Setup(stride, options.alternating, *map(f32, numbers))
        self._pattern = np.concatenate([PATTERN, to_ray[:2, :2] @ PATTERN]).astype(f32, order="C")

    def run(self, sweeps: Sweeps) -> Match:
        packed, planes = self.packed, np.array(self.start, f32, order="C")
        colours = packed.images[self.view].rgba.view("<u4")[..., 0].copy()
        sources = Sources(packed.quads, packed.starts[self.sources], self.table, self._pattern)
        height, width = self.wanted.shape
        kept = np.zeros((-(-height // LANES) * (width + LANES - 1), len(self.sources), LANES), f32)
        scratch = aligned(SCRATCH_ROWS * LANES).reshape(SCRATCH_ROWS, LANES)
        scratch[:] = 0
        buffers = Buffers(scratch, np.zeros((7, LANES), f32), kept, kept[0].copy())
        inputs, assessment = (colours, self.wanted, sources, self.setup), np.zeros_like(planes)
        for turn, (sweep, reach) in enumerate(sweeps or [(0, 0)], 1):
            _sweep(*inputs, sweep, f32(reach), turn == 1, turn >= len(sweeps), planes, assessment, buffers)
        support, sharpness, steps = np.moveaxis(assessment, 2, 0)
        planes[..., 2] += steps
        return Match(planes, support.astype(np.uint8), sharpness)
