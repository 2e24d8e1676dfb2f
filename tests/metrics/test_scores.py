import numpy as np
import pytest
from skimage.color import rgb2ycbcr
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from lfopt.metrics.depth import depth_errors
from lfopt.metrics.image import HIGHEST_PSNR, luma, psnr, ssim
from lfopt.scene import CameraGrid
from lfopt.synthetic import synthetic_field


@pytest.fixture(scope="module")
def pair():
    views = synthetic_field("still-life", "forward", 100, 2, height=83, spread=0.1).views
    return views[0].read(), views[1].read()


def test_psnr_and_ssim_equal_scikit_image(pair):
    expected = structural_similarity(*pair, channel_axis=2, gaussian_weights=True, use_sample_covariance=False)
    assert 0.3 < expected < 0.95
    assert ssim(*pair) == pytest.approx(expected, abs=1e-5)
    assert psnr(*pair) == pytest.approx(peak_signal_noise_ratio(*pair), abs=1e-5)


def test_scores_on_luma_equal_scikit_image(pair):
    theirs, ours = [rgb2ycbcr(picture)[..., 0] / 255 for picture in pair], [luma(picture) for picture in pair]
    expected = structural_similarity(*theirs, data_range=1, gaussian_weights=True, use_sample_covariance=False)
    assert ssim(*ours) == pytest.approx(expected, abs=1e-5)
    assert psnr(*ours) == pytest.approx(peak_signal_noise_ratio(*theirs, data_range=1), abs=1e-4)


def test_equal_pictures_score_finitely_at_any_size(pair):
    for picture in (pair[0], pair[0][:2, :5]):
        assert psnr(picture, picture) == HIGHEST_PSNR
        assert ssim(picture, picture) == pytest.approx(1, abs=1e-4)


def test_what_lies_under_transparent_pixels_does_not_count(pair):
    first, second = pair
    weight = np.zeros(first.shape[:2], np.uint8)
    weight[:, :60] = 255
    spoilt = np.where(weight[..., None], second, 255 - second)
    assert psnr(first, spoilt, weight) == pytest.approx(peak_signal_noise_ratio(first[:, :60], second[:, :60]))
    assert ssim(first, spoilt, weight) == ssim(first, second, weight)


def test_grid_errors_follow_the_benchmark():
    grid, focal = CameraGrid(3, 3, baseline=0.1, focus=2.0), 100.0
    disparity = np.zeros((70, 70))
    disparity[:15] = 3.0  # in the border
    disparity[15:25] = 0.1  # a quarter of the rest
    disparity[25:35] = -0.05
    disparity[35:45] = 0.02
    depth = 1 / (disparity / (focal * grid.baseline) + 1 / grid.focus)
    errors = depth_errors({"after": depth}, np.full((70, 70), 2.0), grid, focal)
    expected = {"mse100": 100 * (0.1**2 + 0.05**2 + 0.02**2) / 4, "q25": 2}  # the first error past the best quarter
    expected |= {"bad_percent": 25, "bad003_percent": 50, "bad001_percent": 75}
    assert errors == pytest.approx({f"{key}_after": value for key, value in expected.items()})


def test_other_depth_errors_skip_empty_space_and_count_holes():
    truth = np.array([[2.0, 2.0, 4.0, 4.0, np.inf]])
    errors = depth_errors({"after": np.array([[2.0, 2.5, 4.0, 0.0, 1.0]])}, truth, None, 1.0)
    assert errors == pytest.approx({"depth_error_percent_after": (20 + 100) / 4, "bad_percent_after": 50})
