"""The soft blend, 32 pixels at a time. `Backend.shade_softly` defines it.

The image is shaded in bands of rows. A band is a stack of planes with a border of one pixel, and its rows are padded to
whole vectors.
"""

from collections.abc import Sequence

import numpy as np

from lfopt import simd
from lfopt.jit import exact_kernel, inlined, kernel
from lfopt.lumigraph import blends
from lfopt.lumigraph.backend import Mixture, Shading, Source
from lfopt.lumigraph.blends import LAYER_RADIUS, OVERHANG, WINDOW
from lfopt.lumigraph.cpu import sampling
from lfopt.lumigraph.cpu.sampling import Points, Warp, add_scaled, clamp, dot, f32, whole_vectors
from lfopt.lumigraph.weights import FADE, GAIN, WEIGHT, mixture_table
from lfopt.scene import Camera
from lfopt.simd import LANES, Lanes
from lfopt.threads import thread_map

BAND_ROWS = 64  # few enough for a band's planes to stay in the cache
BATCH_LOOKS = 512  # looks that go through the kernels together; few enough to stay in the cache

# The planes of a band. First come the blended values, and the total weight of the layers in them.
RED, GREEN, BLUE, ALPHA, VARIANCE, TRUST, TOTAL = range(7)
# Then each layer's inverse depth and weight, the other side's share at an occluding contour, and the opacity.
OWN, OWN_WEIGHT, OTHER, OTHER_WEIGHT, CONTOUR, OPACITY, RAY_X, RAY_Y, PLANES = range(TOTAL + 1, TOTAL + 10)

# A look is how one source sees 32 points: their pixel positions X and Y, its direction (P, Q) less the target's, its
# visibility, its trust, and its weight in the blend. These are offsets in a record of LOOK floats.
X, Y, P, Q, SEEN, TRUSTED, SHARE, LOOK = range(0, 8 * LANES, LANES)


@inlined
def _empty_window() -> tuple[Lanes, Lanes, Lanes, Lanes]:
    return simd.broadcast(0), simd.broadcast(1e30), simd.broadcast(0), simd.broadcast(0)


@kernel
def _lay_layers(
    depths: np.ndarray, parallax: f32, other_side: f32, rim: f32, columns: np.ndarray, planes: np.ndarray
) -> None:
    """Fills the planes OWN to OPACITY. `depths` has LAYER_RADIUS more rows above and below, and as many more columns.

    The nearest, the farthest, the sum and the count of each window's inverse depths are found down its columns first,
    into the four rows of `columns`, and then across them.
    """
    rows, stride, size = planes.shape[1], depths.shape[1], planes.shape[1] * planes.shape[2]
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
        for x in range(0, planes.shape[2], LANES):
            near, far, summed, count = _empty_window()
            for at in range(x, x + WINDOW):
                near = simd.maximum(near, simd.load(columns, at))
                far = simd.minimum(far, simd.load(columns, stride + at))
                summed = summed + simd.load(columns, 2 * stride + at)
                count = count + simd.load(columns, 3 * stride + at)
            own = simd.load(depths, (row + LAYER_RADIUS) * stride + x + LAYER_RADIUS)
            covered, at = simd.greater(own, 0), row * planes.shape[2] + x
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


@kernel
def _look(
    warp: Warp, per_hidden: f32, per_feather: f32, sky: f32, rays: np.ndarray, first: int, looks: np.ndarray
) -> None:
    """Fills `looks` [vectors, S, LOOK] for the points `rays` [3, N], from the vector `first` on."""
    count, table = rays.shape[1], warp.table
    for vector in range(len(looks)):
        at = (first + vector) * LANES
        points = Points(simd.load(rays, at), simd.load(rays, count + at), simd.load(rays, 2 * count + at))
        ours = 1 / simd.sqrt(points.x * points.x + points.y * points.y + 1)
        is_sky = simd.greater(blends.SKY_BAND * sky - simd.absolute(points.inverse_depth - sky), 0)
        hiding = (is_sky * blends.SKY_HIDDEN + 1) * per_hidden
        for source in range(len(table)):
            landed, at = sampling.project(warp, source, points), (vector * len(table) + source) * LOOK
            margin = simd.maximum(sampling.margin(warp, source, landed) + OVERHANG, 0)
            hidden = simd.maximum(sampling.occlusion(warp, source, landed), 0) * hiding
            visible, feather = 1 / (hidden * hidden + 1), simd.minimum(margin * per_feather, 1)
            trust = simd.minimum(margin * (1 / OVERHANG), 1) * simd.minimum(visible * blends.HIDDEN_TRUST, 1)
            seen = (feather * feather) * (feather * feather) * visible * table[source, FADE]

            ray, _ = sampling.source_rays(warp, source, points)
            theirs = 1 / simd.sqrt(dot(ray, ray) + 1e-20)
            turn = ray[0] * theirs - points.x * ours, ray[1] * theirs - points.y * ours, ray[2] * theirs - ours
            angle = simd.sqrt(dot(turn, turn) + blends.LEAST_ANGLE**2)
            simd.store(looks, at + X, landed.x)
            simd.store(looks, at + Y, landed.y)
            simd.store(looks, at + P, turn[0])
            simd.store(looks, at + Q, turn[1])
            simd.store(looks, at + SEEN, seen)
            simd.store(looks, at + TRUSTED, trust * table[source, FADE])
            simd.store(looks, at + SHARE, seen * table[source, WEIGHT] / angle)


@kernel
def _balance(looks: np.ndarray, ridge: f32) -> None:
    """Regresses on direction: shifts the weights so that the sources' mean direction comes nearer to the target's."""
    for vector in range(len(looks)):
        first, stop = vector * looks.shape[1] * LOOK, (vector + 1) * looks.shape[1] * LOOK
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
def _exposed(level: Lanes, gain: f32, has_sky: f32) -> Lanes:
    blown_out = simd.maximum(level - blends.BLOWN_OUT, 0) * (1 / (255 - blends.BLOWN_OUT))
    return level * (blown_out * (has_sky * max(f32(1) - gain, f32(0))) + gain)


@kernel
def _mix(warp: Warp, cutouts: f32, noise: f32, has_sky: f32, looks: np.ndarray, values: np.ndarray) -> None:
    """Blends the sources into `values` [vectors, RED to TOTAL, 32]. TOTAL is the confidence in this layer."""
    table = warp.table
    for vector in range(len(looks)):
        alpha = squares = trust = seen = total = simd.broadcast(0)
        colour = total, total, total
        for source in range(len(table)):
            at = (vector * len(table) + source) * LOOK
            trusted, weight = simd.load(looks, at + TRUSTED), simd.load(looks, at + SHARE)
            if simd.reduce_sum(trusted) == 0:
                continue
            r, g, b, a = sampling.sample(warp, source, simd.load(looks, at + X), simd.load(looks, at + Y))
            r, g = _exposed(r, table[source, GAIN], has_sky), _exposed(g, table[source, GAIN + 1], has_sky)
            b = _exposed(b, table[source, GAIN + 2], has_sky)
            colour, alpha, grey = add_scaled(colour, weight, (r, g, b)), alpha + weight * a, (r + g + b) * (1 / 3)
            opacity = simd.maximum(a * (1 / 255), cutouts)  # the colours are premultiplied by it already
            squares, total = squares + weight * grey * grey / (opacity + 1e-9), total + weight * opacity
            trust, seen = trust + trusted * opacity, seen + simd.load(looks, at + SEEN) * opacity
        out, scale = vector * values.shape[1] * LANES, 1 / (total + 1e-30)
        for channel in range(3):
            simd.store(values, out + channel * LANES, colour[channel] * scale)
        grey = (colour[0] + colour[1] + colour[2]) * scale * (1 / 3)
        variance = simd.maximum(squares * scale - grey * grey, 0)
        simd.store(values, out + ALPHA * LANES, alpha * scale)
        simd.store(values, out + VARIANCE * LANES, variance)
        simd.store(values, out + TRUST * LANES, simd.minimum(trust * (1 / blends.ENOUGH_TRUST), 1))
        simd.store(values, out + TOTAL * LANES, (seen + blends.LEAST_SEEN) / simd.sqrt(variance + noise * noise))


@exact_kernel
def _merge(planes: np.ndarray, layer: int, places: np.ndarray, values: np.ndarray) -> None:
    """Adds a layer's `values` at `places` to the planes' weighted means. It overwrites the TOTAL of `values`."""
    size = planes.shape[1]
    for vector in range(len(values)):
        first, count, out = vector * LANES, min(LANES, len(places) - vector * LANES), vector * values.shape[1] * LANES
        at = places[first]
        if layer == OWN and places[first + count - 1] == at + LANES - 1 and count == LANES:  # a plain copy will do
            for plane in range(TOTAL):
                simd.store(planes, plane * size + at, simd.load(values, out + plane * LANES))
            weights = simd.load(values, out + TOTAL * LANES) * simd.load(planes, OWN_WEIGHT * size + at)
            simd.store(planes, TOTAL * size + at, weights)
            continue
        for lane in range(count):
            place = np.uint32(places[first + lane])
            weight = values[vector, TOTAL, lane] * planes[layer + 1, place]
            planes[TOTAL, place] += weight
            values[vector, TOTAL, lane] = weight / planes[TOTAL, place]
        for plane in range(TOTAL):
            for lane in range(count):
                place = np.uint32(places[np.uint32(first + lane)])
                planes[plane, place] += values[vector, TOTAL, lane] * (
                    values[vector, plane, lane] - planes[plane, place]
                )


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
def _filter(planes: np.ndarray, sharpen: f32, doubt: f32, contours: f32, rgba: np.ndarray) -> None:
    """Sharpens or softens the planes' four channels into `rgba`, of the same shape. Its border is garbage."""
    stride, size = planes.shape[2], planes.shape[1] * planes.shape[2]
    for at in range(stride + 1, size - stride, LANES):
        variance = _blurred(planes, VARIANCE * size + at, stride)
        soften = (
            variance / (variance + blends.DOUBT) * doubt + simd.load(planes, CONTOUR * size + at) * contours - sharpen
        )
        soften = soften * clamp(16 * _blurred(planes, TRUST * size + at, stride) - 15, 0, 1)  # not beside a hole
        for channel in range(4):
            here = simd.load(planes, channel * size + at)
            here = here + soften * (_blurred(planes, channel * size + at, stride) - here)
            here = clamp(here, 0, 255) * simd.load(planes, OPACITY * size + at)
            simd.store(rgba, channel * size + at, here)


class _Shader:
    """One view, shaded band by band into `shading`."""

    def __init__(self, camera: Camera, inverse_depth: np.ndarray, sources: Sequence[Source], mixture: Mixture) -> None:
        self.mixture, self.to_ray, self.stride = mixture, np.linalg.inv(camera.K), whole_vectors(camera.width + 2)
        self.warp = sampling.make_warp(camera, mixture_table(camera, sources, mixture), sources)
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
        blend, table, places = self.mixture.blend, self.warp.table, np.flatnonzero(planes[layer + 1] > 0)
        points = np.zeros((3, whole_vectors(len(places))), f32)
        for row, plane in zip(points, (RAY_X, RAY_Y, layer), strict=True):
            planes[plane].take(places, out=row[: len(places)], mode="clip")  # "clip" avoids a temporary copy
        vectors, batch = points.shape[1] // LANES, max(BATCH_LOOKS // len(table), 1)
        looks, values = np.empty((batch, len(table), LOOK), f32), np.empty((batch, TOTAL + 1, LANES), f32)
        per_hidden, per_feather = f32(blend.occlusion / blend.hidden_by), f32(1 / (blend.feather + OVERHANG))
        ridge, cutouts, noise = f32(blend.ridge), f32(blend.cutouts), f32(blend.noise)
        for first in range(0, vectors, batch):
            looks, values = looks[: vectors - first], values[: vectors - first]
            _look(self.warp, per_hidden, per_feather, f32(self.mixture.sky), points, first, looks)
            _balance(looks, ridge)
            _mix(self.warp, cutouts, noise, f32(self.mixture.sky > 0), looks, values)
            _merge(planes, layer, places[first * LANES :], values)


def shade_softly(camera: Camera, inverse_depth: np.ndarray, sources: Sequence[Source], mixture: Mixture) -> Shading:
    shader = _Shader(camera, inverse_depth, sources, mixture)
    thread_map(shader.shade_band, range(0, camera.height, BAND_ROWS))
    return shader.shading
