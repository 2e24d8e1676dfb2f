"""The error of a view as it is rendered from its sources, 32 pixels at a time. See `ErrorModel`."""

from collections.abc import Sequence
from copy import copy
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from lfopt import simd
from lfopt.jit import inlined, kernel
from lfopt.lumigraph.backend import ErrorModel, Photo, Source
from lfopt.lumigraph.cpu import sampling
from lfopt.lumigraph.cpu.sampling import Points, Rgba, Triple, Warp, add_scaled, charbonnier_root, dot, f32, padded
from lfopt.lumigraph.weights import HIDDEN_WEIGHT, LEAST_ALPHA, LEAST_SINE, TILE_SUMS, checked_tiles, occluder_table
from lfopt.simd import LANES, Lanes


class _Model(NamedTuple):
    """The `ErrorModel`, as a tuple that kernels can read."""

    pairwise: f32
    blended: f32
    noise: f32
    blend_noise: f32
    spill: f32
    gap: f32
    cutouts: f32
    hidden_by: f32


class _Rendered(NamedTuple):
    """A target's texels and its pixels' tiles, the warp into its sources, and the model of its error."""

    warp: Warp
    target: np.ndarray
    tile_of: np.ndarray
    model: _Model


class _Pixels(NamedTuple):
    """32 pixels of the target."""

    points: Points
    tile: Lanes
    colour: Triple
    alpha: Lanes


class _Sums(NamedTuple):
    """Sums over the sources. The first three are weighted by visibility, and `seen` is the sum of those weights.
    The next two are weighted as in the blend, and `weights` is the sum of those."""

    cost: Lanes
    slope: Lanes
    curvature: Lanes
    seen: Lanes
    blend: Triple
    blend_change: Triple
    weights: Lanes


@inlined
def _unmasked(model: _Model, rgba: Rgba) -> tuple[Triple, Lanes]:
    """The colours to compare, and the weight that alpha gives them. A cut-out stays premultiplied, with weight 1."""
    alpha = simd.maximum(rgba[3] * (1 / 255), max(model.cutouts, f32(LEAST_ALPHA)))
    gain = 1 / alpha
    return (rgba[0] * gain, rgba[1] * gain, rgba[2] * gain), alpha


@inlined
def _load_pixels(view: _Rendered, pixels: np.ndarray, depths: np.ndarray, first: int) -> _Pixels:
    indices = simd.load(pixels, first)
    points, rgba = sampling.target_pixels(view.warp, view.target, indices, simd.load(depths, first))
    alpha = simd.maximum(rgba[3] * (1 / 255), 1 - view.model.cutouts)
    return _Pixels(points, simd.gather(view.tile_of, 0, indices), _unmasked(view.model, rgba)[0], alpha)


@inlined
def _look(view: _Rendered, source: int, points: Points) -> tuple[Triple, Lanes]:
    """A source's colours at the points, and how well it sees them, from 0 to 1."""
    seen = sampling.project(view.warp, source, points)
    parallax = sampling.occlusion(view.warp, source, seen) * (1 / view.model.hidden_by)
    visible = sampling.feather(view.warp, source, seen) * sampling.visibility(parallax, HIDDEN_WEIGHT)
    colour, alpha = _unmasked(view.model, sampling.sample(view.warp, source, seen.x, seen.y))
    return colour, visible * alpha


@inlined
def _inverse_sine(warp: Warp, source: int, points: Points) -> Lanes:
    """1 over the sine of the angle between the target's and the source's ray to each point."""
    theirs, normal = sampling.source_rays(warp, source, points)
    lengths = dot(theirs, theirs) * (points.x * points.x + points.y * points.y + 1) + 1e-12
    return simd.sqrt(lengths / (dot(normal, normal) + lengths * (LEAST_SINE * LEAST_SINE)))


@inlined
def _residual(gains: np.ndarray, offsets: np.ndarray, source: int, pixels: _Pixels, colour: Triple) -> Triple:
    """A source's colours at the target's exposure, less the target's. The offsets are packed."""
    words = simd.gather(offsets, source * offsets.shape[1], pixels.tile)
    return (
        colour[0] * gains[source, 0] + (simd.byte(words, 0) * 0.5 - 64) - pixels.colour[0],
        colour[1] * gains[source, 1] + (simd.byte(words, 1) * 0.5 - 64) - pixels.colour[1],
        colour[2] * gains[source, 2] + (simd.byte(words, 2) * 0.5 - 64) - pixels.colour[2],
    )


@inlined
def _change(view: _Rendered, gains: np.ndarray, source: int, points: Points, step: f32) -> Triple:
    """The central difference of a source's colours along the rays, for one `step`."""
    zero = simd.broadcast(0)
    change = zero, zero, zero
    for side in (f32(0.5), f32(-0.5)):
        x, y, _ = sampling.project(
            view.warp, source, Points(points.x, points.y, points.inverse_depth + 2 * side * step)
        )
        colour, _ = _unmasked(view.model, sampling.sample(view.warp, source, x, y))
        change = add_scaled(change, simd.broadcast(side), colour)
    return change[0] * gains[source, 0], change[1] * gains[source, 1], change[2] * gains[source, 2]


@inlined
def _sum_sources(view: _Rendered, gains: np.ndarray, offsets: np.ndarray, pixels: _Pixels, step: f32) -> _Sums:
    cost = slope = curvature = seen = weights = zero = simd.broadcast(0)
    blend = blend_change = zero, zero, zero
    for source in range(len(gains)):
        colour, visible = _look(view, source, pixels.points)
        residual, visible = _residual(gains, offsets, source, pixels, colour), visible + HIDDEN_WEIGHT * HIDDEN_WEIGHT
        weight = visible * _inverse_sine(view.warp, source, pixels.points)
        root = charbonnier_root(dot(residual, residual), view.model.noise)
        cost, seen, weights = cost + visible * (root - 1), seen + visible, weights + weight
        blend = add_scaled(blend, weight, residual)
        if step:
            change = _change(view, gains, source, pixels.points, step)
            slope = slope + visible / root * dot(residual, change)
            curvature = curvature + visible / root * dot(change, change)
            blend_change = add_scaled(blend_change, weight, change)
    return _Sums(cost, slope, curvature, seen, blend, blend_change, weights)


@inlined
def _blend_root(model: _Model, sums: _Sums) -> Lanes:
    return charbonnier_root(dot(sums.blend, sums.blend) * (1 / (sums.weights * sums.weights)), model.blend_noise)


@inlined
def _cost(model: _Model, pixels: _Pixels, sums: _Sums, covered: Lanes) -> Lanes:
    blended = model.blended * model.blend_noise * model.blend_noise
    pairwise = sums.cost * (model.pairwise / sums.seen) * (model.noise * model.noise)
    cost = pairwise + (_blend_root(model, sums) - 1) * blended + (1 - pixels.alpha) * model.spill
    against_black = charbonnier_root(dot(pixels.colour, pixels.colour), model.blend_noise)
    return covered * cost + (1 - covered) * ((against_black - 1) * blended + pixels.alpha * model.gap)


@inlined
def _slope_and_curvature(model: _Model, sums: _Sums) -> tuple[Lanes, Lanes]:
    """With one step as the unit of inverse depth."""
    pairwise = model.pairwise / sums.seen
    blended = 1 / (sums.weights * sums.weights) * model.blended / _blend_root(model, sums)
    return (
        sums.slope * pairwise + blended * dot(sums.blend, sums.blend_change),
        sums.curvature * pairwise + blended * dot(sums.blend_change, sums.blend_change),
    )


@kernel
def _evaluate(
    view: _Rendered, gains: np.ndarray, offsets: np.ndarray, indices: np.ndarray, depths: np.ndarray, step: f32,
    room: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Writes the costs to `out[0]`, and with a `step` the slopes and curvatures to the next two rows."""
    for first in range(0, len(depths), LANES):
        sampling.prefetch(view.warp, indices, depths, first, room)
        pixels = _load_pixels(view, indices, depths, first)
        sums, covered = _sum_sources(view, gains, offsets, pixels, step), simd.greater(pixels.points.inverse_depth, 0)
        simd.store(out, first, _cost(view.model, pixels, sums, covered))
        if step:
            slope, curvature = _slope_and_curvature(view.model, sums)
            simd.store(out, len(depths) + first, covered * slope * (1 / step))
            simd.store(out, 2 * len(depths) + first, covered * curvature * (1 / step) * (1 / step))


@inlined
def _add_to_tiles(terms: np.ndarray, tiles: np.ndarray, count: int, sums: np.ndarray) -> None:
    """Adds the `terms` of the first `count` lanes to the `sums` of their `tiles`. Most have their neighbour's tile."""
    a = b = c = d = e = f = g = f32(0)
    for lane in range(count):
        a, b, c, d = a + terms[lane], b + terms[LANES + lane], c + terms[2 * LANES + lane], d + terms[3 * LANES + lane]
        e, f, g = e + terms[4 * LANES + lane], f + terms[5 * LANES + lane], g + terms[6 * LANES + lane]
        if lane == count - 1 or tiles[lane + 1] != tiles[lane]:
            totals = a, b, c, d, e, f, g
            for term in range(TILE_SUMS):
                sums[np.uint32(tiles[lane]), term] += totals[term]
            a = b = c = d = e = f = g = f32(0)


@kernel
def _survey(
    view: _Rendered, indices: np.ndarray, depths: np.ndarray, count: int, room: np.ndarray, terms: np.ndarray,
    seen: np.ndarray, sums: np.ndarray,
) -> None:  # fmt: skip
    for first in range(0, count, LANES):
        sampling.prefetch(view.warp, indices, depths, first, room)
        pixels = _load_pixels(view, indices, depths, first)
        simd.store(room, 0, pixels.tile)
        for source in range(len(sums)):
            colour, visible = _look(view, source, pixels.points)
            simd.store(seen, first, simd.load(seen, first) + visible)
            simd.store(terms, 0, visible)
            for channel in range(3):
                simd.store(terms, (1 + channel) * LANES, visible * pixels.colour[channel])
                simd.store(terms, (4 + channel) * LANES, visible * colour[channel])
            _add_to_tiles(terms, room, min(LANES, count - first), sums[source])


def _packed_exposure(gains: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    packed = np.zeros((*offsets.shape[:2], 4), np.uint8)
    packed[..., :3] = 2 * offsets + 128  # a byte each, so that one gather fetches all three
    return gains.astype(f32), packed.view("<u4")[..., 0].copy()


class LatticeError:
    """The `ErrorModel` of one target, for lists of N flat pixel indices at any inverse depths."""

    def __init__(self, target: Photo, tile_of: np.ndarray, sources: Sequence[Source], model: ErrorModel) -> None:
        table, tile_of = occluder_table(target.camera, sources), checked_tiles(target.camera, tile_of)
        self._sources, self._tiles = tuple(sources), int(tile_of.max()) + 1
        numbers = _Model(**{name: f32(value) for name, value in asdict(model).items()})
        self._view = _Rendered(sampling.make_warp(target.camera, table, sources), target.texels, tile_of, numbers)
        self._exposure = _packed_exposure(np.ones((len(sources), 3)), np.zeros((len(sources), self._tiles, 3)))

    def occluded_by(self, occluders: Sequence[np.ndarray]) -> "LatticeError":
        """With other inverse depths in the sources' occluders."""
        pairs = list(zip(self._sources, occluders, strict=True))
        if any(source.occluder.shape != occluder.shape for source, occluder in pairs):
            raise ValueError("An occluder must keep its shape.")
        other, warp = copy(self), self._view.warp._replace(occluders=sampling.occluder_addresses(occluders))
        other._sources = tuple(replace(source, occluder=occluder) for source, occluder in pairs)
        other._view = self._view._replace(warp=warp)
        return other

    def survey(self, pixels: np.ndarray, inverse_depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As in `RenderingError`, with the visibilities as a list [N]."""
        depths, sums = padded(inverse_depths), np.zeros((len(self._sources), self._tiles, TILE_SUMS), f32)
        seen, room = np.zeros_like(depths), (sampling.lane_room(), np.empty(TILE_SUMS * LANES, f32))
        _survey(self._view, padded(pixels, np.int32), depths, len(pixels), *room, seen, sums)
        return seen[: len(pixels)], sums

    def exposed(self, gains: np.ndarray, offsets: np.ndarray) -> "LatticeError":
        """With the `gains` and `offsets` of a `Weighting`, in place of 1 and 0."""
        other = copy(self)
        other._exposure = _packed_exposure(gains, offsets)
        return other

    def costs(self, pixels: np.ndarray, inverse_depths: np.ndarray) -> np.ndarray:
        """[N]. An inverse depth of 0 stands for an uncovered pixel."""
        return self.derivatives(pixels, inverse_depths, 0)[0]

    def derivatives(self, pixels: np.ndarray, inverse_depths: np.ndarray, step: float) -> np.ndarray:
        """The cost, its slope and its curvature, [3, N], with the colours differenced and the weights held."""
        depths = padded(inverse_depths)
        out = np.empty((3 if step else 1, len(depths)), f32)
        _evaluate(self._view, *self._exposure, padded(pixels, np.int32), depths, f32(step), sampling.lane_room(), out)
        return out[:, : len(pixels)]
