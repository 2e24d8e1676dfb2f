"""Search ranges and guessed depths, against closed forms."""

import numpy as np
import pytest

from lfopt.stereo.depth_maps import DepthMap, SearchRange, own_ranges
from lfopt.stereo.filling import extended, filled, interpolate, typical_slant
from lfopt.synthetic import synthetic_field


def test_interpolation_keeps_known_values_and_stays_between_them():
    values, known = np.tile(np.linspace(1, 2, 37, dtype=np.float32), (21, 1)), np.ones((21, 37), bool)
    known[5:15, 10:25] = False
    found = interpolate(values * known, known)
    np.testing.assert_array_equal(found[known], values[known])
    np.testing.assert_allclose(found, values, atol=0.12)


def test_guesses_continue_a_slanted_table_with_a_box_on_it():
    rows, columns = np.mgrid[-6:66, -6:86].astype(np.float32)
    wide_table = 1 + 0.004 * rows - 0.002 * columns
    table, known = wide_table[6:-6, 6:-6], np.ones((60, 80), bool)
    known[:, 60:] = known[45:] = False
    with_box = table.copy()
    with_box[10:25, 10:30] = 1.5
    slant = typical_slant(with_box * known, known, parallax=100.0)
    assert slant == pytest.approx((0.004, -0.002), rel=1e-3)
    np.testing.assert_allclose(extended(filled(table * known, known, slant), 6, slant), wide_table, atol=1e-4)


def test_guesses_stop_short_of_the_horizon_and_leave_empty_space_empty():
    floor = np.tile(np.linspace(-0.5, 1, 61, dtype=np.float32)[:, None], (1, 40))
    known, slant = floor > 0.1, (0.025, 0.0)
    guessed = filled(floor * known, known, slant)
    assert extended(guessed, 20, slant).min() > 0
    guessed[:, :5] = 0
    assert not extended(guessed, 20, slant)[:, :25].any()


def test_a_views_range_holds_a_near_part_that_only_the_others_confirm():
    field = synthetic_field("spheres", "forward", 64, 5)
    depths = [(1 / field.true_depth[view.name]()).astype(np.float32) for view in field.views]
    confirmed = [depth > 0 for depth in depths]
    confirmed[0] &= depths[0] <= np.median(depths[0])
    coarse = [DepthMap(view.camera, *rest, 1000.0) for view, *rest in zip(field.views, depths, confirmed, strict=True)]
    nearest, whole = depths[0].max(), SearchRange(0.001, 1.0, 10.0)
    assert own_ranges(coarse[:1], whole, 100.0)[0].high < 0.8 * nearest
    assert nearest < own_ranges(coarse, whole, 100.0)[0].high < 1.2 * nearest
