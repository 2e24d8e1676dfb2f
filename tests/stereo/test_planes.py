"""The planes of ray-cast scenes, and the holes that they fill."""

import numpy as np
import pytest

from lfopt.stereo.atlas import GUESSED, MEASURED, PLANAR
from lfopt.stereo.completion import CompletionOptions, completed
from lfopt.stereo.planes import find_planes
from lfopt.synthetic import synthetic_field
from lfopt.synthetic.scenes import FLOOR, ROOM_DEPTH, ROOM_WIDTH
from tests.stereo.atlases import true_atlas


def test_the_floor_and_the_walls_of_a_room_are_found_among_noise_and_outliers():
    atlas, rng = true_atlas(synthetic_field("room", "inside", 48, 8)), np.random.default_rng(0)
    spreads = np.where(rng.random(len(atlas.kinds)) < 0.2, 20, 0.5) * atlas.cells[:, 3]
    atlas.cells[:, 2] += rng.normal(0, spreads)
    planes = find_planes(atlas, 1.5)[:8, :4]
    sides = [(1, FLOOR), (0, ROOM_WIDTH / 2), (0, -ROOM_WIDTH / 2), (2, ROOM_DEPTH / 2), (2, -ROOM_DEPTH / 2)]
    for axis, place in sides:
        expected = np.append(np.eye(3)[axis], place)
        assert np.abs(np.vstack([planes, -planes]) - expected).max(1).min() < 0.01


def test_nothing_measured_gives_no_planes():
    atlas = true_atlas(synthetic_field("plane", "forward", 16, 2))
    atlas.kinds[:] = GUESSED
    assert find_planes(atlas, 1.5).shape == (0, 5)


@pytest.mark.parametrize(("planes", "kind"), [(True, PLANAR), (False, GUESSED)])
def test_a_hole_in_a_slanted_wall_is_filled_at_its_slant(planes, kind):
    atlas, hole = true_atlas(synthetic_field("plain-wall", "forward", 48, 3)), np.s_[:, 18:30]
    truth = atlas[0].inverse_depth()
    for view in range(3):
        atlas[view].kind[hole], atlas[view].planes[hole] = GUESSED, (0, 0, 1)
    options = CompletionOptions(planes=planes, margin=0)
    filled = completed(atlas, np.zeros(len(atlas.kinds), bool), [[1, 2], [0, 2], [0, 1]], options)[0]
    np.testing.assert_allclose(filled.inverse_depth(), truth, rtol=0.002)
    assert np.mean(filled.kind[hole] == kind) > 0.95
    assert (filled.kind[:, :18] == MEASURED).all()
