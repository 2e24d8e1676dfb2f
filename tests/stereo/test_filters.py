"""The quick filters of pictures, against SciPy's."""

import numpy as np
import pytest
from scipy import ndimage

from lfopt.stereo import filters

SHAPES = pytest.mark.parametrize("shape", [(23, 70), (3, 2)])


def picture(*shape):
    return np.random.default_rng(0).uniform(0, 255, shape).astype(np.float32)


@SHAPES
def test_linear_filters_are_scipys(shape):
    values = picture(*shape)
    found = [filters.blurred(values, 2.5), *filters.blurred_gradient(values, 1.0), filters.window_means(values, 5)]
    expected = [ndimage.gaussian_filter(values, *kind) for kind in [(2.5, 0), (1, (1, 0)), (1, (0, 1))]]
    np.testing.assert_allclose(found, [*expected, ndimage.uniform_filter(values, 5)], atol=1e-3)


@SHAPES
@pytest.mark.parametrize("size", [1, 3, 5, 13])
def test_extremes_are_scipys_in_each_channel(shape, size):
    values = picture(2, *shape)
    assert np.array_equal(filters.window_minima(values, size), ndimage.minimum_filter(values, (1, size, size)))
    assert np.array_equal(filters.window_maxima(values, size), ndimage.maximum_filter(values, (1, size, size)))


@SHAPES
def test_medians_are_scipys(shape):
    assert np.array_equal(filters.small_medians(picture(*shape)), ndimage.median_filter(picture(*shape), 3))


def test_colour_steps_do_not_wrap_round_and_ignore_alpha():
    rgba = picture(9, 7, 4).astype(np.uint8)
    for found, axis in zip(filters.colour_steps(rgba), (1, 0), strict=True):
        assert np.array_equal(found, np.abs(np.diff(rgba[..., :3].astype(int), axis=axis)).max(2))
