"""The matching costs of a plane sweep through a camera grid: truncated differences, averaged over groups of views."""

from typing import NamedTuple

import numpy as np

from lfopt.jit import inlined, kernel
from lfopt.simd import aligned
from lfopt.stereo.grid.interpolation import cubic_weights
from lfopt.stereo.semiglobal import LARGEST_COST
from lfopt.threads import for_ranges

f32 = np.float32
u64 = np.uint64

SECTORS = 8  # directions from the reference, by which the views are grouped
CHANNELS = 4  # three colours and the detail
LARGEST_DIFFERENCE = 20.0  # of the weighted channels together; truncated, so that an occluded view adds a constant
PRIOR_VIEWS = 0.1  # mismatching views added to every group, so that a few views do not win by luck
COST_UNIT = 32  # integer steps of the cost volume for a difference of 1


class SweptPlanes(NamedTuple):
    """P planes, as S sources see them.

    Attributes:
        offsets: The shift (x, y) of each source's image, [P, S, 2].
        occluders: The inverse depth of the nearest known surface in each source, [S, H, W].
        hiding: The inverse depth above which that surface hides the plane, [P, S].
        gains: The factor on each source's differences, [P, S].
        weights: The weight of each source in a mean, [S]. They average 1.
        sectors: The sector of each source, [S].
        groups: Which sectors each group of views holds, [G, SECTORS].
        handicaps: The factor on each group's cost, [G].
    """

    offsets: np.ndarray
    occluders: np.ndarray
    hiding: np.ndarray
    gains: np.ndarray
    weights: np.ndarray
    sectors: np.ndarray
    groups: np.ndarray
    handicaps: np.ndarray


@inlined
def _add_view(
    wanted: np.ndarray, source: np.ndarray, x: float, y: float, occluders: np.ndarray, hiding: f32, gain: f32,
    weight: f32, scratch: np.ndarray, tally: np.ndarray,
) -> None:  # fmt: skip
    """Adds a row's differences to the source's row at `y`, shifted by `x`, and their weight, to `tally` [2, W].

    Places where the source's row of `occluders` exceeds `hiding` are left out.
    """
    last, width = len(source) - 1, wanted.shape[1]
    column, line = int(np.floor(x)), int(y)
    across, down = cubic_weights(f32(x - column)), cubic_weights(f32(y - line))
    first, stop = max(0, 1 - column), min(width, width - 2 - column)
    length, ours, theirs = u64(max(stop - first, 0)), u64(first), u64(first + column - 1)
    a, b, c, d = u64(max(line - 1, 0)), u64(line), u64(min(line + 1, last)), u64(min(line + 2, last))
    for channel in range(CHANNELS):
        for i in range(width):
            upper = down[0] * source[a, channel, i] + down[1] * source[b, channel, i]
            scratch[channel, i] = upper + down[2] * source[c, channel, i] + down[3] * source[d, channel, i]
    nearest, sums, weights = u64(first + int(np.floor(x + 0.5))), tally[0], tally[1]
    for i in range(length):
        difference, at = f32(0), theirs + i
        for channel in range(CHANNELS):
            left = across[0] * scratch[channel, at] + across[1] * scratch[channel, at + u64(1)]
            right = across[2] * scratch[channel, at + u64(2)] + across[3] * scratch[channel, at + u64(3)]
            difference += abs(left + right - wanted[channel, ours + i])
        seen = weight * f32(occluders[nearest + i] <= hiding)
        sums[ours + i] += seen * min(gain * difference, f32(LARGEST_DIFFERENCE))
        weights[ours + i] += seen


@inlined
def _best_group(tallies: np.ndarray, groups: np.ndarray, handicaps: np.ndarray, scratch: np.ndarray) -> None:
    """Leaves the least mean difference of any group of sectors in `scratch[0]`, and clears the `tallies`."""
    width = scratch.shape[1]
    for i in range(width):
        scratch[0, i] = f32(LARGEST_DIFFERENCE)
    for group in range(len(groups)):
        for i in range(width):
            scratch[1, i], scratch[2, i] = f32(PRIOR_VIEWS * LARGEST_DIFFERENCE), f32(PRIOR_VIEWS)
        for sector in range(len(tallies)):
            for part in range(2 if groups[group, sector] else 0):
                for i in range(width):
                    scratch[1 + part, i] += tallies[sector, part, i]
        handicap = handicaps[group]
        for i in range(width):
            scratch[0, i] = min(scratch[0, i], handicap * scratch[1, i] / scratch[2, i])
    for sector in range(len(tallies)):
        for i in range(width):
            tallies[sector, 0, i] = tallies[sector, 1, i] = 0


@kernel
def _match_rows(
    top: int, bottom: int, layers: np.ndarray, offsets: np.ndarray, occluders: np.ndarray, hiding: np.ndarray,
    gains: np.ndarray, weights: np.ndarray, sectors: np.ndarray, groups: np.ndarray, handicaps: np.ndarray,
    volume: np.ndarray, tallies: np.ndarray, scratch: np.ndarray,
) -> None:  # fmt: skip
    """`tallies` [P, SECTORS, 2, W] begin at 0. A source serves all planes while its rows are in the cache."""
    _, height, _, width = layers.shape
    for row in range(top, bottom):
        for source in range(len(sectors)):
            for plane in range(len(offsets)):
                x, y = offsets[plane, source, 0], row + offsets[plane, source, 1]
                if 0 <= y <= height - 1:
                    nearest, tally = occluders[source, int(y + 0.5)], tallies[plane, sectors[source]]
                    above, gain, weight = hiding[plane, source], gains[plane, source], weights[source]
                    _add_view(layers[0, row], layers[source + 1], x, y, nearest, above, gain, weight, scratch, tally)
        for plane in range(len(offsets)):
            _best_group(tallies[plane], groups, handicaps, scratch)
            for i in range(width):
                volume[row, i, plane] = np.int16(min(scratch[0, i] * f32(COST_UNIT), f32(LARGEST_COST)))


def cost_volume(layers: np.ndarray, planes: SweptPlanes) -> np.ndarray:
    """The int16 costs [H, W, P] of the first of the float32 `layers` [1 + S, H, CHANNELS, W] against the others."""
    (_, height, _, width), count = layers.shape, len(planes.offsets)
    volume = np.empty((height, width, count), np.int16)
    if len(planes.groups) == 1 and planes.groups.all():  # sectors need not be kept apart
        planes = planes._replace(sectors=np.zeros_like(planes.sectors), groups=np.ones((1, 1), bool))

    def match(top: int, bottom: int) -> None:
        tallies = aligned(count * planes.groups.shape[1] * 2 * width).reshape(count, -1, 2, width)
        tallies[:], scratch = 0, aligned(CHANNELS * width).reshape(CHANNELS, width)
        _match_rows(top, bottom, layers, *planes, volume, tallies, scratch)

    for_ranges(match, height)
    return volume
