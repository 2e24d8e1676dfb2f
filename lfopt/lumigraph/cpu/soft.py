"""The soft blend, 32 pixels at a time. `Backend.shade_softly` defines it.

The image is shaded in bands of rows. A band is a stack of flat planes with a border of one pixel. Its points go through
the steps a batch at a time, and each step is a short loop of its own, for the reason that `texels` gives.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lfopt import simd
from lfopt.jit import inlined, kernel, subroutine
from lfopt.lumigraph import blends
from lfopt.lumigraph.backend import Mixture, Shading, Source
from lfopt.lumigraph.blends import LAYER_RADIUS, OVERHANG, WINDOW
from lfopt.lumigraph.cpu import sampling, texels
from lfopt.lumigraph.cpu.sampling import Points, Warp, add_scaled, clamp, dot, f32, whole_vectors
from lfopt.lumigraph.weights import FADE, GAIN, PARALLAX, WEIGHT, mixture_table
from lfopt.scene import Camera
from lfopt.simd import LANES, Lanes, aligned
from lfopt.threads import thread_map

BAND_ROWS = 64  # few enough for a band's planes to stay in the cache
BATCH = 16  # vectors that go through the steps together; few enough to stay in the cache
DENSE = 24  # lanes; a vector in which so many have weight is shaded whole, which costs less than picking them out

# The planes of a band. First come the blended values, and the total weight of the layers in them.
RED, GREEN, BLUE, ALPHA, VARIANCE, TRUST, TOTAL = range(7)
# Then each layer's inverse depth and weight, the other side's share at an occluding contour, and the opacity.
OWN, OWN_WEIGHT, OTHER, OTHER_WEIGHT, CONTOUR, OPACITY, RAY_X, RAY_Y, PLANES = range(TOTAL + 1, TOTAL + 10)

# Offsets in the record of 32 points: their rays (U, V, 1), inverse depths, the inverses of the rays' lengths, and how
# quickly parallax hides them. The record then takes the points' blended values, from RED to TOTAL.
U, V, RHO, SHORTENING, HIDING = range(0, 5 * LANES, LANES)
POINTS = (TOTAL + 1) * LANES
# A look is how one source sees them: the way ACROSS and DOWN between its texels, their inverse DEPTH in it, its
# direction (P, Q) less the target's, its visibility, its trust, and its weight in the blend.
ACROSS, DOWN, DEPTH, P, Q, SEEN, TRUSTED, SHARE, LOOK = range(0, 9 * LANES, LANES)


class _Numbers(NamedTuple):
    """The blend's parameters, as the steps use them."""

    per_hidden: f32
    per_feather: f32
    sky: f32
    ridge: f32
    cutouts: f32
    noise: f32


class _Batch(NamedTuple):
    """Room for the records of a batch, and for each look's offsets in its source's texels and occluder."""

    points: np.ndarray
    looks: np.ndarray
    in_texels: np.ndarray
    in_occluder: np.ndarray


@inlined
def _empty_window() -> tuple[Lanes, Lanes, Lanes, Lanes]:
    return simd.broadcast(0), simd.broadcast(1e30), simd.broadcast(0), simd.broadcast(0)


@kernel
def _lay_layers(
    depths: np.ndarray, rows: int, width: int, parallax: f32, other_side: f32, rim: f32, rays: np.ndarray,
    columns: np.ndarray, planes: np.ndarray,
) -> None:  # fmt: skip
    """Fills the planes from OWN on. `depths` has LAYER_RADIUS more rows above and below, and as many more columns.

    The nearest, the farthest, the sum and the count of each window's inverse depths are found down its columns first,
    into the four rows of `columns`, and then across them. `rays` has what a column adds to x, then a row's x and y.
    """
    stride, size = depths.shape[1], planes.shape[1]
    for row in range(rows):
        for x in range(0, stride, LANES):
            near, far, summed, count = _empty_window()
            for step in range(WINDOW):
                depth = simd.load(depths, (row + step) * stride + x)
                covered = simd.greater(depth, 0)
                near, far = simd.maximum(near, depth), simd.minimum(far, depth + (1 - covered) * 1e30)
                summed, count = summed + depth, count + covered
            simd.store(columns, x, near)
            simd.store(columns, stride + x, far)
            simd.store(columns, 2 * stride + x, summed)
            simd.store(columns, 3 * stride + x, count)
        for x in range(0, width, LANES):  # the last vector runs into the next row, which is written later
            near, far, summed, count = _empty_window()
            for at in range(x, x + WINDOW):
                near = simd.maximum(near, simd.load(columns, at))
                far = simd.minimum(far, simd.load(columns, stride + at))
                summed = summed + simd.load(columns, 2 * stride + at)
                count = count + simd.load(columns, 3 * stride + at)
            own = simd.load(depths, (row + LAYER_RADIUS) * stride + x + LAYER_RADIUS)
            covered, at = simd.greater(own, 0), row * width + x
            jump = covered * (near + simd.minimum(far, near) - 2 * own)
            gap = simd.absolute(jump) * parallax
            # The other side's share of the window is how far the window's mean lies along the jump.
            share = (summed / simd.maximum(count, 1) - own) * jump * parallax * parallax / (gap * gap + 1e-6)
            contour = clamp(share, 0, 1) * clamp(gap * (1 / blends.LEAST_PARALLAX) - 1, 0, 1)
            simd.store(planes, OWN * size + at, own + (1 - covered) * near)
            simd.store(planes, OWN_WEIGHT * size + at, simd.minimum(count, 1) * (1.001 - contour))
            simd.store(planes, OTHER * size + at, own + jump)
            simd.store(planes, OTHER_WEIGHT * size + at, contour * other_side)
            simd.store(planes, CONTOUR * size + at, contour)
            simd.store(planes, OPACITY * size + at, clamp(covered + count * (rim / WINDOW**2), 0, 1))
            simd.store(planes, RAY_X * size + at, simd.load(rays, x) + rays[1, row])
            simd.store(planes, RAY_Y * size + at, simd.broadcast(rays[2, row]))


@subroutine
def _look(warp: Warp, numbers: _Numbers, vectors: int, batch: _Batch) -> None:
    """Fills the looks, as if nothing were hidden."""
    table, (records, looks, in_texels, in_occluder) = warp.table, batch
    for source in range(len(table)):
        for vector in range(vectors):
            at, look = vector * POINTS, vector * len(table) + source
            points = Points(simd.load(records, at + U), simd.load(records, at + V), simd.load(records, at + RHO))
            ours, landed = simd.load(records, at + SHORTENING), sampling.project(warp, source, points)
            corner, across, down = sampling.locate(warp, source, landed.x, landed.y)
            simd.store(in_texels, look * LANES, corner)
            simd.store(in_occluder, look * LANES, sampling.locate_occluder(warp, source, landed))
            margin = simd.maximum(sampling.margin(warp, source, landed) + OVERHANG, 0)
            feather, at = simd.minimum(margin * numbers.per_feather, 1), look * LOOK
            seen = (feather * feather) * (feather * feather) * table[source, FADE]

            ray, _ = sampling.source_rays(warp, source, points)
            theirs = 1 / simd.sqrt(dot(ray, ray) + 1e-20)
            turn = ray[0] * theirs - points.x * ours, ray[1] * theirs - points.y * ours, ray[2] * theirs - ours
            simd.store(looks, at + ACROSS, across)
            simd.store(looks, at + DOWN, down)
            simd.store(looks, at + DEPTH, landed.inverse_depth)
            simd.store(looks, at + P, turn[0])
            simd.store(looks, at + Q, turn[1])
            simd.store(looks, at + SEEN, seen)
            simd.store(looks, at + TRUSTED, simd.minimum(margin * (1 / OVERHANG), 1) * table[source, FADE])
            simd.store(looks, at + SHARE, dot(turn, turn) + blends.LEAST_ANGLE**2)


@subroutine
def _occlude(warp: Warp, vectors: int, batch: _Batch) -> None:
    """Lowers each look's visibility and trust where it is hidden, and turns its squared angle into its weight."""
    table, (records, looks, in_texels, in_occluder) = warp.table, batch
    for source in range(len(table)):
        for vector in range(vectors):
            texels.prefetch(warp, source, in_texels, (vector * len(table) + source) * LANES)
            texels.fetch_occluder(warp, source, in_occluder, (vector * len(table) + source) * LANES)
    for source in range(len(table)):
        for vector in range(vectors):
            look = vector * len(table) + source
            at, surface = look * LOOK, simd.load(in_occluder, look * LANES)
            parallax = (simd.bits_as_floats(surface) - simd.load(looks, at + DEPTH)) * table[source, PARALLAX]
            hidden = simd.maximum(parallax, 0) * simd.load(records, vector * POINTS + HIDING)
            visible = 1 / (hidden * hidden + 1)
            seen, trust = simd.load(looks, at + SEEN) * visible, simd.minimum(visible * blends.HIDDEN_TRUST, 1)
            simd.store(looks, at + SEEN, seen)
            simd.store(looks, at + TRUSTED, simd.load(looks, at + TRUSTED) * trust)
            simd.store(looks, at + SHARE, seen * (table[source, WEIGHT] / simd.sqrt(simd.load(looks, at + SHARE))))


@subroutine
def _balance(looks: np.ndarray, sources: int, vectors: int, ridge: f32) -> None:
    """Regresses on direction: shifts the weights so that the sources' mean direction comes nearer to the target's."""
    for vector in range(vectors):
        first, stop = vector * sources * LOOK, (vector + 1) * sources * LOOK
        total = p = q = pp = pq = qq = simd.broadcast(0)
        for at in range(first, stop, LOOK):
            weight, across, down = simd.load(looks, at + SHARE), simd.load(looks, at + P), simd.load(looks, at + Q)
            total, p, q = total + weight, p + weight * across, q + weight * down
            pp, pq, qq = pp + weight * across * across, pq + weight * across * down, qq + weight * down * down
        scale = 1 / (total + 1e-30)
        p, q = p * scale, q * scale
        pp, pq, qq = pp * scale - p * p, pq * scale - p * q, qq * scale - q * q
        damping = (pp + qq) * blends.SPREAD_RIDGE + (p * p + q * q) * ridge + 1e-14
        pp, qq = pp + damping, qq + damping
        inverse = 1 / (pp * qq - pq * pq)
        by_p, by_q = (qq * p - pq * q) * inverse, (pp * q - pq * p) * inverse
        for at in range(first, stop, LOOK):
            factor = 1 - (simd.load(looks, at + P) - p) * by_p - (simd.load(looks, at + Q) - q) * by_q
            simd.store(
                looks, at + SHARE, simd.load(looks, at + SHARE) * scale * simd.maximum(factor, blends.LEAST_FACTOR)
            )


@inlined
def _exposed(level: Lanes, gain: f32, has_sky: bool) -> Lanes:
    if not has_sky:
        return level * gain
    blown_out = simd.maximum(level - blends.BLOWN_OUT, 0) * (1 / (255 - blends.BLOWN_OUT))
    return level * (blown_out * max(f32(1) - gain, f32(0)) + gain)


@subroutine
def _mix(warp: Warp, numbers: _Numbers, vectors: int, batch: _Batch) -> None:
    """Blends the sources into the points' records. TOTAL is the confidence in this layer."""
    table, has_sky, (values, looks, in_texels, _) = warp.table, bool(numbers.sky > 0), batch
    for vector in range(vectors):
        alpha = squares = trust = seen = total = simd.broadcast(0)
        colour = total, total, total
        for source in range(len(table)):
            look = vector * len(table) + source
            at = look * LOOK
            across, down, weight = (
                simd.load(looks, at + ACROSS),
                simd.load(looks, at + DOWN),
                simd.load(looks, at + SHARE),
            )
            r, g, b, a = texels.read(warp, source, in_texels, look * LANES, across, down)
            r, g = _exposed(r, table[source, GAIN], has_sky), _exposed(g, table[source, GAIN + 1], has_sky)
            b = _exposed(b, table[source, GAIN + 2], has_sky)
            colour, alpha, grey = add_scaled(colour, weight, (r, g, b)), alpha + weight * a, (r + g + b) * (1 / 3)
            opacity = simd.maximum(a * (1 / 255), numbers.cutouts)  # the colours are premultiplied by it already
            squares, total = squares + weight * grey * grey / (opacity + 1e-9), total + weight * opacity
            trust, seen = trust + simd.load(looks, at + TRUSTED) * opacity, seen + simd.load(looks, at + SEEN) * opacity
        out, scale = vector * POINTS, 1 / (total + 1e-30)
        for channel in range(3):
            simd.store(values, out + channel * LANES, colour[channel] * scale)
        grey = (colour[0] + colour[1] + colour[2]) * scale * (1 / 3)
        variance = simd.maximum(squares * scale - grey * grey, 0)
        spread = simd.sqrt(variance + numbers.noise * numbers.noise)
        simd.store(values, out + ALPHA * LANES, alpha * scale)
        simd.store(values, out + VARIANCE * LANES, variance)
        simd.store(values, out + TRUST * LANES, simd.minimum(trust * (1 / blends.ENOUGH_TRUST), 1))
        simd.store(values, out + TOTAL * LANES, (seen + blends.LEAST_SEEN) / spread)


@inlined
def _list_places(planes: np.ndarray, layer: int, starts: np.ndarray, places: np.ndarray) -> tuple[int, int]:
    """Of the points at which a layer has any weight: lists where `DENSE` vectors start, and the places of the rest.

    Returns the number of vectors in each list. The planes end in a spare vector without weight, which pads the second.
    """
    dense, scattered, size = 0, 0, planes.shape[1]
    for start in range(0, size - LANES, LANES):
        count = simd.reduce_sum(simd.greater(simd.load(planes, (layer + 1) * size + start), 0))
        if count >= DENSE:
            starts[dense] = start
            dense += 1
        elif count > 0:
            for place in range(start, start + LANES):
                places[np.uint64(scattered)] = place
                scattered += planes[layer + 1, np.uint64(place)] > 0
    for lane in range(LANES):
        places[scattered + lane] = size - 1
    return dense, (scattered + LANES - 1) // LANES


@subroutine
def _fetch(planes: np.ndarray, plane: int | np.int64, start: int, places: np.ndarray) -> Lanes:
    """The vector at `start`, or if that is negative, the values at the `places` from the index ~`start` on."""
    if start >= 0:
        return simd.load(planes, plane * planes.shape[1] + start)
    return simd.bits_as_floats(simd.gather(planes, plane * planes.shape[1], simd.load(places, ~start)))


@inlined
def _merge(planes: np.ndarray, layer: int, start: int, places: np.ndarray, values: np.ndarray, at: int) -> None:
    """Adds a layer's values, in the record `at`, to the planes' weighted means. `start` is as for `_fetch`."""
    weight = simd.load(values, at + TOTAL * LANES) * _fetch(planes, layer + 1, start, places)
    total = _fetch(planes, np.int64(TOTAL), start, places) + weight
    share = weight / (total + 1e-30)
    for plane in range(TOTAL + 1):
        mean = total
        if plane < TOTAL:
            mean = _fetch(planes, plane, start, places)
            mean = mean + share * (simd.load(values, at + plane * LANES) - mean)
        if start >= 0:
            simd.store(planes, plane * planes.shape[1] + start, mean)
        else:
            simd.store(values, at, mean)  # RED has been read already
            for lane in range(LANES):
                planes[plane, np.uint32(places[np.uint64(~start + lane)])] = values[np.uint64(at + lane)]


@kernel
def _blend(
    warp: Warp, numbers: _Numbers, layer: int, starts: np.ndarray, places: np.ndarray, batch: _Batch, planes: np.ndarray
) -> None:
    """Shades the points at which a layer has any weight, and merges them into the planes."""
    dense, scattered = _list_places(planes, layer, starts, places)
    for vector in range(scattered):
        starts[dense + vector] = ~(vector * LANES)
    records, sky = batch.points, numbers.sky
    for first in range(0, dense + scattered, BATCH):
        vectors = min(BATCH, dense + scattered - first)
        for vector in range(vectors):
            start, at = starts[first + vector], vector * POINTS
            u, v = _fetch(planes, np.int64(RAY_X), start, places), _fetch(planes, np.int64(RAY_Y), start, places)
            rho = _fetch(planes, layer, start, places)
            is_sky = simd.greater(blends.SKY_BAND * sky - simd.absolute(rho - sky), 0)
            simd.store(records, at + U, u)
            simd.store(records, at + V, v)
            simd.store(records, at + RHO, rho)
            simd.store(records, at + SHORTENING, 1 / simd.sqrt(u * u + v * v + 1))
            simd.store(records, at + HIDING, (is_sky * blends.SKY_HIDDEN + 1) * numbers.per_hidden)
        _look(warp, numbers, vectors, batch)
        _occlude(warp, vectors, batch)
        _balance(batch.looks, len(warp.table), vectors, numbers.ridge)
        _mix(warp, numbers, vectors, batch)
        for vector in range(vectors):
            _merge(planes, layer, starts[first + vector], places, records, vector * POINTS)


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
def _filter(
    planes: np.ndarray, sharpen: f32, doubt: f32, contours: f32, line: np.ndarray, colour: np.ndarray,
    alpha: np.ndarray, trust: np.ndarray,
) -> None:  # fmt: skip
    """Sharpens or softens the planes' four channels into the band's rows of a shading, by way of `line` [4, W]."""
    width, size = alpha.shape[1], planes.shape[1]
    stride = width + 2
    for row in range(len(alpha)):
        first = (row + 1) * stride + 1
        for at in range(first, first + width, LANES):
            variance, on_contour = (
                _blurred(planes, VARIANCE * size + at, stride),
                simd.load(planes, CONTOUR * size + at),
            )
            soften = variance / (variance + blends.DOUBT) * doubt + on_contour * contours - sharpen
            soften = soften * clamp(16 * _blurred(planes, TRUST * size + at, stride) - 15, 0, 1)  # not beside a hole
            for channel in range(4):
                here = simd.load(planes, channel * size + at)
                here = here + soften * (_blurred(planes, channel * size + at, stride) - here)
                here = clamp(here, 0, 255) * simd.load(planes, OPACITY * size + at)
                simd.store(line, channel * line.shape[1] + at - first, here)
        for x in range(width):
            colour[row, 3 * x], colour[row, 3 * x + 1], colour[row, 3 * x + 2] = (
                line[RED, x],
                line[GREEN, x],
                line[BLUE, x],
            )
        for x in range(width):
            alpha[row, x], trust[row, x] = line[ALPHA, x] / f32(255), planes[TRUST, np.uint64(first + x)]


class _Shader:
    """One view, shaded band by band into `shading`."""

    def __init__(self, camera: Camera, inverse_depth: np.ndarray, sources: Sequence[Source], mixture: Mixture) -> None:
        blend, shape = mixture.blend, (camera.height, camera.width)
        self.warp = sampling.make_warp(camera, mixture_table(camera, sources, mixture), sources)
        self.depths, self.to_ray = inverse_depth.reshape(shape), np.linalg.inv(camera.K)
        self.layering = f32(mixture.parallax), f32(blend.other_side), f32(blend.rim)
        rates = blend.occlusion / blend.hidden_by, 1 / (blend.feather + OVERHANG)
        self.numbers = _Numbers(*map(f32, (*rates, mixture.sky, blend.ridge, blend.cutouts, blend.noise)))
        self.filtering = f32(blend.sharpen), f32(blend.soften_doubt), f32(blend.soften_outlines)
        self.shading = Shading(np.empty((*shape, 3), f32), np.empty(shape, f32), np.empty(shape, f32))

    def shade_band(self, top: int) -> None:
        colour, alpha, trust = (image[top : top + BAND_ROWS] for image in self.shading)
        planes, looks = self._layers(top, len(alpha) + 2, alpha.shape[1] + 2), BATCH * len(self.warp.table)
        offsets = aligned(looks * LANES, np.int32), aligned(looks * LANES, np.int32)
        batch = _Batch(aligned(BATCH * POINTS), aligned(looks * LOOK), *offsets)
        starts, places = np.empty(planes.shape[1] // LANES, np.int64), np.empty(planes.shape[1], np.int32)
        for layer in (OWN, OTHER):
            _blend(self.warp, self.numbers, layer, starts, places, batch, planes)
        line = np.empty((4, whole_vectors(alpha.shape[1])), f32)
        _filter(planes, *self.filtering, line, colour.reshape(len(colour), -1), alpha, trust)

    def _layers(self, top: int, rows: int, width: int) -> np.ndarray:
        """The planes of a band of that size, its border included, with nothing blended yet."""
        reach, stride = LAYER_RADIUS + 1, whole_vectors(width) + LANES
        shown = self.depths.take(np.arange(top - reach, top + rows - 2 + reach), 0, mode="clip")
        depths = aligned(len(shown) * stride).reshape(-1, stride)
        depths[:, :reach], depths[:, reach:] = shown[:, :1], shown[:, -1:]
        depths[:, reach : reach + width - 2] = shown
        (xx, xy, x0), (_, yy, y0), _ = self.to_ray.tolist()
        x = np.arange(max(stride, rows), dtype=f32) - 0.5
        rays = np.array([xx * x, xy * (x + top) + x0, yy * (x + top) + y0])
        planes = aligned(PLANES * (whole_vectors(rows * width) + LANES)).reshape(PLANES, -1)
        _lay_layers(depths, rows, width, *self.layering, rays, aligned(4 * stride), planes)
        planes[:OWN] = planes[:, rows * width :] = 0
        return planes


def shade_softly(camera: Camera, inverse_depth: np.ndarray, sources: Sequence[Source], mixture: Mixture) -> Shading:
    shader = _Shader(camera, inverse_depth, sources, mixture)
    thread_map(shader.shade_band, range(0, camera.height, BAND_ROWS))
    return shader.shading
