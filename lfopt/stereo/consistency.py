"""Geometric consistency: whether other views' depth maps confirm a pixel's depth."""

from collections.abc import Sequence

import numpy as np

from lfopt.jit import kernel
from lfopt.stereo.packed_maps import (
    EMPTY,
    MEASURED,
    START,
    TOLERANCE,
    WIDTH,
    DepthMaps,
    locate,
    pixel_ray,
    point_on_ray,
    surface_at,
)

CONTRADICTED = 2  # views that must see through a point, since one may be wrong
SEEN_THROUGH = 4.0  # tolerances by which a view must measure a surface behind a point to contradict it


@kernel
def _confirm(
    table: np.ndarray, cells: np.ndarray, matched: np.ndarray, view: int, others: np.ndarray, needed: int,
    confirmed: np.ndarray,
) -> None:  # fmt: skip
    for row in range(confirmed.shape[0]):
        for column in range(confirmed.shape[1]):
            ours = int(table[view, START]) + row * confirmed.shape[1] + column
            if not matched[ours]:
                continue
            u, v = pixel_ray(table, view, column + 0.5, row + 0.5)
            point, agreeing, unoccluded = point_on_ray(table, view, u, v, surface_at(cells, ours, u, v)), 0, 0
            for other in others:
                cell, u, v, inverse_depth = locate(table, other, point)
                if cell >= 0:
                    lead = (surface_at(cells, cell, u, v) - inverse_depth) / cells[cell, TOLERANCE]
                    agreeing += matched[cell] and abs(lead) < 1
                    unoccluded += not (matched[cell] and lead > SEEN_THROUGH)
                if agreeing >= needed:
                    break
            confirmed[row, column] = agreeing >= min(needed, max(unoccluded - 1, 1))


def confirmed_pixels(maps: DepthMaps, matched: np.ndarray, view: int, others: Sequence[int], needed: int) -> np.ndarray:
    """The pixels [H, W] at whose points `needed` of the `others` have a surface, or fewer where fewer can see it.

    Only `matched` cells [N] take part.
    """
    confirmed = np.zeros(maps[view].kind.shape, bool)
    _confirm(maps.table, maps.cells, matched, view, np.array(others, np.int64), needed, confirmed)
    return confirmed


@kernel
def _contradict(
    table: np.ndarray, cells: np.ndarray, kinds: np.ndarray, view: int, others: np.ndarray, pixels: np.ndarray,
    inverse_depths: np.ndarray, found: np.ndarray,
) -> None:  # fmt: skip
    width = int(table[view, WIDTH])
    for i in range(len(pixels)):
        if inverse_depths[i] <= 0:
            continue
        u, v = pixel_ray(table, view, pixels[i] % width + 0.5, pixels[i] // width + 0.5)
        point, against = point_on_ray(table, view, u, v, float(inverse_depths[i])), 0
        for other in others:
            cell, u, v, ours = locate(table, other, point)
            if cell >= 0 and kinds[cell] == MEASURED:
                against += ours - surface_at(cells, cell, u, v) > SEEN_THROUGH * cells[cell, TOLERANCE]
            elif cell >= 0:
                against += kinds[cell] == EMPTY
            if against >= CONTRADICTED:
                found[i] = True
                break


def contradicted(
    maps: DepthMaps, view: int, others: Sequence[int], pixels: np.ndarray, inverse_depths: np.ndarray
) -> np.ndarray:
    """Whether enough of the `others` see through each point at `inverse_depths` [N] behind a view's flat `pixels`."""
    found, depths = np.zeros(len(pixels), bool), np.ascontiguousarray(inverse_depths, np.float32)
    _contradict(maps.table, maps.cells, maps.kinds, view, np.array(others, np.int64), pixels, depths, found)
    return found
