"""The soft blend, 32 pixels at a time. `Backend.shade_softly` defines it.

Images here are planes with a border, whose rows are padded to whole vectors.
"""

from collections.abc import Sequence

import numpy as np

from lfopt import simd
from lfopt.jit import exact_kernel, inlined, kernel
from lfopt.lumigraph.backend import Mixture, Shading, Source
from lfopt.lumigraph.blends import (
    DOUBT,
    ENOUGH_TRUST,
    HIDDEN_TRUST,
    LAYER_RADIUS,
    LEAST_ANGLE,
    LEAST_FACTOR,
    LEAST_PARALLAX,
    LEAST_SEEN,
    OVERHANG,
    SPREAD_RIDGE,
)
from lfopt.lumigraph.weights import (
    CENTRE,
    EPIPOLE,
    FADE,
    GAIN,
    HEIGHT,
    MATRIX,
    OCCLUDER_WIDTH,
    PARALLAX,
    SCALE_X,
    SCALE_Y,
    WEIGHT,
    WIDTH,
    mixture_table,
)
from lfopt.scene import Camera
from lfopt.simd import LANES, Lanes
from lfopt.threads import thread_map

f32 = np.float32
BAND_ROWS = 64  # few enough for a band's planes to stay in the cache
WINDOW = 2 * LAYER_RADIUS + 1

# The planes of a band: what is blended, then each layer's inverse depth and weight, then the share of an outline.
RED, GREEN, BLUE, ALPHA, VARIANCE, TRUST, TOTAL, OWN, OWN_WEIGHT, OTHER, OTHER_WEIGHT, OUTLINE, OPACITY = range(13)
RAY_X, RAY_Y, PLANES = range(OPACITY + 1, OPACITY + 4)


# What one source makes of 32 points: their place in it, its direction, and three weights.
X, Y, P, Q, SEEN, TRUSTED, SHARE, LOOK = range(0, 8 * LANES, LANES)
LOOKS = 512  # that go through the kernels together; few enough to stay in the cache


@inlined
def _unit(values: Lanes) -> Lanes:
    return simd.minimum(simd.maximum(values, 0), 1)


@kernel
def _lay_layers(
    depths: np.ndarray, parallax: f32, other_side: f32, rim: f32, columns: np.ndarray, planes: np.ndarray
) -> None:
    """Fills the planes OWN to OPACITY. `depths` has LAYER_RADIUS more rows at each end, and as many columns first.

    `columns` is room for four rows of `depths`.
    """
    rows, stride, size = planes.shape[1], depths.shape[1], planes.shape[1] * planes.shape[2]
    for row in range(rows):
        for x in range(0, stride, LANES):
            near = far = summed = count = simd.broadcast(0)
            far = far + 1e30
            for step in range(WINDOW):
                depth = simd.load(depths, (row + step) * stride + x)
                covered = simd.minimum(depth * 1e30, 1)
                near, far = simd.maximum(near, depth), simd.minimum(far, depth + (1 - covered) * 1e30)
                summed, count = summed + depth, count + covered
            simd.store(columns, x, near)
            simd.store(columns, stride + x, far)
            simd.store(columns, 2 * stride + x, summed)
            simd.store(columns, 3 * stride + x, count)
        for x in range(0, planes.shape[2], LANES):
            near = far = summed = count = simd.broadcast(0)
            far = far + 1e30
            for at in range(x, x + WINDOW):
                near, far = (
                    simd.maximum(near, simd.load(columns, at)),
                    simd.minimum(far, simd.load(columns, stride + at)),
                )
                summed, count = (
                    summed + simd.load(columns, 2 * stride + at),
                    count + simd.load(columns, 3 * stride + at),
                )
            own = simd.load(depths, (row + LAYER_RADIUS) * stride + x + LAYER_RADIUS)
            covered, at = simd.minimum(own * 1e30, 1), row * planes.shape[2] + x
            jump = covered * (near + simd.minimum(far, near) - 2 * own)
            gap = simd.maximum(jump, 0 - jump) * parallax
            drawn = (summed / simd.maximum(count, 1) - own) * jump * parallax * parallax
            outline = _unit(drawn / (gap * gap + 1e-6)) * _unit(gap * (1 / LEAST_PARALLAX) - 1)
            simd.store(planes, OWN * size + at, own + (1 - covered) * near)
            simd.store(planes, OWN_WEIGHT * size + at, simd.minimum(count, 1) * (1.001 - outline))
            simd.store(planes, OTHER * size + at, own + jump)
            simd.store(planes, OTHER_WEIGHT * size + at, outline * other_side)
            simd.store(planes, OUTLINE * size + at, outline)
            simd.store(planes, OPACITY * size + at, _unit(covered + count * (rim / WINDOW**2)))


@inlined
def _landed(table: np.ndarray, source: int, axis: int, u: Lanes, v: Lanes, rho: Lanes) -> Lanes:
    at = MATRIX + 3 * axis
    return (
        u * table[source, at] + v * table[source, at + 1] + table[source, at + 2] + rho * table[source, EPIPOLE + axis]
    )


@kernel
def _look(
    table: np.ndarray, occluders: np.ndarray, per_hidden: f32, per_feather: f32, points: np.ndarray, first: int,
    looks: np.ndarray,
) -> None:  # fmt: skip
    """Where each source shows the `points` [3, N] from the run `first` on, from which direction, and how well."""
    count = points.shape[1]
    for run in range(len(looks)):
        point = (first + run) * LANES
        u, v, rho = simd.load(points, point), simd.load(points, count + point), simd.load(points, 2 * count + point)
        ours = 1 / simd.sqrt(u * u + v * v + 1)
        for source in range(len(table)):
            width, height, at = table[source, WIDTH], table[source, HEIGHT], (run * len(table) + source) * LOOK
            scale = 1 / simd.maximum(_landed(table, source, 2, u, v, rho), 1e-9)
            x, y = _landed(table, source, 0, u, v, rho) * scale, _landed(table, source, 1, u, v, rho) * scale
            margin = simd.minimum(simd.minimum(x, width - x), simd.minimum(y, height - y))
            margin = simd.maximum(margin * (1 / min(width, height)) + OVERHANG, 0)
            x, y = simd.minimum(simd.maximum(x - 0.5, 0), width - 1), simd.minimum(simd.maximum(y - 0.5, 0), height - 1)

            columns, rows = (x + 0.5) * table[source, SCALE_X], (y + 0.5) * table[source, SCALE_Y]
            offsets = simd.truncated(rows) * np.int32(table[source, OCCLUDER_WIDTH]) + simd.truncated(columns)
            surface = simd.bits_as_floats(simd.gather_at(occluders[source], offsets))
            hidden = simd.maximum(surface - rho * scale, 0) * (table[source, PARALLAX] * per_hidden)
            visible = 1 / (hidden * hidden + 1)
            trust = simd.minimum(margin * (1 / OVERHANG), 1) * simd.minimum(visible * HIDDEN_TRUST, 1)
            feather = simd.minimum(margin * per_feather, 1)
            seen = (feather * feather) * (feather * feather) * visible * table[source, FADE]

            p, q = u - rho * table[source, CENTRE], v - rho * table[source, CENTRE + 1]
            r = 1 - rho * table[source, CENTRE + 2]
            theirs = 1 / simd.sqrt(p * p + q * q + r * r + 1e-20)
            p, q, r = p * theirs - u * ours, q * theirs - v * ours, r * theirs - ours
            angle = simd.sqrt(p * p + q * q + r * r + LEAST_ANGLE**2)
            simd.store(looks, at + X, x)
            simd.store(looks, at + Y, y)
            simd.store(looks, at + P, p)
            simd.store(looks, at + Q, q)
            simd.store(looks, at + SEEN, seen)
            simd.store(looks, at + TRUSTED, trust * table[source, FADE])
            simd.store(looks, at + SHARE, seen * table[source, WEIGHT] / angle)


@kernel
def _balance(looks: np.ndarray, ridge: f32) -> None:
    """Shifts the weights so that the sources' mean direction comes nearer to the target's."""
    for run in range(len(looks)):
        first, stop = run * looks.shape[1] * LOOK, (run + 1) * looks.shape[1] * LOOK
        total = p = q = pp = pq = qq = simd.broadcast(0)
        for at in range(first, stop, LOOK):
            weight, across, down = simd.load(looks, at + SHARE), simd.load(looks, at + P), simd.load(looks, at + Q)
            total, p, q = total + weight, p + weight * across, q + weight * down
            pp, pq, qq = pp + weight * across * across, pq + weight * across * down, qq + weight * down * down
        scale = 1 / (total + 1e-30)
        p, q = p * scale, q * scale
        pp, pq, qq = pp * scale - p * p, pq * scale - p * q, qq * scale - q * q
        damping = (pp + qq) * SPREAD_RIDGE + (p * p + q * q) * ridge + 1e-14
        pp, qq = pp + damping, qq + damping
        inverse = 1 / (pp * qq - pq * pq)
        by_p, by_q = (qq * p - pq * q) * inverse, (pp * q - pq * p) * inverse
        for at in range(first, stop, LOOK):
            factor = 1 - (simd.load(looks, at + P) - p) * by_p - (simd.load(looks, at + Q) - q) * by_q
            simd.store(looks, at + SHARE, simd.load(looks, at + SHARE) * scale * simd.maximum(factor, LEAST_FACTOR))


@kernel
def _mix(
    table: np.ndarray, photos: np.ndarray, cutouts: f32, noise: f32, looks: np.ndarray, values: np.ndarray
) -> None:
    """Writes `values` [runs, RED to TOTAL, 32]. TOTAL is the weight that the points earn their layer."""
    for run in range(len(looks)):
        out = run * values.shape[1] * LANES
        squares = trust = seen = total = simd.broadcast(0)
        for channel in range(4):
            simd.store(values, out + channel * LANES, total)
        for source in range(len(table)):
            at = (run * len(table) + source) * LOOK
            trusted, weight = simd.load(looks, at + TRUSTED), simd.load(looks, at + SHARE)
            if simd.reduce_sum(trusted) == 0:
                continue
            x, y, stride = simd.load(looks, at + X), simd.load(looks, at + Y), np.int32(table[source, WIDTH]) + 1
            columns, rows = simd.truncated(x), simd.truncated(y)
            x, y, offsets = x - simd.as_floats(columns), y - simd.as_floats(rows), rows * stride + columns
            a, b = simd.gather_pairs_at(photos[source], offsets)
            c, d = simd.gather_pairs_at(photos[source] + 4 * stride, offsets)
            both, level, grey = x * y, simd.broadcast(0), simd.broadcast(0)
            for channel in range(4):  # alpha comes last, so `grey` lacks it and `level` keeps it
                grey = grey + level * (1 / 3)
                level = simd.byte(a, channel) * (1 - x - y + both) + simd.byte(b, channel) * (x - both)
                level = level + simd.byte(c, channel) * (y - both) + simd.byte(d, channel) * both
                level = level * table[source, GAIN + channel]
                simd.store(values, out + channel * LANES, simd.load(values, out + channel * LANES) + weight * level)
            opacity = simd.maximum(level * (1 / 255), cutouts)  # the colours are premultiplied by it already
            squares, total = squares + weight * grey * grey / (opacity + 1e-9), total + weight * opacity
            trust, seen = trust + trusted * opacity, seen + simd.load(looks, at + SEEN) * opacity
        scale, level, grey = 1 / (total + 1e-30), simd.broadcast(0), simd.broadcast(0)
        for channel in range(4):
            grey, level = grey + level * (1 / 3), simd.load(values, out + channel * LANES) * scale
            simd.store(values, out + channel * LANES, level)
        variance = simd.maximum(squares * scale - grey * grey, 0)
        simd.store(values, out + VARIANCE * LANES, variance)
        simd.store(values, out + TRUST * LANES, simd.minimum(trust * (1 / ENOUGH_TRUST), 1))
        simd.store(values, out + TOTAL * LANES, (seen + LEAST_SEEN) / simd.sqrt(variance + noise * noise))


@exact_kernel
def _merge(planes: np.ndarray, layer: int, places: np.ndarray, values: np.ndarray) -> None:
    """Takes a layer's values into the planes' running means. Their TOTAL is overwritten."""
    size = planes.shape[1]
    for run in range(len(values)):
        first, count, out = run * LANES, min(LANES, len(places) - run * LANES), run * values.shape[1] * LANES
        at = places[first]
        if layer == OWN and places[first + count - 1] == at + LANES - 1 and count == LANES:  # side by side, and first
            for plane in range(TOTAL):
                simd.store(planes, plane * size + at, simd.load(values, out + plane * LANES))
            weights = simd.load(values, out + TOTAL * LANES) * simd.load(planes, OWN_WEIGHT * size + at)
            simd.store(planes, TOTAL * size + at, weights)
            continue
        for lane in range(count):
            place = np.uint32(places[first + lane])
            weight = values[run, TOTAL, lane] * planes[layer + 1, place]
            planes[TOTAL, place] += weight
            values[run, TOTAL, lane] = weight / planes[TOTAL, place]
        for plane in range(TOTAL):
            for lane in range(count):
                place = np.uint32(places[np.uint32(first + lane)])
                planes[plane, place] += values[run, TOTAL, lane] * (values[run, plane, lane] - planes[plane, place])


@inlined
def _blurred(planes: np.ndarray, at: int, stride: int) -> Lanes:
    """The binomial mean of 3 × 3 pixels."""
    mean = simd.broadcast(0)
    for row in range(-1, 2):
        middle = at + row * stride
        line = simd.load(planes, middle - 1) + 2 * simd.load(planes, middle) + simd.load(planes, middle + 1)
        mean = mean + line * ((2 - abs(row)) / 16)
    return mean


@kernel
def _filter(planes: np.ndarray, sharpen: f32, doubt: f32, outlines: f32, rgba: np.ndarray) -> None:
    """Sharpens or softens the planes' four channels into `rgba`, which has their shape. Its border means nothing."""
    stride, size = planes.shape[2], planes.shape[1] * planes.shape[2]
    for at in range(stride + 1, size - stride, LANES):
        variance = _blurred(planes, VARIANCE * size + at, stride)
        soften = variance / (variance + DOUBT) * doubt + simd.load(planes, OUTLINE * size + at) * outlines - sharpen
        soften = soften * _unit(16 * _blurred(planes, TRUST * size + at, stride) - 15)  # not beside a hole
        for channel in range(4):
            here = simd.load(planes, channel * size + at)
            here = here + soften * (_blurred(planes, channel * size + at, stride) - here)
            here = simd.minimum(simd.maximum(here, 0), 255) * simd.load(planes, OPACITY * size + at)
            simd.store(rgba, channel * size + at, here)


def _whole_vectors(count: int) -> int:
    return -(-count // LANES) * LANES


class _Shader:
    """One view, shaded band by band into `shading`."""

    def __init__(self, camera: Camera, inverse_depth: np.ndarray, sources: Sequence[Source], mixture: Mixture) -> None:
        if any(source.occluder.dtype != f32 or not source.occluder.flags.c_contiguous for source in sources):
            raise ValueError("An occluder must be a contiguous float32 array.")
        self.mixture, self.to_ray, self.stride = mixture, np.linalg.inv(camera.K), _whole_vectors(camera.width + 2)
        self.table = mixture_table(camera, sources, mixture).astype(f32)
        self.photos = np.array([source.photo.texels.ctypes.data for source in sources], np.int64)
        self.occluders = np.array([source.occluder.ctypes.data for source in sources], np.int64)
        shape, reach = (camera.height, camera.width), LAYER_RADIUS + 1
        margins = (reach, reach), (reach, self.stride + LANES - camera.width - reach)
        self.depths = np.pad(inverse_depth.reshape(shape).astype(f32, copy=False), margins, "edge")
        self.shading = Shading(np.empty((*shape, 3), f32), np.empty(shape, f32), np.empty(shape, f32))

    def shade_band(self, top: int) -> None:
        blend = self.mixture.blend
        colour, alpha, trust = (image[top : top + BAND_ROWS] for image in self.shading)
        planes = np.empty((PLANES, len(alpha) + 2, self.stride), f32)
        planes[:OWN] = 0
        numbers = f32(self.mixture.parallax), f32(blend.other_side), f32(blend.rim)
        _lay_layers(self.depths[top:], *numbers, np.zeros((4, self.depths.shape[1]), f32), planes)
        (xx, xy, x0), (_, yy, y0), _ = self.to_ray.tolist()
        x, y = np.arange(self.stride, dtype=f32) - 0.5, np.arange(planes.shape[1], dtype=f32)[:, None] + (top - 0.5)
        planes[RAY_X], planes[RAY_Y] = xx * x + (xy * y + x0), yy * y + y0
        for layer in (OWN, OTHER):
            planes[layer + 1, :, alpha.shape[1] + 2 :] = 0
            self._blend(planes.reshape(PLANES, -1), layer)
        rgba, inner = np.empty_like(planes[:4]), np.s_[1:-1, 1 : alpha.shape[1] + 1]
        _filter(planes, f32(blend.sharpen), f32(blend.soften_doubt), f32(blend.soften_outlines), rgba)
        for channel in range(3):
            colour[..., channel] = rgba[channel][inner]
        alpha[:], trust[:] = rgba[ALPHA][inner] / f32(255), planes[TRUST][inner]

    def _blend(self, planes: np.ndarray, layer: int) -> None:
        """Shades the places at which a layer has any weight, and merges them into the planes."""
        blend, table, places = self.mixture.blend, self.table, np.flatnonzero(planes[layer + 1] > 0)
        points = np.zeros((3, _whole_vectors(len(places))), f32)
        for row, plane in zip(points, (RAY_X, RAY_Y, layer), strict=True):
            planes[plane].take(places, out=row[: len(places)], mode="clip")  # which needs no buffer
        runs, batch = points.shape[1] // LANES, max(LOOKS // len(table), 1)
        looks, values = np.empty((batch, len(table), LOOK), f32), np.empty((batch, TOTAL + 1, LANES), f32)
        per_hidden, per_feather = f32(blend.occlusion / blend.hidden_by), f32(1 / (blend.feather + OVERHANG))
        ridge, cutouts, noise = f32(blend.ridge), f32(blend.cutouts), f32(blend.noise)
        for first in range(0, runs, batch):
            looks, values = looks[: runs - first], values[: runs - first]
            _look(table, self.occluders, per_hidden, per_feather, points, first, looks)
            _balance(looks, ridge)
            _mix(table, self.photos, cutouts, noise, looks, values)
            _merge(planes, layer, places[first * LANES :], values)


def shade_softly(camera: Camera, inverse_depth: np.ndarray, sources: Sequence[Source], mixture: Mixture) -> Shading:
    shader = _Shader(camera, inverse_depth, sources, mixture)
    thread_map(shader.shade_band, range(0, camera.height, BAND_ROWS))
    return shader.shading
