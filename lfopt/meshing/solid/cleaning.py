"""Rids a field of what sampling and noise leave in its solid: crumbs, pinholes and voids.

Inside nodes are joined across every diagonal, and outside ones only along edges, as they are by `isosurface`.
"""

from itertools import product

import numpy as np
from scipy import ndimage

LARGE_PIECE = 0.1  # of the largest piece's volume; a smaller one is a crumb
PLUG = -0.3  # the field in a filled node; near 0, so that the surface moves little
ALL_ROUND = np.ones((3, 3, 3))


def cleaned(values: np.ndarray) -> np.ndarray:
    """The field `values`, which is negative inside."""
    pieces = ndimage.label(values < 0, ALL_ROUND)[0]
    volumes = np.bincount(pieces[pieces > 0], minlength=1)
    inside = _without_voids((volumes >= max(LARGE_PIECE * volumes.max(), 1))[pieces])
    inside = _without_voids(_without_pinholes(inside))
    return np.where(inside == (values < 0), values, np.where(inside, np.float32(PLUG), np.float32(1)))


def _without_voids(inside: np.ndarray) -> np.ndarray:
    """A hollow that is open only to the floor was never seen either."""
    spaces = ndimage.label(np.pad(~inside, ((1, 1), (1, 1), (0, 1)), constant_values=True))[0]
    return spaces[1:-1, 1:-1, :-1] != spaces[0, 0, 0]


def _without_pinholes(inside: np.ndarray) -> np.ndarray:
    """Fills the gaps of up to two nodes whose filling takes a handle away, and no others."""
    inside = np.pad(inside, 2)
    gaps = ~_grown(~_grown(inside)) & ~inside
    labels, count = ndimage.label(gaps, ALL_ROUND)
    # The solid has the topology of the union of its nodes' cubes. Each corner, edge, face and cube that a gap would
    # add to that union changes its Euler characteristic, and is counted at the last of the gap's nodes that has it.
    nodes, strides = np.flatnonzero(gaps), np.array(gaps.strides)
    gains = np.zeros(len(nodes))
    for side in product((-1, 0, 1), repeat=3):
        others = [offset for step in product(*({0, each} for each in side)) if (offset := step @ strides)]
        added = np.ones(len(nodes), bool)
        for offset in others:
            added &= ~inside.ravel()[nodes + offset] & ~(gaps.ravel()[nodes + offset] & (offset > 0))
        gains += added * (-1) ** (3 - np.count_nonzero(side))
    labels = labels.ravel()[nodes]
    inside.ravel()[nodes] = (np.bincount(labels, gains, count + 1) > 0)[labels]
    return inside[2:-2, 2:-2, 2:-2]


def _grown(mask: np.ndarray) -> np.ndarray:
    """By one node along each axis."""
    grown = mask.copy()
    for axis in range(3):
        into, given = np.moveaxis(grown, axis, 0), np.moveaxis(mask, axis, 0)
        into[1:] |= given[:-1]
        into[:-1] |= given[1:]
    return grown
