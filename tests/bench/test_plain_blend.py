"""The scoreboard's fixed blend, on cases that can be worked by hand."""

from dataclasses import replace

import numpy as np
import pytest

from lfopt.scene import Camera, Mesh, View
from lfopt.synthetic import synthetic_field
from scripts.bench.problems.poses import true_mesh
from scripts.bench.scoreboard.plain_blend import PlainBlend

DISTANCE = 10.0
MIDDLE = 10, 10


def camera_at(x, size=21, focal=20.0):
    return Camera([[focal, 0, size / 2], [0, focal, size / 2], [0, 0, 1]], np.eye(3), [-x, 0, 0], size, size)


def grey_view(x, grey, alpha=255, **camera):
    camera = camera_at(x, **camera)
    return View(str(x), camera, lambda: np.full((camera.height, camera.width, 4), [grey] * 3 + [alpha], np.uint8))


def cards(*spans):
    """A rectangle that faces the cameras for each (left, right, depth)."""
    corners = [(x, y, z) for left, right, z in spans for x in (left, right) for y in (-50, 50)]
    faces = [4 * card + np.array(face) for card in range(len(spans)) for face in ((0, 1, 2), (2, 1, 3))]
    return Mesh(np.array(corners, float), np.array(faces))


WALL = (-50, 50, DISTANCE)
PLACES, GREYS = np.array([0.5, -1, 1.5, -2, 2.5, -3]), np.array([200, 100, 50, 20, 250, 0])


def expected_grey(penalties):
    penalty = 2 * np.sin(np.arctan(np.abs(PLACES) / DISTANCE) / 2) * penalties
    return np.average(GREYS, weights=(1 / penalty - 1 / np.sort(penalty)[4]).clip(0))


def middle_grey(views, *spans):
    return PlainBlend(views, cards(*spans), None, False).render(camera_at(0))[MIDDLE][0]


def test_the_four_sources_of_least_angle_are_blended_whatever_their_size():
    views = [grey_view(x, grey, size=21 + index) for index, (x, grey) in enumerate(zip(PLACES, GREYS, strict=True))]
    assert middle_grey(views, WALL) == pytest.approx(expected_grey(1), abs=0.01)
    assert middle_grey([grey_view(0.001, 255), *views], WALL) == pytest.approx(expected_grey(1), abs=0.01)


def test_hidden_sources_and_those_that_look_elsewhere_give_way():
    views = list(map(grey_view, PLACES, GREYS))
    assert middle_grey(views, WALL, (0.3, 0.55, 1)) == pytest.approx(expected_grey([10, 1, 1, 1, 1, 1]), abs=0.01)
    views[1] = grey_view(PLACES[1], GREYS[1], focal=500)
    assert middle_grey(views, WALL) == pytest.approx(expected_grey([1, 1000, 1, 1, 1, 1]), abs=0.01)


@pytest.mark.parametrize(
    ("background", "cutouts", "covered", "missed"), [(None, False, 100, 100), (255, True, 224, 255)]
)
def test_what_the_mesh_misses_is_filled_or_background(background, cutouts, covered, missed):
    views = [grey_view(x, 100, alpha=51) for x in (-1, 1)]
    image = PlainBlend(views, cards((-50, 0, DISTANCE)), background, cutouts).render(camera_at(0))
    assert (image[10, 5, 0], image[10, 15, 0]) == pytest.approx((covered, missed))


def test_sky_lies_at_infinity():
    ramp = np.broadcast_to(10 * np.arange(21, dtype=np.uint8)[:, None], (21, 21, 3))
    views, wall = [View("ramp", camera_at(1), lambda: ramp)], cards((-50, -1, DISTANCE))
    on_a_plane, far = (PlainBlend(views, wall, None, False, sky).render(camera_at(0))[10] for sky in (False, True))
    assert (on_a_plane[15, 0], far[15, 0]) == pytest.approx((130, 150), abs=0.01)  # a parallax of 2 pixels, and none
    assert on_a_plane[5, 0] == far[5, 0] == pytest.approx(30)


def test_for_sky_even_a_source_that_looks_elsewhere_is_better_than_one_behind_the_mesh():
    blocked, elsewhere = grey_view(1, 0), grey_view(2, 200)
    elsewhere = replace(elsewhere, camera=replace(elsewhere.camera, K=[[20, 0, -5], [0, 20, 10.5], [0, 0, 1]]))
    views, post = [blocked, elsewhere], cards((0.6, 1.4, 5))
    greys = [PlainBlend(views, post, None, False, sky).render(camera_at(0))[MIDDLE][0] for sky in (False, True)]
    assert greys == pytest.approx([0, 200], abs=0.01)


def test_the_true_surface_scores_best():
    field = synthetic_field("relief", "forward", 96, 7)
    target, *sources = field.views
    truth, centre = true_mesh(field, 1), target.camera.centre
    meshes = [Mesh(centre + scale * (truth.vertices - centre), truth.faces) for scale in (0.95, 1, 1.05)]
    nearer, true, farther = (PlainBlend(sources, mesh, None, False).psnr(target) for mesh in meshes)
    assert true > max(nearer, farther, 27) + 1
