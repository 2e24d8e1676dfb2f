"""Measures each view's own depth, by leaving it out: where do its neighbours match it better off the mesh than on it?

A pixel tries 32 depths round the mesh's, one in each lane of a vector. The costs are smoothed within edges of the
photograph by a recursive filter (Gastal and Oliveira 2011), and a depth off the mesh must win by a margin.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from PIL import Image

from lfopt import simd
from lfopt.jit import inlined, kernel
from lfopt.lumigraph.blends import SoftBlend
from lfopt.lumigraph.cpu import CpuBackend, sampling, texels
from lfopt.lumigraph.cpu.sampling import Points, Warp, f32
from lfopt.lumigraph.diffusion import diffuse
from lfopt.lumigraph.own_depths import FARTHEST_OFFSET, OwnDepth, offsets
from lfopt.lumigraph.resizing import weighing_picture
from lfopt.lumigraph.soft import PreparedView, SoftRenderer
from lfopt.lumigraph.weights import GAIN, PARALLAX, WEIGHT, mixture_table, parallax_scale
from lfopt.scene import View
from lfopt.simd import LANES
from lfopt.threads import thread_map

SHRINK, FEWEST_PIXELS = 2.0, 40_000  # a map's sides are its photograph's over this, unless that leaves it fewer
MOST_PIXELS, ALL_PIXELS = 300_000, 12_000_000  # of one map, and of all; they bound a frame's time, and the fit's
NEIGHBOURS, FEWEST_NEIGHBOURS = 5, 2  # that a view is matched with; one alone cannot tell a match from an occlusion
LEVELS_A_LANE = 3  # the levels between two depths that are tried; a parabola finds the one between
LEVEL_PARALLAX = 0.25  # pixels of the map by which the first level moves a point in the neighbours
LARGEST_COST = 400.0  # grey levels over three channels; high, since large errors are what spoils a picture
HIDDEN_BY, HIDDEN_WEIGHT = 2.0, 0.2  # pixels behind the mesh that halve a neighbour's weight, and the share it keeps
REACH, EDGE = 1.5, 200.0  # the pixels, and the grey levels over three channels, across which smoothing falls to 1 / e
MARGIN = 0.2  # share of its cost that is added to a depth two pixels of parallax or more off the mesh
TOLL = 1.0  # grey levels added for the root of each such pixel, which keeps a plain wall on the mesh
LEAST_LEVEL = 2  # an offset under this is noise, and would only make the maps larger to store
ON_MESH = LANES // 2  # the lane that tries the mesh's own depth
LEVELS = LEVELS_A_LANE * (np.arange(LANES) - ON_MESH)
BATCH = 16  # pixels that are matched together; few enough to stay in the first cache
# Offsets in a pixel's record: its ray, the inverse depths that it tries, and its sums of weights and of costs. Then, in
# one source: the way across and down between texels, the inverse depths, the margins to its border, and the weights.
RAY, TRIED, TOTAL, SUMMED, ACROSS, DOWN, DEPTH, INSIDE, SHARE, RECORD = range(0, 10 * LANES, LANES)
WITNESSES = RAY + 2  # the count of the sources whose pictures hold the pixel


@inlined
def _match(
    warp: Warp,
    source: int,
    cutouts: f32,
    rgba: np.ndarray,
    pixels: np.ndarray,
    records: np.ndarray,
    offsets: np.ndarray,
) -> None:
    """Adds a source's weights and costs to the records of some `pixels`. `texels` says why that takes several loops."""
    table, in_occluder = warp.table, BATCH * LANES
    for index in range(len(pixels)):
        at = index * RECORD
        rays = simd.broadcast(records[at + RAY]), simd.broadcast(records[at + RAY + 1])
        landed = sampling.project(warp, source, Points(rays[0], rays[1], simd.load(records, at + TRIED)))
        corner, across, down = sampling.locate(warp, source, landed.x, landed.y)
        simd.store(offsets, index * LANES, corner)
        simd.store(offsets, in_occluder + index * LANES, sampling.locate_occluder(warp, source, landed))
        simd.store(records, at + ACROSS, across)
        simd.store(records, at + DOWN, down)
        simd.store(records, at + DEPTH, landed.inverse_depth)
        simd.store(records, at + INSIDE, sampling.margin(warp, source, landed))
    for index in range(len(pixels)):
        texels.fetch_occluder(warp, source, offsets, in_occluder + index * LANES)
    for index in range(len(pixels)):
        at, surface = index * RECORD, simd.load(offsets, in_occluder + index * LANES)
        behind = simd.maximum(simd.bits_as_floats(surface) - simd.load(records, at + DEPTH), 0)
        hidden = behind * (table[source, PARALLAX] * f32(1 / HIDDEN_BY))
        weight = table[source, WEIGHT] * (HIDDEN_WEIGHT + (1 - HIDDEN_WEIGHT) / (hidden * hidden + 1))
        simd.store(records, at + SHARE, weight)
    for index in range(len(pixels)):
        at, pixel = index * RECORD, np.uint32(pixels[index])
        # Judged on the mesh, or a depth would gain by leading into a neighbour's picture or out of it.
        if records[at + INSIDE + ON_MESH] <= 0:
            continue
        records[at + WITNESSES] += 1
        across, down, weight = (
            simd.load(records, at + ACROSS),
            simd.load(records, at + DOWN),
            simd.load(records, at + SHARE),
        )
        red, green, blue, alpha = texels.read(warp, source, offsets, index * LANES, across, down)
        opacity = simd.maximum(alpha * (1 / 255), cutouts)
        cost = simd.absolute(red * table[source, GAIN] - opacity * rgba[pixel, 0])
        cost = cost + simd.absolute(green * table[source, GAIN + 1] - opacity * rgba[pixel, 1])
        cost = cost + simd.absolute(blue * table[source, GAIN + 2] - opacity * rgba[pixel, 2])
        simd.store(records, at + TOTAL, simd.load(records, at + TOTAL) + weight * opacity)
        simd.store(records, at + SUMMED, simd.load(records, at + SUMMED) + weight * simd.minimum(cost, LARGEST_COST))


@kernel
def _sweep(
    warp: Warp, cutouts: f32, rgba: np.ndarray, mesh: np.ndarray, covered: np.ndarray, tried: np.ndarray,
    records: np.ndarray, offsets: np.ndarray, costs: np.ndarray,
) -> None:  # fmt: skip
    """Fills `costs` [N, 32] for the offsets `tried` from the `mesh` [N], at the pixels whose indices are `covered`.

    `rgba` [N, 4] is premultiplied.
    """
    to_ray = warp.to_ray
    for first in range(0, len(covered), BATCH):
        pixels = covered[first : first + BATCH]
        for index in range(len(pixels)):
            at, rho, row = index * RECORD, mesh[pixels[index]], np.uint32(pixels[index]) // np.uint32(warp.width)
            x, y = f32(pixels[index] - np.int64(row) * warp.width + 0.5), f32(row + 0.5)
            records[at + RAY] = to_ray[0, 0] * x + to_ray[0, 1] * y + to_ray[0, 2]
            records[at + RAY + 1] = to_ray[1, 1] * y + to_ray[1, 2]
            records[at + WITNESSES] = 0
            simd.store(records, at + TRIED, simd.maximum(simd.load(tried, 0) + rho, rho * FARTHEST_OFFSET))
            simd.store(records, at + TOTAL, simd.broadcast(1e-3))  # so the cost is the largest if none sees it
            simd.store(records, at + SUMMED, simd.broadcast(1e-3 * LARGEST_COST))
        for source in range(len(warp.table)):
            _match(warp, source, cutouts, rgba, pixels, records, offsets)
        for index in range(len(pixels)):
            cost = simd.load(records, index * RECORD + SUMMED) / simd.load(records, index * RECORD + TOTAL)
            is_told = f32(records[index * RECORD + WITNESSES] >= FEWEST_NEIGHBOURS)
            simd.store(costs, pixels[index] * LANES, cost * is_told)


@kernel
def _cheapest(costs: np.ndarray, factors: np.ndarray, tolls: np.ndarray, lanes: np.ndarray) -> None:
    """The lane of each pixel's least cost, with a fraction from the parabola through it. `costs` is [N, 32]."""
    for pixel in range(len(costs)):
        priced = simd.load(costs, pixel * LANES) * simd.load(factors, 0) + simd.load(tolls, 0)
        simd.store(costs, pixel * LANES, priced)
        best, least = ON_MESH, costs[pixel, ON_MESH]
        if simd.reduce_sum(simd.greater(least, priced)) > 0:
            for lane in range(1, LANES - 1):
                if costs[pixel, lane] < least:
                    best, least = lane, costs[pixel, lane]
        before, after = costs[pixel, best - 1], costs[pixel, best + 1]
        lanes[pixel] = best + min(max((before - after) / (2 * max(before + after - 2 * least, 1e-6)), -0.5), 0.5)


def _measured(view: View, prepared: PreparedView, blend: SoftBlend) -> OwnDepth:
    camera, weights, rgba = view.camera, prepared.shares**0.25, view.rgba().astype(f32)
    parallax = weights @ [parallax_scale(camera, source.photo.camera) for source in prepared.sources] / weights.sum()
    step = float(LEVEL_PARALLAX / parallax)
    if blend.cutouts:
        rgba *= rgba[..., 3:] / 255
    mesh = prepared.inverse_depth * (prepared.covered & (rgba[..., 3] > 127))
    table = mixture_table(camera, prepared.sources, replace(prepared.mixture(blend), weights=weights))
    costs = simd.aligned(mesh.size * LANES).reshape(-1, LANES)
    costs[mesh.ravel() == 0] = 0
    warp = sampling.make_warp(camera, table, prepared.sources)
    room = simd.aligned(BATCH * RECORD), simd.aligned(2 * BATCH * LANES, np.int32)
    pixels = rgba.reshape(-1, 4), mesh.ravel(), np.flatnonzero(mesh)
    _sweep(warp, f32(blend.cutouts), *pixels, offsets(LEVELS, step), *room, costs)

    steps = (np.abs(np.diff(rgba, axis=axis)) for axis in (1, 0))
    edges = (step[..., 0] + step[..., 1] + step[..., 2] for step in steps)
    diffuse(costs, *(np.exp(-1 / REACH - edge / EDGE) for edge in edges))
    shifts, lanes = np.abs(offsets(LEVELS, LEVEL_PARALLAX)), np.empty(mesh.shape, f32)
    _cheapest(costs, 1 + MARGIN * np.minimum(shifts / 2, 1), TOLL * np.sqrt(shifts), lanes.ravel())
    levels = np.rint((lanes - ON_MESH) * LEVELS_A_LANE)
    return OwnDepth((levels * (mesh > 0) * (np.abs(levels) >= LEAST_LEVEL)).astype(np.int8), step)


def _shrunk(view: View, shrink: float, most_pixels: int) -> View:
    pixels = view.camera.width * view.camera.height
    scale = (min(max(pixels / shrink**2, FEWEST_PIXELS), most_pixels, pixels) / pixels) ** 0.5
    size = max(2, round(view.camera.width * scale)), max(2, round(view.camera.height * scale))
    rgba = np.asarray(weighing_picture(view.rgba()).resize(size, Image.Resampling.BOX))
    return View(view.name, view.camera.resized(*size), lambda: rgba)


def fit_own_depths(
    renderer: SoftRenderer, blend: SoftBlend, twins: Mapping[str, Collection[str]], shrink: float = SHRINK
) -> dict[str, OwnDepth]:
    """The own depth of each of the renderer's views, from the others. Its `twins` stand in its place, and tell nothing.

    There are none if the views are too few, or if they all keep to the mesh.
    """
    views = renderer.views
    if len(views) - 1 - max(map(len, twins.values())) < FEWEST_NEIGHBOURS:
        return {}
    views = thread_map(partial(_shrunk, shrink=shrink, most_pixels=min(MOST_PIXELS, ALL_PIXELS // len(views))), views)
    on_cpu = isinstance(renderer.backend, CpuBackend)
    renderer = renderer.with_views(views) if on_cpu else SoftRenderer(views, renderer.mesh, CpuBackend())
    blend = replace(blend, sources=NEIGHBOURS)

    def measured(index: int) -> OwnDepth:
        view = views[index]
        among = np.flatnonzero([other.name not in (view.name, *twins[view.name]) for other in views])
        return _measured(view, renderer.prepare_source(index, among, blend), blend)

    found = dict(zip([view.name for view in views], thread_map(measured, range(len(views))), strict=True))
    return found if any(own.levels.any() for own in found.values()) else {}
