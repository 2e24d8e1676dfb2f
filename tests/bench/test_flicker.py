import numpy as np
import pytest

from lfopt.lumigraph import rasterize
from scripts.bench.flicker import Frame, second_difference
from tests.lumigraph import twins
from tests.lumigraph.test_soft_blend import WALL, card, joined, wall_picture


@pytest.mark.parametrize(("offsets", "expected"), [((0, 0, 0), 0), ((0, 5, 10), 0), ((0, 0, 6), 6), ((0, 3, 0), 6)])
def test_only_an_uneven_change_of_colour_is_flicker(offsets, expected):
    """A white post passes a wall, whose brightness changes by `offsets`."""
    frames = []
    for x, offset in zip((-0.1, 0, 0.13), offsets, strict=True):
        camera = twins.camera_at((x, x / 3, 0), (0, x / 2, 0))
        depth = 1 / rasterize(joined(WALL, card(-0.05, 0.05, 1)), camera).inverse_depth
        frames.append(Frame(camera, np.where(depth < 1.4, 200, wall_picture(camera).mean(2)) + offset, depth))
    difference = np.abs(second_difference(*frames))
    assert 0.3 < np.isfinite(difference).mean() < 0.9
    assert np.nanmedian(difference) == pytest.approx(expected, abs=0.4)
    assert np.nanmax(difference) < expected + 2
