"""The steps of stereo on a camera grid, against their definitions and against scenes of two layers."""

import numpy as np
import pytest
from scipy import ndimage

from lfopt.stereo.grid import costs, coverage, sweep, weighted_median
from lfopt.stereo.grid.contours import find_contour, place_contours
from lfopt.stereo.grid.interpolation import kept_variance, read_colours
from lfopt.stereo.grid.noise import noise_contrast
from lfopt.stereo.grid.occluders import splat_depths
from lfopt.stereo.grid.options import GridStereoOptions

RATES = np.array([(x, y) for x in range(-2, 3) for y in range(-2, 3) if x or y], float)
UNSHIFTED = np.zeros_like(RATES)
SIZE, EDGE, NEAR = 40, 20, 2


def keys(distance):
    d = np.abs(distance)
    return np.where(d < 1, 1.25 * d**3 - 2.25 * d**2 + 1, np.where(d < 2, -0.75 * (d - 1) * (d - 2) ** 2, 0))


def bicubic(image, places):
    padded = np.pad(image.astype(float), ((8, 8), (8, 8), (0, 0)), "edge")
    down, across = (keys(places[:, axis, None] + 8 - np.arange(padded.shape[axis])) for axis in (0, 1))
    return np.einsum("ny,nx,yxc->nc", down, across, padded)


def test_colours_are_read_by_keys_kernel():
    rng = np.random.default_rng(0)
    image, places = rng.integers(0, 256, (9, 11, 4), np.uint8), rng.uniform(-3, 13, (200, 2))
    np.testing.assert_allclose(read_colours(image, places), bicubic(image[..., :3], places), atol=1e-3)


@pytest.mark.parametrize("blur", [(0, 0), (0, 1.5), (1.5, 1.5)])
def test_the_variance_that_a_shifted_read_keeps_is_foretold(blur):
    layer = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(120, 120)), blur, mode="wrap")
    layer = (128 + 25 * layer / layer.std()).clip(0, 255).astype(np.uint8)
    shifts, places = np.array([(0, 0), (0.5, 0), (0, -1.5), (2.3, 0.5)]), np.argwhere(np.ones(layer.shape))
    reads = [read_colours(np.dstack([layer] * 3), places + shift[::-1]) for shift in shifts]
    np.testing.assert_allclose(kept_variance(layer, shifts), [read.var() / layer.var() for read in reads], atol=0.02)


@pytest.mark.parametrize("sigma", [0, 2, 5])
def test_noise_is_measured_and_texture_is_not_taken_for_it(sigma):
    rng = np.random.default_rng(0)
    texture = rng.uniform(40, 210, (80, 83, 3))
    image, other = ((texture + rng.normal(0, sigma, texture.shape)).round().astype(np.uint8) for _ in range(2))
    found = noise_contrast(image[:, 3:], other[:, :-3], np.arange(0, 5, 0.5)[:, None] * [1, 0])
    expected = np.abs(rng.normal(0, sigma * np.sqrt(2), (9999, 3))).max(1).mean()
    assert found == pytest.approx(expected, rel=0.05, abs=1e-3)


def test_each_pixel_of_a_view_keeps_the_nearest_depth_that_lands_on_it():
    rng = np.random.default_rng(0)
    depths, offsets = rng.uniform(0.1, 2, (9, 11)).astype(np.float32), rng.normal(size=RATES.shape)
    for found, offset, rate in zip(splat_depths(depths, offsets, RATES), offsets, RATES, strict=True):
        rows, columns = np.indices(depths.shape) + (offset[::-1, None, None] + rate[::-1, None, None] * depths)
        expected = np.zeros((29, 31), np.float32)
        np.maximum.at(expected, (np.rint(rows).astype(int) + 10, np.rint(columns).astype(int) + 10), depths)
        np.testing.assert_array_equal(found, expected[10:-10, 10:-10])


def test_a_match_costs_the_mean_difference_of_the_views_that_see_the_point():
    rng = np.random.default_rng(0)
    layers = rng.uniform(0, 12, (4, 12, costs.CHANNELS, 14)).astype(np.float32)
    offsets, occluders = rng.uniform(-1, 1, (2, 3, 2)), rng.random((3, 12, 14), np.float32)
    hiding = rng.uniform(0.3, 0.9, (2, 3)).astype(np.float32)
    gains, weights = rng.uniform(1, 1.2, (2, 3)).astype(np.float32), np.float32([0.5, 1, 1.5])
    planes = costs.SweptPlanes(offsets, occluders, hiding, gains, weights, np.arange(3), *sweep._groups(False))
    volume = costs.cost_volume(layers, planes)

    images, places = layers.transpose(0, 1, 3, 2), np.argwhere(np.ones((6, 8))) + 3
    for plane in range(2):
        total, count = costs.PRIOR_VIEWS * costs.LARGEST_DIFFERENCE, costs.PRIOR_VIEWS
        for view in range(3):
            theirs = places + offsets[plane, view, ::-1]
            seen = weights[view] * (occluders[view][tuple(np.rint(theirs).astype(int).T)] <= hiding[plane, view])
            difference = np.abs(bicubic(images[view + 1], theirs) - images[0][tuple(places.T)]).sum(1)
            difference *= gains[plane, view]
            total, count = total + seen * np.minimum(difference, costs.LARGEST_DIFFERENCE), count + seen
        np.testing.assert_allclose(volume[3:-3, 3:-3, plane].ravel(), costs.COST_UNIT * total / count, atol=1.01)


def test_the_weighted_median_agrees_with_sorting():
    rng = np.random.default_rng(0)
    depths, image = rng.random((9, 11), np.float32), rng.integers(0, 8, (9, 11, 4), np.uint8)
    radius, window = weighted_median.RADIUS, weighted_median.WINDOW
    padded, guide = np.pad(depths, radius, "edge"), np.pad(image.astype(int), [(radius,), (radius,), (0,)], "edge")
    expected = np.empty_like(depths)
    for row, column in np.ndindex(depths.shape):
        around = np.s_[row : row + window, column : column + window]
        weights = np.exp(-np.abs(guide[around] - image[row, column])[..., :3].mean(-1) / weighted_median.LIKENESS)
        order = np.argsort(padded[around], axis=None)
        below = weights.ravel()[order].cumsum()
        expected[row, column] = padded[around].ravel()[order[np.searchsorted(below, below[-1] / 2)]]
    np.testing.assert_array_equal(weighted_median.weighted_median(depths, image), expected)


def two_layers(share, texture, brightness):
    """The views of a plain card that covers `share` of column `EDGE` and all to its right, before a far wall."""
    wall = 0.2 + texture * np.random.default_rng(0).uniform(-1, 1, (SIZE, SIZE, 1)).repeat(3, 2)
    covered = np.clip(np.arange(SIZE) - EDGE + share, 0, 1)
    cards = [ndimage.shift(covered, NEAR * x, order=0, mode="nearest")[:, None] for x in (0, *RATES[:, 0])]
    return [
        np.rint(255 * (card * brightness + (1 - card) * wall) ** (1 / coverage.GAMMA)).astype("u1") for card in cards
    ]


def step_at(column):
    return np.where(np.arange(SIZE) >= column, np.float32(NEAR), np.float32(0)) * np.ones((SIZE, 1), np.float32)


@pytest.mark.parametrize("share", [0.25, 0.75])
@pytest.mark.parametrize(
    ("sure", "unsure", "texture", "brightness"),
    [
        (coverage.coverage_by_colour, coverage.coverage_by_parallax, 0, 0.7),
        (coverage.coverage_by_parallax, None, 0.15, 0.2),
    ],
    ids=["a bright card on a plain wall", "a card as bright as its textured wall"],
)
def test_coverage_is_measured(share, sure, unsure, texture, brightness):
    image, *others = two_layers(share, texture, brightness)
    contour, in_front = find_contour(step_at(EDGE), 0.5)
    views = image, others, UNSHIFTED, RATES[:, ::-1]
    found = sure(contour, *views)
    np.testing.assert_allclose(found.share, share * in_front, atol=0.04)
    assert not unsure or unsure(contour, *views).weight.max() < 0.01 * found.weight[in_front].min()


@pytest.mark.parametrize(("share", "matched", "placed"), [(0.25, 0, 1), (0.75, 0, 0), (0.25, 1, 1), (0.85, 1, 0)])
def test_a_mixed_pixel_goes_to_the_surface_that_covers_most_of_it(share, matched, placed):
    depths, images = step_at(EDGE + matched), two_layers(share, 0.15, 0.7)
    found = place_contours(depths, depths, images, UNSHIFTED, RATES, GridStereoOptions())
    np.testing.assert_array_equal(found, step_at(EDGE + placed))


@pytest.mark.parametrize("matched", [0, 1])
def test_where_the_colours_tell_nothing_a_pixel_needs_both_the_sweep_and_its_median_to_be_in_front(matched):
    images = two_layers(0.5, 0, 0.2)
    found = place_contours(step_at(EDGE), step_at(EDGE + matched), images, UNSHIFTED, RATES, GridStereoOptions())
    np.testing.assert_array_equal(found, step_at(EDGE + matched))


def test_a_map_without_contours_stays_as_it_is():
    found = place_contours(step_at(0), step_at(0), two_layers(0.5, 0.15, 0.7), UNSHIFTED, RATES, GridStereoOptions())
    np.testing.assert_array_equal(found, step_at(0))
