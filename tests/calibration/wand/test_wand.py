import numpy as np
import pytest
from scipy import optimize
from scipy.spatial.transform import Rotation

from lfopt.calibration import calibrate_wand
from lfopt.errors import InputError
from scripts.bench.problems import calibration as scenes
from scripts.bench.problems.calibration import FIXED_END, POSITIONS, WAND_K, directions_of, intrinsics_of, wand_pixels


def filmed(images=40, noise=0.0, **setup):
    random = np.random.default_rng(0)
    angles = scenes.random_angles(random, images)
    pixels = wand_pixels(directions_of(angles), **setup)
    return angles, pixels + random.normal(0, noise, pixels.shape)


@pytest.mark.parametrize("positions", [POSITIONS, [0, 7, 30], [20, -10, 0, 5]])
@pytest.mark.parametrize("unit", [1, 1e-2, 1e3])
def test_exact_beads_give_the_camera_already_in_closed_form(positions, unit):
    angles, pixels = filmed(positions=np.array(positions))
    found = calibrate_wand(pixels, np.multiply(positions, unit))
    np.testing.assert_allclose([found.linear_K, found.K], [WAND_K, WAND_K], atol=1e-3)
    np.testing.assert_allclose(found.fixed_end / unit, FIXED_END, atol=1e-4)
    np.testing.assert_allclose(found.directions, directions_of(angles), atol=1e-5)


def test_finds_the_minimum_that_minpack_finds_from_the_truth():
    angles, pixels = filmed(noise=0.2)

    def errors(x):
        K = np.array([[x[0], 0, x[2]], [0, x[1], x[3]], [0, 0, 1]])
        return (wand_pixels(directions_of(x[7:].reshape(-1, 2)), K, x[4:7]) - pixels).ravel()

    truth = np.concatenate([intrinsics_of(WAND_K), FIXED_END, angles.ravel()])
    expected = optimize.least_squares(errors, truth, method="lm", x_scale="jac", ftol=1e-12)
    found = calibrate_wand(pixels, POSITIONS, sigma=1)
    assert found.uncertainty.chi_squared <= 2 * expected.cost * (1 + 1e-6)
    np.testing.assert_allclose(intrinsics_of(found.K), expected.x[:4], atol=0.5)


def test_standard_deviations_are_the_cramer_rao_bound():
    angles, pixels = filmed(100, noise=0.1)
    known, estimated = (calibrate_wand(pixels, POSITIONS, sigma=sigma).uncertainty for sigma in (0.1, None))
    np.testing.assert_allclose(known.standard_deviations[:4], 0.1 * scenes.wand_bound(angles), rtol=0.03)
    np.testing.assert_allclose(estimated.standard_deviations, known.standard_deviations, rtol=0.1)
    assert (known.degrees_of_freedom, estimated.p_value) == (1000 - 207, None)
    assert 0.01 < known.p_value < 0.99
    assert calibrate_wand(pixels, POSITIONS, sigma=0.05).uncertainty.p_value < 1e-6


def test_unseen_beads_and_useless_images_are_left_out(caplog):
    _, pixels = filmed()
    pixels[::3, 2] = pixels[1::2, 0] = pixels[7, 1:] = np.nan
    found = calibrate_wand(pixels, POSITIONS)
    np.testing.assert_allclose(found.K, WAND_K, atol=1e-3)
    assert np.flatnonzero(np.isnan(found.directions[:, 0])).tolist() == [7]
    assert "Left out 1 images" in caplog.text


def test_a_wand_that_points_at_the_camera_does_no_harm():
    _, pixels = filmed()
    pixels[0] = pixels[0, 0]
    np.testing.assert_allclose(calibrate_wand(pixels, POSITIONS).K, WAND_K, atol=1e-2)


TURNS = np.linspace(0, 6, 40)
CIRCLE = np.column_stack([np.cos(TURNS), np.sin(TURNS), 0 * TURNS])
DEGENERATE = {
    "still": np.tile([0.6, 0, 0.8], (40, 1)),
    "across the view": CIRCLE,
    "in a tilted plane": Rotation.from_rotvec([0.5, 0.3, 0]).apply(CIRCLE),
    "on a cone": (0.6 * CIRCLE + [0, 0, 0.8])[:, [0, 2, 1]],
}


@pytest.mark.parametrize("motion", DEGENERATE)
@pytest.mark.parametrize("noise", [0, 0.1, 1])
def test_a_degenerate_motion_is_refused(motion, noise):
    pixels = wand_pixels(DEGENERATE[motion])
    with pytest.raises(InputError, match="degenerate"):
        calibrate_wand(pixels + np.random.default_rng(1).normal(0, noise, pixels.shape), POSITIONS)


@pytest.mark.parametrize(
    ("pixels", "positions", "message"),
    [
        (filmed(4)[1], POSITIONS, "Too few images: 4"),
        (filmed()[1][:, :2], POSITIONS[:2], "at least 3 beads"),
        (filmed()[1], POSITIONS + 1, "fixed end"),
        (filmed()[1], POSITIONS[:4], "shape"),
    ],
)
def test_unusable_input_is_explained(pixels, positions, message):
    with pytest.raises(InputError, match=message):
        calibrate_wand(pixels, positions)
