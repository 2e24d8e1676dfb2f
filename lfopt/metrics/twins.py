"""Views that stand in one place: copies, bursts, and a camera that turned on the spot.

Any mesh at all renders one of them from another, so a score must not use them.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from lfopt.scene import View

NEIGHBOUR = 4  # the spacing of a capture is the distance to this nearest camera: a step in a grid, two in a row
# Of that spacing. The nearest pairs in NeRF's chair and LLFF's room lie at 0.08 and 0.1, so their splits stay whole.
SAME_PLACE = 0.05


def twins_of(views: Sequence[View]) -> dict[str, set[str]]:
    """By name, the other views that stand where each stands. It depends on their positions alone."""
    centres = np.array([view.camera.centre for view in views])
    tree = KDTree(centres)
    near = tree.query_ball_point(centres, SAME_PLACE * _spacing(tree))
    return {view.name: {views[i].name for i in found} - {view.name} for view, found in zip(views, near, strict=True)}


def _spacing(tree: KDTree) -> float:
    """The usual distance to the `NEIGHBOUR`th nearest camera."""
    centres = tree.data
    distances, _ = tree.query(centres, [min(NEIGHBOUR + 1, len(centres))])
    # No less than it would be with the cameras spread along a line, so that long bursts do not shrink it to nothing.
    radius = np.median(np.linalg.norm(centres - np.median(centres, 0), axis=1))
    return float(max(np.median(distances), 2 * NEIGHBOUR * radius / len(centres)))
