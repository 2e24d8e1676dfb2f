"""Only a view that contradicts the others is left out, and it is always named."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lfopt.proxy.advice import doubts
from lfopt.stereo.packed_maps import INTERPOLATED, MEASURED, DepthMaps
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.strays import stray_views
from tests.formats import capture as c

CAMERAS = c.hand_held_cameras(7, (80, 60))


def turned(degrees):
    turn = Rotation.from_euler("y", degrees, degrees=True).as_matrix()
    return replace(CAMERAS[0], R=turn @ CAMERAS[0].R, t=turn @ CAMERAS[0].t)


def maps_with(camera, image):
    """True and confirmed maps, and a last one with nothing confirmed."""
    shots = [*((each, *c.cast(each)) for each in CAMERAS), (camera, image, 1.0)]
    maps = DepthMaps.blank([PosedImage(at, np.dstack([rgb, np.full((60, 80), 255, np.uint8)])) for at, rgb, _ in shots])
    for view, (_, _, depth) in enumerate(shots):
        maps[view].planes[..., 2], maps[view].kind[:] = 1 / depth, MEASURED if view < 7 else INTERPOLATED
    return maps


PICTURE, BLANK = c.cast(turned(15))[0], np.full((60, 80, 3), 200, np.uint8)
VIEWS = {
    "turned on the spot": (turned(15), PICTURE, ()),
    "facing a plain wall": (turned(120), BLANK, ()),
    "a wrong pose": (turned(-10), PICTURE, (7,)),
    "a pose that faces away": (turned(180), PICTURE, (7,)),
    "a blank frame": (turned(15), BLANK, (7,)),
}


@pytest.mark.parametrize("kind", VIEWS)
def test_which_unconfirmed_views_are_strays(kind):
    camera, image, expected = VIEWS[kind]
    assert stray_views(maps_with(camera, image)) == expected


def test_all_strays_are_named_beside_another_warning():
    maps = maps_with(turned(15), BLANK)
    maps.kinds[np.arange(len(maps.kinds)) % 10 > 0] = INTERPOLATED
    few_matched, left_out = doubts(maps, list("abcde"))
    assert "could be matched" in few_matched and "left them out: a, b, c, d, e." in left_out
