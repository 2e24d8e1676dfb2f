"""Guesses the body behind an open surface: the union of the largest balls that touch it from behind.

A ball may hold no space that is known to be empty. Behind a closed surface these balls fill just its inside. Behind
half a cylinder they give the other half, where the silhouettes alone would give a long wedge.
"""

import numpy as np
from scipy import ndimage

from lfopt.meshing.solid.distance import Band, Surface
from lfopt.meshing.solid.grid import Grid
from lfopt.meshing.solid.visibility import FreeSpace

WIDTH = 1.5  # nodes on each side of the surface, which no diagonal step can cross unnoticed
SLACK = 1.0  # nodes by which a ball may miss the surface, since distances are between nodes
HEADROOM = 2  # layers over the floor that stay empty beside the footprint
BLURS = 8  # by one node each; they remove the grid's steps, and ease the guess into the surface


def guessed_body(surface: Surface, free: FreeSpace, grid: Grid) -> np.ndarray:
    """The mask of the grid's nodes that lie in the object."""
    return _body(surface.band(grid, WIDTH), free, grid)


def smooth_body(surface: Surface, free: FreeSpace, grid: Grid) -> np.ndarray:
    """About the signed distance of the grid's nodes from the object, in nodes. It meets the surface at its borders."""
    band = surface.band(grid, WIDTH)
    body = _body(band, free, grid)
    values = np.where(body, 0.5 - _distance_to(~body), _distance_to(body) - 0.5).astype(np.float32)
    known = (band.distance < WIDTH) & (band.beyond == 0)
    for _ in range(BLURS):
        values[known] = band.signed[known]
        values = ndimage.gaussian_filter(values, 1.0, mode="nearest", truncate=2.0)
    values[known] = band.signed[known]
    return values


def _body(band: Band, free: FreeSpace, grid: Grid) -> np.ndarray:
    near = band.distance < WIDTH
    behind, before = near & (band.signed < -band.beyond), near & (band.signed > band.beyond)
    empty = free.holds(grid.points(np.indices(grid.shape).reshape(3, -1).T)).reshape(grid.shape)
    empty = (empty | before) & ~behind
    empty[[0, -1]] = empty[:, [0, -1]] = empty[..., -1] = True
    footprint = _balls(near[..., 0], behind[..., 0], empty[..., 0])
    if footprint.any():
        empty[..., :HEADROOM] |= ~footprint[..., None] & ~behind[..., :HEADROOM]
    return _balls(near, behind, empty)


def _balls(near: np.ndarray, behind: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """The nodes `behind` the surface, and in the balls that touch those. All are masks, of any dimension."""
    if not behind.any():
        return behind
    to_surface, nearest = ndimage.distance_transform_edt(~near, return_indices=True)
    radii = _distance_to(empty)
    centres = behind[tuple(nearest)] & (to_surface <= radii + SLACK)
    # A node lies in a ball if r² − d² is positive. Its greatest value over all balls is found axis by axis.
    power = np.where(centres, np.square(radii), 0).round().astype(np.int32)
    for axis in range(power.ndim):
        given = np.ascontiguousarray(np.moveaxis(power, axis, 0))
        spread = given.copy()
        for step in range(1, min(int(np.sqrt(given.max())) + 1, len(given))):
            lowered = given - step**2
            np.maximum(spread[step:], lowered[:-step], out=spread[step:])
            np.maximum(spread[:-step], lowered[step:], out=spread[:-step])
        power = np.moveaxis(spread, 0, axis)
    return (power > 0) | behind


def _distance_to(mask: np.ndarray) -> np.ndarray:
    return ndimage.distance_transform_edt(~mask)
