"""Whether a capture's plain, luminous regions are a sky, and not its walls, its ceiling, a backdrop or a screen.

Photographs have no scale, but the cameras' height over the floor stands in for one: a room is a few such heights wide
and tall. Where the evidence is weak the answer is no, since a meshed sky does less harm than a missing wall.
"""

from collections.abc import Sequence

import numpy as np

from lfopt.stereo.sky.regions import Regions
from lfopt.threads import thread_map

LEAST_SKY = 0.01  # of the pixels
MOST_WALLS = 0.5  # of the area that may be sky; with more walls that look like it, it is one of them
HIGHEST = 0.03  # of the pixels; those that look highest show the sky if any do
BLUE_OVERHEAD, PALE_OVERHEAD = 0.2, 0.45  # the least share of those that a blue sky fills, and a pale one
# Ratios of blue to red. Paint and lamps are warm, clouds are neutral, and a clear sky is bluer than any white.
WARM, BLUE = 0.97, 1.35
LOWEST = np.sin(np.radians(8))  # a tenth of a sky lies higher than this, unlike a screen behind a thing on a desk
STRAYS = 1  # the percentage of the measured points that may be wrong matches, too low, too high or too far
WIDEST_ROOM, TALLEST_ROOM = 12.0, 2.5  # heights of the cameras: from them to the far wall, and up to the ceiling


def is_outdoors(views: Sequence[Regions], points: np.ndarray, up: np.ndarray) -> bool:
    """`points` [N, 3] are a sample of what the views measured."""
    skies, walls = zip(*thread_map(lambda view: view.open_regions(walled_in=False), views), strict=True)
    is_sky, elevations = _sample(skies), _sample([view.elevation for view in views])
    if is_sky.mean() < max(LEAST_SKY, _sample(walls).mean() / MOST_WALLS):
        return False
    if np.quantile(elevations[is_sky], 0.9) < LOWEST:
        return False
    overhead = is_sky[elevations >= np.quantile(elevations, 1 - HIGHEST)].mean()
    red, _, blue = _sample([view.image.rgba[..., :3] for view in views])[is_sky].T + 1.0
    blueness = np.median(blue / red)
    if blueness > BLUE:
        return bool(overhead > BLUE_OVERHEAD)
    offsets = points - np.mean([view.image.camera.centre for view in views], 0)
    return bool(blueness > WARM and overhead > PALE_OVERHEAD and not _fits_in_a_room(offsets, up))


def _fits_in_a_room(offsets: np.ndarray, up: np.ndarray) -> bool:
    """Whether the points at `offsets` [N, 3] from the cameras do."""
    floor, top = np.percentile(offsets @ up, [STRAYS, 100 - STRAYS])
    reach = np.percentile(np.linalg.norm(offsets, axis=1), 100 - STRAYS)
    return bool(top < -floor * TALLEST_ROOM and reach < -floor * WIDEST_ROOM)


def _sample(images: Sequence[np.ndarray]) -> np.ndarray:
    """Every third row and column of them all, as one list."""
    return np.concatenate([image[::3, ::3].reshape(-1, *image.shape[2:]) for image in images])
