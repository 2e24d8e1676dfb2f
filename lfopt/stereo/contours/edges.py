"""The edges in the pictures, each point of them as a plane through its camera.

If an edge is an occluding contour, its plane touches the surface somewhere along its ray (Cipolla and Blake 1992).
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lfopt.scene.arrays import Columns, unit
from lfopt.stereo.filters import correlated, gaussian_taps, window_means
from lfopt.stereo.posed_image import PosedImage

BLUR = 1.0  # pixels; the standard deviation of the Gaussian before the derivatives
WINDOW = 5  # pixels, over which an edge's direction is averaged
LEAST_SLOPE = 2.0  # grey levels a pixel, in the root mean square of the channels; noise and shading stay below
LEAST_COHERENCE = 0.9  # of the gradients in the window, from 0 to 1; corners and fine texture have less
SHORTEST = 6  # pixels; a shorter edge is taken for texture


@dataclass(frozen=True, eq=False)
class Edgels(Columns):
    """Points of edges: the `views` [N] that show them, their unit `rays` [N, 3] from the cameras' `origins` [N, 3], the
    unit `normals` [N, 3] of their planes, with either sign, their `slopes` [N] in grey levels a pixel, and the
    `lengths` [N] of their unbroken edges in radians."""

    views: np.ndarray
    origins: np.ndarray
    rays: np.ndarray
    normals: np.ndarray
    slopes: np.ndarray
    lengths: np.ndarray


def find_edgels(image: PosedImage, view: int) -> Edgels:
    """The crests of the colour gradient, to a fraction of a pixel (after Canny 1986 and Di Zenzo 1986)."""
    taps, width = gaussian_taps(BLUR, 2), image.camera.width
    slopes, tensor = np.convolve(taps, [-0.5, 0, 0.5]) / np.sqrt(3), np.zeros((3, *image.rgba.shape[:2]), np.float32)
    for channel in image.rgba[..., :3].transpose(2, 0, 1).astype(np.float32, order="C"):
        down, across = correlated(channel, slopes, taps), correlated(channel, taps, slopes)
        for part, first, second in zip(tensor, (across, across, down), (across, down, down), strict=True):
            part += first * second
    slope, (xx, xy, yy) = np.sqrt(tensor[0] + tensor[2]), (window_means(part, WINDOW) for part in tensor)

    # The crest is sought along the row or the column, whichever crosses the edge more squarely.
    is_upright, inner, crests = xx > yy, slope[1:-1, 1:-1], np.zeros(slope.shape, bool)
    in_row = is_upright[1:-1, 1:-1] & (inner > slope[1:-1, :-2]) & (inner >= slope[1:-1, 2:])
    in_column = ~is_upright[1:-1, 1:-1] & (inner > slope[:-2, 1:-1]) & (inner >= slope[2:, 1:-1])
    crests[1:-1, 1:-1] = (in_row | in_column) & (inner > LEAST_SLOPE)
    crests &= (xx - yy) ** 2 + 4 * xy**2 > (LEAST_COHERENCE * (xx + yy)) ** 2
    places = np.flatnonzero(crests)
    edges = ndimage.label(crests, np.ones((3, 3)))[0].take(places)
    lengths = np.bincount(edges)[edges]
    places, lengths = places[lengths >= SHORTEST], lengths[lengths >= SHORTEST]
    x, angle = is_upright.take(places), np.arctan2(2 * xy.take(places), xx.take(places) - yy.take(places)) / 2
    before, here, after = (slope.take(places + side * np.where(x, 1, width)) for side in (-1, 0, 1))
    shift = (after - before) / (2 * ((here - before) + (here - after)))
    pixels = np.column_stack([places % width + shift * x, places // width + shift * ~x]) + 0.5

    camera, along = image.camera, np.column_stack([-np.sin(angle), np.cos(angle)])
    rays, beside = (unit(camera.unproject(places, 1.0) - camera.centre) for places in (pixels, pixels + along))
    origins = np.broadcast_to(camera.centre, rays.shape)
    normals = unit(np.cross(rays, beside))
    return Edgels(np.full(len(rays), view), origins, rays, normals, here, lengths / camera.focal)
