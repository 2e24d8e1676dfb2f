"""Semi-global smoothing and the detail layer, against their definitions."""

import numpy as np

from lfopt.stereo.grid import detail
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.semiglobal import smoothest_labels
from tests.lumigraph import twins


def test_semiglobal_labels_agree_with_the_plain_recurrence():
    rng = np.random.default_rng(0)
    volume, guide = rng.integers(0, 400, (7, 9, 20)).astype(np.int16), rng.integers(0, 40, (7, 9, 4)).astype(np.uint8)
    gaps, totals = np.abs(np.arange(20) - np.arange(20)[:, None]), np.zeros(volume.shape)
    for down, across in [(a, b) for a in (-1, 0, 1) for b in (-1, 0, 1) if a or b]:
        paths = volume.astype(float)
        for row in range(7)[:: down or 1]:
            for column in range(9)[:: across or 1]:
                if 0 <= row - down < 7 and 0 <= column - across < 9:
                    contrast = np.abs(guide[row, column].astype(int) - guide[row - down, column - across])[:3].max()
                    step, jump = int(30 / (1 + (contrast / 20) ** 2)), int(300 / (1 + (contrast / 10) ** 2))
                    penalties = np.choose(gaps.clip(0, 2), [0, step, max(jump, step)])
                    paths[row, column] += (paths[row - down, column - across] + penalties).min(1)
        totals += paths
    assert np.abs(smoothest_labels(volume, guide, 30, 300, 10.0) - totals.argmin(-1)).max() <= 0.5


def test_a_small_step_stays_at_its_edge_and_does_not_slide_over_the_plain_surface_beside_it():
    """Left of the edge the labels are 5. Right of it they are 4, but the first columns there have no preference."""
    labels, guide = np.arange(16), np.full((21, 24, 4), 50, np.uint8)
    volume = np.zeros((21, 24, 16), np.int16)
    volume[:, :10], volume[:, 16:], guide[:, 10:] = 40 * np.abs(labels - 5), 40 * np.abs(labels - 4), 60
    volume[:, 10:12] = 4 * np.abs(labels - 5)  # the edge's blur draws them a little
    found = smoothest_labels(volume, guide, 96, 900, 2.0)[10].round()
    np.testing.assert_array_equal(found, [5] * 10 + [4] * 14)


def test_detail_agrees_with_its_definition():
    camera = twins.camera_at((0, 0, 0))
    rgba = twins.noise_image(np.random.default_rng(0), camera, blur=6)
    grey = rgba[..., :3].mean(-1)
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad(grey, detail.RADIUS, "edge"), (2 * detail.RADIUS + 1,) * 2
    )
    differences = grey[..., None, None] - windows
    expected = 128 + detail.DETAIL_GAIN * (differences / (1 + (differences / detail.EDGE) ** 2) ** 2).mean((2, 3))
    np.testing.assert_allclose(
        detail.with_detail(PosedImage(camera, rgba), detail.WIDE_RIG).rgba[..., 0], expected, atol=0.51
    )
