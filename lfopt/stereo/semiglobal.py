"""Semi-global smoothing of a cost volume (Hirschmüller 2008)."""

import numpy as np

from lfopt.jit import inlined, kernel
from lfopt.threads import for_ranges, thread_map

i16 = np.int16
u64 = np.uint64

LARGEST_COST = 2000  # with a jump of at most as much, eight paths sum within int16
_WALL = 16000  # the cost of the padding beside the first and last label, which no path takes


@inlined
def _extend(
    costs: np.ndarray, totals: np.ndarray, at: u64, labels: u64, before: np.ndarray, source: u64, after: np.ndarray,
    sink: u64, step: i16, jump: i16,
) -> None:  # fmt: skip
    """One pixel of one path. Paths are kept with their least value subtracted."""
    least = i16(_WALL)
    for label in range(labels):
        beside = min(before[source + label], before[source + label + u64(2)])
        value = i16(costs[at + label] + min(min(before[source + label + u64(1)], i16(beside + step)), jump))
        after[sink + label + u64(1)] = value
        least = min(least, value)
    for label in range(labels):
        value = i16(after[sink + label + u64(1)] - least)
        after[sink + label + u64(1)] = value
        totals[at + label] = i16(totals[at + label] + value)


@kernel
def _scan(
    volume: np.ndarray, guide: np.ndarray, steps: np.ndarray, jumps: np.ndarray, heading: int, sums: np.ndarray
) -> None:
    """Adds the four paths that run with the scan: down and right for heading 1, up and left for -1."""
    height, width, labels = volume.shape
    costs, totals = volume.ravel(), sums.ravel()
    slot = labels + 2
    paths = np.full((2, 4 * (width + 2), slot), _WALL, i16)
    paths[:, :, 1:-1] = 0
    before, after = paths[0].ravel(), paths[1].ravel()
    for line in range(height):
        row = line if heading > 0 else height - 1 - line
        for place in range(width):
            column = place if heading > 0 else width - 1 - place
            for path in range(4):
                across, down = (heading, 0) if path == 3 else (path - 1, heading)
                their_row, their_column = min(max(row - down, 0), height - 1), min(max(column - across, 0), width - 1)
                contrast = 0
                for channel in range(3):
                    ours, theirs = guide[row, column, channel], guide[their_row, their_column, channel]
                    contrast = max(contrast, int(abs(np.int64(ours) - np.int64(theirs))))
                sink = (path * (width + 2) + column + 1) * slot
                at = u64((row * width + column) * labels)
                source = after if path == 3 else before
                earlier, step, jump = u64(sink - across * slot), steps[contrast], jumps[contrast]
                _extend(costs, totals, at, u64(labels), source, earlier, after, u64(sink), step, jump)
        before, after = after, before


@kernel
def _choose(top: int, bottom: int, down: np.ndarray, up: np.ndarray, chosen: np.ndarray) -> None:
    labels = down.shape[2]
    for row in range(top, bottom):
        for column in range(down.shape[1]):
            first, second = down[row, column], up[row, column]
            key = np.int32(2**31 - 1)
            for label in range(labels):
                key = min(key, np.int32((first[label] + second[label]) * 1024 + label))
            best, offset = key % 1024, 0.0
            if 0 < best < labels - 1:
                below = first[best - 1] + second[best - 1] - key // 1024
                above = first[best + 1] + second[best + 1] - key // 1024
                offset = (below - above) / (2 * max(below, above, 1))
            chosen[row, column] = best + offset


def smoothest_labels(volume: np.ndarray, guide: np.ndarray, step: int, jump: int, contrast: float) -> np.ndarray:
    """The best label of each pixel, with a fraction, for int16 costs [H, W, L] of at most `LARGEST_COST`.

    A change of one label between neighbours costs `step`. Any larger one costs `jump`. Both cost less where the uint8
    colours of `guide` differ: a jump half at a difference of `contrast`, and a step at twice that. If steps cost the
    same everywhere, a small jump would spread into a ramp over the plain surface beside it.
    """
    edges = np.square(np.arange(256) / contrast)
    steps = (step / (1 + edges / 4)).astype(i16)
    jumps = np.maximum(jump / (1 + edges), steps).astype(i16)

    def scan(heading: int) -> np.ndarray:
        sums = np.zeros(volume.shape, i16)
        _scan(volume, np.array(guide), steps, jumps, heading, sums)
        return sums

    chosen = np.empty(volume.shape[:2], np.float32)
    for_ranges(_choose, len(chosen), *thread_map(scan, (1, -1)), chosen)
    return chosen
