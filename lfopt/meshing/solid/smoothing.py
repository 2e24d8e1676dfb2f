"""Turns a guessed body into a smooth field that leaves the seen surface along its tangents."""

import numpy as np
from scipy import ndimage

from lfopt.interrupts import check_interrupt
from lfopt.jit import kernel
from lfopt.meshing.solid.distance import Band
from lfopt.meshing.solid.filling import WIDTH

STEPS = 80  # they even out ripples up to about √STEPS nodes long, and leave the guess's larger forms
STIFFEST = 144  # the largest eigenvalue of the squared Laplacian, which bounds a step
CLEAR = 0.5  # nodes; on average the outermost free nodes lie so far within free space
RIB_LAYERS, RIB_DEPTH = 10, 2.0  # nodes; so far up and down, a shallower bulge is the noise of guessing layer by layer


def smooth_field(body: np.ndarray, band: Band, free: np.ndarray) -> np.ndarray:
    """About the signed distance from the mask `body`, in nodes. It is the `band`'s, and positive in `free` space.

    Between those it takes steps of projected gradient descent, with Nesterov's momentum, on its squared Laplacian.
    """
    skin = body ^ ndimage.binary_erosion(body, border_value=1)
    values = (np.where(body, -1, 1) * ndimage.distance_transform_edt(~skin) - 0.5).astype(np.float32)
    known = (band.distance < WIDTH) & (band.beyond == 0)
    least = np.where(known, band.signed, np.where(free & ~body, np.float32(CLEAR), np.float32(-np.inf)))
    most = np.where(known, band.signed, np.float32(np.inf))
    values = _without_ribs(values).clip(least, most)
    ahead, bends, slopes = values.copy(), np.empty_like(values), np.empty_like(values)
    for step in range(STEPS):
        check_interrupt()
        _laplacian(ahead, bends)
        _laplacian(bends, slopes)
        slopes *= np.float32(-1 / STIFFEST)
        slopes += ahead
        np.minimum(np.maximum(slopes, least, out=slopes), most, out=slopes)
        np.subtract(slopes, values, out=ahead)
        ahead *= np.float32(step / (step + 3))
        ahead += slopes
        values, slopes = slopes, values
    return values


def _without_ribs(values: np.ndarray) -> np.ndarray:
    """Averages each node with the pairs above and below it that nearly agree, which spares slopes and ledges."""
    padded, height = np.pad(values, ((0, 0), (0, 0), (RIB_LAYERS, RIB_LAYERS)), "reflect"), values.shape[2]
    sums = np.zeros_like(values)
    for low in range(RIB_LAYERS):
        bulges = (padded[..., low:][..., :height] + padded[..., 2 * RIB_LAYERS - low :][..., :height]) / 2 - values
        sums += bulges * (np.abs(bulges) < RIB_DEPTH)
    return values + sums / RIB_LAYERS


@kernel
def _laplacian(values: np.ndarray, result: np.ndarray) -> None:
    """The grid's sides are mirrors, so that walls meet the floor squarely."""
    width, depth, height = values.shape
    for i in range(width):
        for j in range(depth):
            here, out = values[i, j], result[i, j]
            left, right = values[max(i - 1, 0), j], values[min(i + 1, width - 1), j]
            front, back = values[i, max(j - 1, 0)], values[i, min(j + 1, depth - 1)]
            for k in range(height):
                out[k] = left[k] + right[k] + front[k] + back[k] - np.float32(4) * here[k]
            for k in range(height - 1):
                out[k] += here[k + 1] - here[k]
            for k in range(height - 1):
                out[k + 1] += here[k] - here[k + 1]
