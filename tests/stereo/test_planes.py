"""The planes of ray-cast scenes, and the holes that they fill."""

import numpy as np
import pytest

from lfopt.stereo.completion import CompletionOptions, completed
from lfopt.stereo.packed_maps import INTERPOLATED, MEASURED, PLANAR
from lfopt.stereo.planes import find_planes
from lfopt.synthetic import synthetic_field
from lfopt.synthetic.scenes import FLOOR, ROOM_DEPTH, ROOM_WIDTH
from tests.stereo.true_maps import true_maps


def test_the_floor_and_the_walls_of_a_room_are_found_among_noise_and_outliers():
    maps, rng = true_maps(synthetic_field("room", "inside", 48, 8)), np.random.default_rng(0)
    spreads = np.where(rng.random(len(maps.kinds)) < 0.2, 20, 0.5) * maps.cells[:, 3]
    maps.cells[:, 2] += rng.normal(0, spreads)
    planes = find_planes(maps, 1.5)[:8, :4]
    sides = [(1, FLOOR), (0, ROOM_WIDTH / 2), (0, -ROOM_WIDTH / 2), (2, ROOM_DEPTH / 2), (2, -ROOM_DEPTH / 2)]
    for axis, place in sides:
        expected = np.append(np.eye(3)[axis], place)
        assert np.abs(np.vstack([planes, -planes]) - expected).max(1).min() < 0.01


def test_nothing_measured_gives_no_planes():
    maps = true_maps(synthetic_field("plane", "forward", 16, 2))
    maps.kinds[:] = INTERPOLATED
    assert find_planes(maps, 1.5).shape == (0, 5)


@pytest.mark.parametrize(("planes", "kind"), [(True, PLANAR), (False, INTERPOLATED)])
def test_a_hole_in_a_slanted_wall_is_filled_at_its_slant(planes, kind):
    maps, hole = true_maps(synthetic_field("plain-wall", "forward", 48, 3)), np.s_[:, 18:30]
    truth = maps[0].inverse_depth()
    for view in range(3):
        maps[view].kind[hole], maps[view].planes[hole] = INTERPOLATED, (0, 0, 1)
    options = CompletionOptions(planes=planes, margin=0)
    filled = completed(maps, np.zeros(len(maps.kinds), bool), [[1, 2], [0, 2], [0, 1]], options)[0]
    np.testing.assert_allclose(filled.inverse_depth(), truth, rtol=0.002)
    assert np.mean(filled.kind[hole] == kind) > 0.95
    assert (filled.kind[:, :18] == MEASURED).all()
