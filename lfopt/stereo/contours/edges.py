"""The edges in the pictures, each point of them as a plane through its camera.

If an edge is an occluding contour, its plane touches the surface somewhere along its ray (Cipolla and Blake 1992).
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lfopt.scene.arrays import Columns, unit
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
    channels = np.ascontiguousarray(image.rgba[..., :3].transpose(2, 0, 1), np.float32)
    down, across = np.gradient(ndimage.gaussian_filter(channels, (0, BLUR, BLUR), truncate=2), axis=(1, 2))
    tensor = [np.einsum("cyx,cyx->yx", a, b) / 3 for a, b in ((across, across), (across, down), (down, down))]
    slope = np.sqrt(tensor[0] + tensor[2])
    rows, columns = (index + 1 for index in np.nonzero(slope[1:-1, 1:-1] > LEAST_SLOPE))
    xx, xy, yy = (ndimage.uniform_filter(part, WINDOW)[rows, columns] for part in tensor)
    angle = np.arctan2(2 * xy, xx - yy) / 2

    # The crest is sought along the row or the column, whichever crosses the edge more squarely.
    x = (np.abs(angle) < np.pi / 4).astype(int)
    before, here, after = (slope[rows + side * (1 - x), columns + side * x] for side in (-1, 0, 1))
    kept = (here > before) & (here >= after) & (np.hypot(xx - yy, 2 * xy) > LEAST_COHERENCE * (xx + yy))
    crests = np.zeros(slope.shape, bool)
    crests[rows[kept], columns[kept]] = True
    edges = ndimage.label(crests, np.ones((3, 3)))[0][rows, columns]
    lengths = np.bincount(edges)[edges]
    kept &= lengths >= SHORTEST
    before, here, after, angle, x = (values[kept] for values in (before, here, after, angle, x))
    shift = (after - before) / (2 * ((here - before) + (here - after)))
    pixels = np.column_stack([columns[kept] + shift * x, rows[kept] + shift * (1 - x)]) + 0.5

    camera, along = image.camera, np.column_stack([-np.sin(angle), np.cos(angle)])
    rays, beside = (unit(camera.unproject(places, 1.0) - camera.centre) for places in (pixels, pixels + along))
    origins = np.broadcast_to(camera.centre, rays.shape)
    normals = unit(np.cross(rays, beside))
    return Edgels(np.full(len(rays), view), origins, rays, normals, here, lengths[kept] / camera.focal)
