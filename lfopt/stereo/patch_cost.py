"""PatchMatch's photo-consistency, for a front of 32 pixels of one view.

The cost is 1 − NCC of a bilaterally weighted patch, truncated in each source so that an occluded one adds only a
constant. SIMD lanes hold the front's pixels while planes are projected, and one patch's samples while greys are read.
The patches do not wait for each other, so the processor overlaps their reads.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lfopt import simd
from lfopt.jit import inlined, kernel, subroutine
from lfopt.lumigraph.weights import EPIPOLE, HEIGHT, MATRIX, WIDTH
from lfopt.simd import LANES, Lanes
from lfopt.stereo.posed_image import PosedImage
from lfopt.threads import thread_map

f32 = np.float32
u32 = np.uint32
Planes = tuple[Lanes, Lanes, Lanes]

_SQUARE = np.indices((9, 9)).reshape(2, -1) - 4
_RADII = np.square(_SQUARE).sum(0)
PATTERN = _SQUARE[:, (_RADII == 1) | ((_RADII % 2 == 0) & (_RADII > 0) & (_RADII <= 18))]  # x and y of 32 samples

WORST_COST = 0.6  # of 1 − NCC. A point outside a source costs as much, or unmatched pixels would move out of view.
LEAST_AREA = 0.15  # of a patch in a source, as a share of its own; less means that the source sees it edge-on

# The rows of a front's `scratch` [SCRATCH_ROWS, 32], through which values pass between the two uses of the lanes.
X, Y, X_BY_U, X_BY_V, Y_BY_U, Y_BY_V = range(6)  # each patch's centre in a source, and its derivatives by the ray
SEEN, QUEUE = 6, 7  # the mask of the patches that are read there, and a list of their lanes
MEAN, SQUARE, PRODUCT, VARIANCE = range(8, 12)  # the weighted sums of the source's greys, and the patch's own variance
WEIGHTS, CONTRASTS, SCRATCH_ROWS = 12, 12 + LANES, 12 + 2 * LANES  # a row for each patch, with a sample in each lane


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
    alternating: bool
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


class Sources(NamedTuple):
    """A view's sources: the `quads` of all views, where each source `starts` in them, and their source `table`.

    `pattern` [4, 32] holds the samples' offsets in x, y, u and v.
    """

    quads: np.ndarray
    starts: np.ndarray
    table: np.ndarray
    pattern: np.ndarray


@inlined
def cut_patch(
    colours: np.ndarray, pattern: np.ndarray, spread: f32, x: int, y: int, lane: int, scratch: np.ndarray
) -> None:
    """Stores the samples' weights, which sum to 1, their weighted zero-mean greys, and the variance of those."""
    height, width = colours.shape
    xs = simd.minimum(simd.maximum(simd.load(pattern, 0) + x, 0), width - 1)
    ys = simd.minimum(simd.maximum(simd.load(pattern, LANES) + y, 0), height - 1)
    words, centre = simd.gather(colours, 0, simd.truncated(ys) * width + simd.truncated(xs)), colours[y, x]
    red = simd.byte(words, 0) - (centre & 255)
    green = simd.byte(words, 1) - (centre >> 8 & 255)
    blue = simd.byte(words, 2) - (centre >> 16 & 255)
    weights = (simd.byte(words, 3) + 1) / (red * red + green * green + blue * blue + spread)
    weights = weights * (f32(1) / simd.reduce_sum(weights))
    greys = (red + green + green + blue) * 0.25
    greys = greys - simd.reduce_sum(greys * weights)
    simd.store(scratch, (WEIGHTS + lane) * LANES, weights)
    simd.store(scratch, (CONTRASTS + lane) * LANES, greys * weights)
    scratch[VARIANCE, lane] = simd.reduce_sum(greys * greys * weights)


@inlined
def _project(
    table: np.ndarray, source: int, setup: Setup, u: Lanes, v: Lanes, planes: Planes, active: Lanes, scratch: np.ndarray
) -> None:
    """Finds the patches in a source. Across a patch, its plane's homography is as good as affine."""
    ex, ey, ez = table[source, EPIPOLE], table[source, EPIPOLE + 1], table[source, EPIPOLE + 2]
    a, b, c = planes
    xu, xv = table[source, MATRIX] + ex * a, table[source, MATRIX + 1] + ex * b
    yu, yv = table[source, MATRIX + 3] + ey * a, table[source, MATRIX + 4] + ey * b
    zu, zv = table[source, MATRIX + 6] + ez * a, table[source, MATRIX + 7] + ez * b
    z = zu * u + zv * v + table[source, MATRIX + 8] + ez * c
    in_front = simd.greater(z, 1e-6)
    scale = in_front / simd.maximum(z, 1e-6)
    x = (xu * u + xv * v + table[source, MATRIX + 2] + ex * c) * scale
    y = (yu * u + yv * v + table[source, MATRIX + 5] + ey * c) * scale
    xu, xv, yu, yv = (xu - x * zu) * scale, (xv - x * zv) * scale, (yu - y * zu) * scale, (yv - y * zv) * scale
    margins = simd.minimum(table[source, WIDTH] - x, table[source, HEIGHT] - y) - 0.01
    inside = simd.greater(simd.minimum(simd.minimum(x, y), margins), 0)
    facing = simd.greater((xu * yv - xv * yu) * (setup.u_by_x * setup.v_by_y), LEAST_AREA)
    simd.store(scratch, X * LANES, x)
    simd.store(scratch, Y * LANES, y)
    simd.store(scratch, X_BY_U * LANES, xu)
    simd.store(scratch, X_BY_V * LANES, xv)
    simd.store(scratch, Y_BY_U * LANES, yu)
    simd.store(scratch, Y_BY_V * LANES, yv)
    simd.store(scratch, SEEN * LANES, active * inside * facing)


@subroutine
def patch_costs(
    sources: Sources, source: int, setup: Setup, u: Lanes, v: Lanes, planes: Planes, active: Lanes, scratch: np.ndarray
) -> Lanes:
    """1 − NCC in one source, of the patches on the rays (u, v, 1) that the mask `active` chooses. The others
    get `WORST_COST`."""
    quads, start, table = sources.quads, sources.starts[source], sources.table
    _project(table, source, setup, u, v, planes, active, scratch)
    count = 0  # of the patches that are queued, which spares the loop below a branch that is hard to predict
    for lane in range(LANES):
        scratch[QUEUE, np.uint64(count)] = lane
        count += scratch[SEEN, lane] > 0
    width, height = table[source, WIDTH], table[source, HEIGHT]
    us, vs = simd.load(sources.pattern, 2 * LANES), simd.load(sources.pattern, 3 * LANES)
    for place in range(count):
        at = np.uint32(scratch[QUEUE, place])
        x, y = scratch[X, at], scratch[Y, at]
        scratch[SEEN, at] = quads[np.uint64(start + np.int32(y) * np.int32(width) + np.int32(x))] != 0
        xs = us * scratch[X_BY_U, at] + (vs * scratch[X_BY_V, at] + (x - f32(0.5)))
        ys = us * scratch[Y_BY_U, at] + (vs * scratch[Y_BY_V, at] + (y - f32(0.5)))
        xs, ys = simd.minimum(simd.maximum(xs, 0), width - f32(1)), simd.minimum(simd.maximum(ys, 0), height - f32(1))
        columns, rows = simd.truncated(xs), simd.truncated(ys)
        words = simd.gather(quads, start, rows * np.int32(width) + columns)
        across, down = xs - simd.as_floats(columns), ys - simd.as_floats(rows)
        upper, lower = simd.byte(words, 0), simd.byte(words, 2)
        upper, lower = upper + across * (simd.byte(words, 1) - upper), lower + across * (simd.byte(words, 3) - lower)
        greys = upper + down * (lower - upper)
        weighted = greys * simd.load(scratch, (WEIGHTS + at) * LANES)
        scratch[MEAN, at] = simd.reduce_sum(weighted)
        scratch[SQUARE, at] = simd.reduce_sum(weighted * greys)
        scratch[PRODUCT, at] = simd.reduce_sum(greys * simd.load(scratch, (CONTRASTS + at) * LANES))
    mean = simd.load(scratch, MEAN * LANES)
    theirs = simd.maximum(simd.load(scratch, SQUARE * LANES) - mean * mean, 0) + setup.noise
    ours = simd.load(scratch, VARIANCE * LANES) + setup.noise
    # With the noise added above and below the fraction, a textureless patch matches only another such patch.
    ncc = (simd.load(scratch, PRODUCT * LANES) + setup.noise) / simd.sqrt(ours * theirs)
    return simd.minimum(1 - ncc * simd.load(scratch, SEEN * LANES), WORST_COST)
