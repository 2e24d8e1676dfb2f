"""A mesh of tetrahedra."""

from dataclasses import dataclass

import numpy as np

OUTSIDE = -1  # the twin of a facet of the outermost tetrahedron
# The corners of the facet opposite each corner, counter-clockwise as seen from that corner.
FACET_CORNERS = np.array([[1, 3, 2], [0, 2, 3], [0, 3, 1], [0, 1, 2]])


@dataclass(frozen=True, eq=False)
class Tetrahedra:
    """Positively oriented cells that fill one huge tetrahedron, whose corners are the last four `points`.

    Attributes:
        corners: The points of each cell, [T, 4].
        twins: Facet 4·t + k lies opposite corner k of cell t. This is the same facet of the next cell, or `OUTSIDE`.
    """

    points: np.ndarray
    corners: np.ndarray
    twins: np.ndarray
