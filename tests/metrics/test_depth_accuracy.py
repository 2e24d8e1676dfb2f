from dataclasses import replace

import numpy as np
import pytest

from lfopt.errors import InputError
from lfopt.lumigraph import Renderer
from lfopt.metrics.depth import depth_accuracy, depths_through
from lfopt.scene import Camera, LightField, Mesh, View


def test_shares_are_of_all_known_pixels_together():
    camera = Camera([[10, 0, 5], [0, 10, 5], [0, 0, 1]], np.eye(3), np.zeros(3), 10, 10)
    views = [View(name, camera, lambda: np.zeros((10, 10, 3), np.uint8)) for name in "abcd"]
    # At depth 2, and missing the two columns on the right.
    wall = Mesh([[-9, -9, 2], [0.6, -9, 2], [0.6, 9, 2], [-9, 9, 2]], [[0, 2, 1], [0, 3, 2]])
    columns = np.tile([2, 2.01, 1.99, 2.06, 1.95, 2.2, 1.8, 0, 2, np.inf], (10, 1))
    one_row = np.pad(np.full((1, 10), 2.0), [(0, 9), (0, 0)])
    truths = {"a": lambda: columns, "b": lambda: one_row, "c": lambda: np.zeros((10, 10))}
    field, depths = LightField(views, true_depth=truths), depths_through({"after": Renderer(views, wall)})

    counts = {"within1": 30 + 8, "within5": 50 + 8, "phantoms": 10, "uncovered": 10 + 2, "delta1": 70 + 8}
    expected = {f"{measure}_after": 100 * count / 90 for measure, count in counts.items()}
    errors = np.array([0, 0.01, 0.01, 0.06, 0.05, 0.2, 0.2])
    expected["abs_rel_after"] = (10 * np.sum(errors / columns[0, :7]) + 12) / 90
    expected["rmse_after"] = np.sqrt((10 * np.sum(errors**2) + 12 * 2**2) / 90)
    assert depth_accuracy(field, depths) == pytest.approx(expected | {"views": 2}, rel=1e-5)
    assert depth_accuracy(replace(field, true_depth={"c": truths["c"]}), depths) is None
    with pytest.raises(InputError, match="true depth of a has the shape"):
        depth_accuracy(replace(field, true_depth={"a": lambda: columns[:5]}), depths)
