"""Measures each view's own depth, by leaving it out: where do its neighbours match it better off the mesh than on it?

A pixel tries 32 depths round the mesh's, one in each lane of a vector. The costs are smoothed within edges of the
photograph by a recursive filter (Gastal and Oliveira 2011), and a depth off the mesh must win by a margin.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from PIL import Image

from lfopt import simd
from lfopt.interrupts import check_interrupt
from lfopt.jit import kernel
from lfopt.lumigraph.blends import SoftBlend
from lfopt.lumigraph.cpu import CpuBackend, sampling
from lfopt.lumigraph.cpu.sampling import Points, Warp, f32
from lfopt.lumigraph.diffusion import diffuse
from lfopt.lumigraph.own_depths import FARTHEST_OFFSET, OwnDepth, offsets
from lfopt.lumigraph.soft import PreparedView, SoftRenderer
from lfopt.lumigraph.weights import GAIN, WEIGHT, mixture_table, parallax_scale
from lfopt.scene import Mesh, View
from lfopt.simd import LANES
from lfopt.threads import thread_map

SHRINK, FEWEST_PIXELS = 2.0, 40_000  # a map's sides are its photograph's over this, unless that leaves it fewer
MOST_PIXELS, ALL_PIXELS = 300_000, 12_000_000  # of one map, and of all; they bound a frame's time, and the fit's
NEIGHBOURS, FEWEST_NEIGHBOURS = 6, 2  # that a view is matched with; one alone cannot tell a match from an occlusion
BATCH = 8  # views that are prepared together, and then shared among the threads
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


@kernel
def _sweep(warp: Warp, cutouts: f32, rgba: np.ndarray, mesh: np.ndarray, tried: np.ndarray, costs: np.ndarray) -> None:
    """Fills `costs` [H, W, 32] for the offsets `tried`, where the `mesh` is. `rgba` is premultiplied."""
    table, to_ray = warp.table, warp.to_ray
    for row in range(mesh.shape[0]):
        for column in range(mesh.shape[1]):
            rho, at = mesh[row, column], (row * mesh.shape[1] + column) * LANES
            if rho == 0:
                simd.store(costs, at, simd.broadcast(0))
                continue
            x, y = f32(column + 0.5), f32(row + 0.5)
            u = simd.broadcast(to_ray[0, 0] * x + to_ray[0, 1] * y + to_ray[0, 2])
            v = simd.broadcast(to_ray[1, 1] * y + to_ray[1, 2])
            points = Points(u, v, simd.maximum(simd.load(tried, 0) + rho, rho * FARTHEST_OFFSET))
            total = summed = simd.broadcast(0)
            for source in range(len(table)):
                # Judged on the mesh, or a depth would gain by leading into a neighbour's picture or out of it.
                on_mesh = sampling.project(warp, source, Points(u, v, simd.broadcast(rho)))
                inside = simd.greater(sampling.margin(warp, source, on_mesh), 0)
                landed = sampling.project(warp, source, points)
                red, green, blue, alpha = sampling.sample(warp, source, landed.x, landed.y)
                opacity = simd.maximum(alpha * (1 / 255), cutouts)
                cost = simd.absolute(red * table[source, GAIN] - opacity * rgba[row, column, 0])
                cost = cost + simd.absolute(green * table[source, GAIN + 1] - opacity * rgba[row, column, 1])
                cost = cost + simd.absolute(blue * table[source, GAIN + 2] - opacity * rgba[row, column, 2])
                hidden = simd.maximum(sampling.occlusion(warp, source, landed), 0) * (1 / HIDDEN_BY)
                weight = inside * table[source, WEIGHT] * (HIDDEN_WEIGHT + (1 - HIDDEN_WEIGHT) / (hidden * hidden + 1))
                total, summed = total + weight * opacity, summed + weight * simd.minimum(cost, LARGEST_COST)
            simd.store(costs, at, (summed + 1e-3 * LARGEST_COST) / (total + 1e-3))  # the largest if none sees it


@kernel
def _cheapest(costs: np.ndarray, factors: np.ndarray, tolls: np.ndarray, lanes: np.ndarray) -> None:
    """The lane of each pixel's least cost, with a fraction from the parabola through it. `costs` is [N, 32]."""
    for pixel in range(len(costs)):
        simd.store(costs, pixel * LANES, simd.load(costs, pixel * LANES) * simd.load(factors, 0) + simd.load(tolls, 0))
        best, least = ON_MESH, costs[pixel, ON_MESH]
        for lane in range(1, LANES - 1):
            if costs[pixel, lane] < least:
                best, least = lane, costs[pixel, lane]
        before, after = costs[pixel, best - 1], costs[pixel, best + 1]
        lanes[pixel] = best + min(max((before - after) / (2 * max(before + after - 2 * least, 1e-6)), -0.5), 0.5)


def _measured(blend: SoftBlend, pair: tuple[View, PreparedView]) -> OwnDepth:
    view, prepared = pair
    camera, weights, rgba = view.camera, prepared.shares**0.25, view.rgba().astype(f32)
    parallax = weights @ [parallax_scale(camera, source.photo.camera) for source in prepared.sources] / weights.sum()
    step = float(LEVEL_PARALLAX / parallax)
    if blend.cutouts:
        rgba *= rgba[..., 3:] / 255
    mesh = prepared.inverse_depth * (prepared.covered & (rgba[..., 3] > 127))
    table = mixture_table(camera, prepared.sources, replace(prepared.mixture(blend), weights=weights))
    costs = np.empty((*mesh.shape, LANES), f32)
    warp = sampling.make_warp(camera, table, prepared.sources)
    _sweep(warp, f32(blend.cutouts), rgba, mesh, offsets(LEVELS, step), costs)

    edges = (np.abs(np.diff(rgba, axis=axis)) @ np.array([1, 1, 1, 0], f32) for axis in (1, 0))
    diffuse(costs.reshape(-1, LANES), *(np.exp(-1 / REACH - edge / EDGE) for edge in edges))
    pixels, lanes = np.abs(offsets(LEVELS, LEVEL_PARALLAX)), np.empty(mesh.shape, f32)
    _cheapest(costs.reshape(-1, LANES), 1 + MARGIN * np.minimum(pixels / 2, 1), TOLL * np.sqrt(pixels), lanes.ravel())
    levels = np.rint((lanes - ON_MESH) * LEVELS_A_LANE)
    return OwnDepth((levels * (mesh > 0) * (np.abs(levels) >= LEAST_LEVEL)).astype(np.int8), step)


def _shrunk(view: View, most_pixels: int) -> View:
    pixels = view.camera.width * view.camera.height
    scale = (min(max(pixels / SHRINK**2, FEWEST_PIXELS), most_pixels, pixels) / pixels) ** 0.5
    size = max(2, round(view.camera.width * scale)), max(2, round(view.camera.height * scale))
    rgba = np.asarray(Image.fromarray(view.rgba()).resize(size, Image.Resampling.BOX))
    return View(view.name, view.camera.resized(*size), lambda: rgba)


def fit_own_depths(
    views: Sequence[View], mesh: Mesh, blend: SoftBlend, twins: Mapping[str, Collection[str]]
) -> dict[str, OwnDepth]:
    """The own depth of each of `views`, from the others. Its `twins` stand in its place, and tell nothing.

    There are none if the views are too few, or if they all keep to the mesh.
    """
    if len(views) - 1 - max(map(len, twins.values())) < FEWEST_NEIGHBOURS:
        return {}
    views = thread_map(partial(_shrunk, most_pixels=min(MOST_PIXELS, ALL_PIXELS // len(views))), views)
    renderer, blend = SoftRenderer(views, mesh, CpuBackend()), replace(blend, sources=NEIGHBOURS)
    found: dict[str, OwnDepth] = {}
    for first in range(0, len(views), BATCH):
        check_interrupt()
        batch = views[first : first + BATCH]
        among = [
            np.flatnonzero([other.name not in (view.name, *twins[view.name]) for other in views]) for view in batch
        ]
        pairs = zip(batch, renderer.prepare([view.camera for view in batch], among, blend), strict=True)
        found |= dict(zip([view.name for view in batch], thread_map(partial(_measured, blend), pairs), strict=True))
    return found if any(own.levels.any() for own in found.values()) else {}
