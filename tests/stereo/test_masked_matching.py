"""What a mask hides has no say in a fit, on a grid or before a black surround."""

import numpy as np
import pytest

import lfopt
from lfopt.lumigraph import rasterize
from lfopt.scene import View
from lfopt.stereo.level import CLEAR, OPAQUE
from lfopt.stereo.surround import Surround
from tests.formats import capture as c

CAMERAS = c.grid_cameras(3, 3, baseline=0.15, size=(96, 72))


def fitted_depth(masks, seed, iterations):
    """The centre view's, where each view shows the same noise under its mask: a surface at infinity."""
    noise = np.random.default_rng(seed).integers(0, 256, (72, 96, 3))
    images = [
        np.dstack([np.where(mask[..., None], noise, c.cast(camera)[0]), 255 * ~mask]).astype(np.uint8)
        for camera, mask in zip(CAMERAS, masks, strict=True)
    ]
    field = lfopt.field_from_arrays(images, CAMERAS[0].K, np.eye(3), [each.t for each in CAMERAS], depth_range=(3, 50))
    return 1 / rasterize(lfopt.optimize(field, effort="quick", iterations=iterations).mesh, CAMERAS[4]).inverse_depth


@pytest.mark.parametrize(
    "masked_views", [range(9), *(pytest.param(some, marks=pytest.mark.slow) for some in [(0, 1, 2, 3, 5, 6), (4,)])]
)
def test_the_surface_behind_a_mask_is_the_scenes(masked_views):
    masks = np.zeros((9, 72, 96), bool)
    masks[list(masked_views), 10:60, 6:18] = True
    depth = fitted_depth(masks, 0, 0)
    assert np.abs(depth / c.WALL - 1)[8:62, 4:20].max() < 0.1
    np.testing.assert_array_equal(fitted_depth(masks, 0, 2), fitted_depth(masks, 1, 2))


def test_a_mask_on_a_black_surround_is_empty_and_on_the_object_unknown():
    image = np.zeros((72, 96, 4), np.uint8)
    image[..., 3], image[20:60, 40:90, :3] = 255, 150
    image[4:12, 4:30] = image[35:45, 55:70] = 255, 255, 255, 0
    alpha = Surround(False, 6).read(View("a", CAMERAS[0], image.copy), 10_000).rgba[..., 3]
    assert not alpha[:15].any() and alpha[25, 50] == 255 and CLEAR <= alpha[40, 60] < OPAQUE
