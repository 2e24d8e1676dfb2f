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
                    penalties = np.choose(gaps.clip(0, 2), [0, 30, max(int(300 / (1 + contrast / 10)), 30)])
                    paths[row, column] += (paths[row - down, column - across] + penalties).min(1)
        totals += paths
    assert np.abs(smoothest_labels(volume, guide, 30, 300, 10.0) - totals.argmin(-1)).max() <= 0.5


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
