"""Features that stay in place from picture to picture. Only COLMAP's own process imports this.

Those of a caption, a car's bonnet or a turntable's backdrop outvote the scene's, and say that the camera stands still.
"""

import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pycolmap

_STILL = 1.0  # pixels at the size at which features are found
_FEWEST_PARTNERS = 2  # pictures in which a feature recurs in place; a photograph's copy makes one
_FEWEST_FIXED = 10  # in the median picture; fewer are mere outliers

Fixed = dict[int, np.ndarray]
"""By a picture's id, the mask of its features that stay in place."""


def without_fixed(matches: np.ndarray, fixed: Fixed | None, first: int, second: int) -> np.ndarray:
    """Of the `matches` [M, 2] between the pictures with these ids."""
    return matches[~fixed[first][matches[:, 0]] & ~fixed[second][matches[:, 1]]] if fixed else matches


def copy_without_fixed(database: Path, target: Path, pixel: float) -> Fixed | None:
    """If there are enough to matter, returns them, and writes a database without their matches and with none verified.

    Args:
        pixel: How many of the pictures' pixels make one at the size at which features were found.
    """
    with closing(pycolmap.Database.open(database)) as stored:
        places = {image.image_id: stored.read_keypoints(image.image_id)[:, :2] for image in stored.read_all_images()}
        numbers, matches = stored.read_all_matches()
    pairs = dict(zip(map(pycolmap.pair_id_to_image_pair, numbers), matches, strict=True))
    partners = {image: np.zeros(len(each), int) for image, each in places.items()}
    for (first, second), rows in pairs.items():
        still = rows[np.linalg.norm(places[first][rows[:, 0]] - places[second][rows[:, 1]], axis=1) < _STILL * pixel]
        partners[first][still[:, 0]] += 1
        partners[second][still[:, 1]] += 1
    fixed = {image: counts >= _FEWEST_PARTNERS for image, counts in partners.items()}
    if not fixed or np.median([each.sum() for each in fixed.values()]) < _FEWEST_FIXED:
        return None
    shutil.copyfile(database, target)
    with closing(pycolmap.Database.open(target)) as copy:
        copy.clear_two_view_geometries()
        for (first, second), rows in pairs.items():
            copy.delete_matches(first, second)
            copy.write_matches(first, second, without_fixed(rows, fixed, first, second))
    return fixed
