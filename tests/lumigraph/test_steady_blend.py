"""What a steady blend does against ghost outlines and flicker, each beside the blend of earlier releases."""

from dataclasses import asdict

import numpy as np
import pytest

from lfopt.lumigraph import Blend, Renderer, SoftBlend, open_backend, rasterize, soft
from lfopt.lumigraph.blends import softened, stored_blend
from tests.lumigraph import twins
from tests.lumigraph.test_soft_blend import WALL, card, joined, views_of, wall_picture, wall_views


def test_new_blends_are_steady_and_stored_ones_stay_as_they_were():
    table = asdict(softened(Blend(), cutouts=False))
    assert stored_blend(table).steady
    del table["steady"]
    assert not stored_blend(table).steady


@pytest.mark.parametrize("backend", ["cpu", pytest.param("torch", marks=pytest.mark.slow)])
def test_a_post_that_is_wider_than_its_proxy_leaves_no_outline_on_the_wall(backend):
    if backend == "torch":
        pytest.importorskip("torch")
    target, *cameras = (twins.camera_at((x, 0, 0)).resized(480, 360) for x in (0, -0.3, -0.2, 0.2, 0.3))
    pixel = 0.7 / target.focal
    post = card(-0.03 - pixel / 2, 0.03 + pixel / 2, 0.7)
    images = [
        np.where(rasterize(post, camera).inverse_depth[..., None] > 0, 255, wall_picture(camera)).astype(np.uint8)
        for camera in cameras
    ]
    wall = rasterize(card(-0.03 - 8 * pixel, 0.03 + 8 * pixel, 0.7), target).inverse_depth == 0

    def ghost(steady):
        mesh, blend = joined(WALL, card(-0.03, 0.03, 0.7)), SoftBlend(steady=steady)
        picture = Renderer(views_of(cameras, images), mesh, blend, open_backend(backend, "cpu")).render(target)
        return (picture - wall_picture(target))[wall].max()

    assert ghost(False) > 20 > 10 > ghost(True)


def test_a_steep_floor_does_not_hide_itself():
    floor = np.add.outer(np.linspace(0.1, 5, 400), np.linspace(0, 1, 600)).astype(np.float32)
    np.testing.assert_allclose(soft._with_halo(floor)[4:-4, 4:-4], floor[4:-4, 4:-4], rtol=1e-5)


def test_a_source_that_alone_sees_a_part_fills_it_while_it_fades():
    """The far source is the last to be kept, and barely beats its twin."""
    cameras = [twins.camera_at((x, 0, 0)) for x in (-0.5, 1.2, 1.21)]
    target = twins.camera_at((0, 0, 0))

    def error(steady):
        picture = Renderer(wall_views(cameras), WALL, SoftBlend(2, steady=steady)).render(target)
        return np.abs(picture - wall_picture(target)).max()

    assert error(False) > 2 * error(True)


def test_the_exposure_swings_less_between_photographs_and_is_their_own_at_them():
    cameras = [twins.camera_at((0.1 * i, 0, 0)) for i in range(-3, 4)]
    views = wall_views(cameras, 1 + 0.2 * (-1) ** np.arange(7))

    def gain(x, steady):
        camera = twins.camera_at((x, 0.04 * (x != 0), 0))
        return Renderer(views, WALL, SoftBlend(steady=steady)).render(camera).mean() / wall_picture(camera).mean()

    assert gain(0, True) == pytest.approx(0.8, abs=0.005)
    assert 0 < gain(0.1, True) - gain(0.001, True) < 0.85 * (gain(0.1, False) - gain(0.001, False))
