"""The noise of a grid's images, measured between two views, so that texture does not pass for it."""

import numpy as np

from lfopt.stereo.grid.interpolation import read_colours

PATCH, PATCHES = 4, 16  # the pixels along a patch's side, and the patches along the image's; enough for a median


def noise_contrast(image: np.ndarray, other: np.ndarray, offsets: np.ndarray) -> float:
    """By how many levels two pixels of one colour usually differ, in the channel that differs most.

    That is what remains where patches of the uint8 `image` match the `other` best, among the (x, y) `offsets` [P, 2].
    """
    rows, columns = (np.linspace(0, size - PATCH, PATCHES + 2)[1:-1].round() for size in image.shape[:2])
    corners = np.stack(np.meshgrid(rows, columns), -1).reshape(-1, 1, 2)
    places = (corners + np.argwhere(np.ones((PATCH, PATCH)))).reshape(-1, 2)
    ours = read_colours(image, places)
    differences = [np.abs(read_colours(other, places + offset[::-1]) - ours).max(1) for offset in offsets]
    return float(np.median(np.reshape(differences, (len(offsets), len(corners), -1)).mean(2).min(0)))
