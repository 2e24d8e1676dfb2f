"""No score may flatter: not by a small picture, a twin among the sources, or a view with nothing in it."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import lfopt
from lfopt.api.result import report_html
from lfopt.formats import read_field
from lfopt.lumigraph import Renderer
from lfopt.metrics.depth import own_truth
from lfopt.metrics.twins import twins_of
from lfopt.metrics.views import picture_scores, score_views
from lfopt.scene import Camera, LightField, Mesh, View
from lfopt.scene.camera import turned_camera
from lfopt.scene.truth import at_own_size, turned_truth
from tests.metrics.benchmark import FOCUS, WALL, hci_errors, hci_scene, kept_mesh

K = np.array([[20, 0, 8], [0, 20, 8], [0, 0, 1.0]])


def views_at(centres):
    return [View(str(i), Camera(K, np.eye(3), -np.array(c, float), 16, 16), None) for i, c in enumerate(centres)]


@pytest.fixture(scope="module")
def field():
    return lfopt.synthetic_field("relief", "forward", 48, 6)


@pytest.fixture(scope="module")
def plane():
    return Mesh([[-9, -9, 0], [9, -9, 0], [9, 9, 0], [-9, 9, 0]], [[0, 2, 1], [0, 3, 2]])


@pytest.mark.parametrize("unit", [1e-3, 1e4])
@pytest.mark.parametrize("burst", [1, 2, 7])
def test_a_burst_is_one_place_and_a_step_is_not(unit, burst):
    places = np.repeat([(x, y, 0) for x in range(4) for y in range(3)], burst, axis=0)
    shaken = places + np.random.default_rng(0).uniform(-0.002, 0.002, places.shape)
    for name, twins in twins_of(views_at(unit * shaken + 500)).items():
        first = int(name) // burst * burst
        assert twins == {str(index) for index in range(first, first + burst)} - {name}


@pytest.mark.parametrize("xs", [[0, 1], [0, 1, 2], [0, 1, 2, 3, 4, 5, 1000], [0, 0.3, 1, 2, 3, 4]])
def test_few_uneven_or_far_cameras_are_no_twins(xs):
    assert not any(twins_of(views_at([(x, 0, 0) for x in xs])).values())


def test_a_view_scores_the_same_with_its_copy_among_the_sources(field, plane):
    view, *others = field.views
    near = replace(view.camera, t=view.camera.t + np.array([0.002, 0, 0]))
    doubled = [*others, replace(view, name="copy"), replace(view, name="near", camera=near)]
    (clean,), (scored,) = (score_views([view], [], {"after": Renderer(each, plane)}) for each in (others, doubled))
    assert scored.scores == clean.scores and (scored.twins, clean.twins) == (("copy", "near"), ())
    assert np.abs(Renderer(doubled, plane).render(view.camera) - view.read()).max() < 1  # as it was from its copy
    assert scored.scores["psnr_after"] < 35


def test_a_view_with_only_twins_for_sources_has_no_score(field, plane):
    view = field.views[0]
    scored = score_views([view, field.views[1]], [], {"after": Renderer([replace(view, name="copy")], plane)})
    assert [each.has_score for each in scored] == [False, True]


@pytest.mark.parametrize("shown, background", [(0, None), (3, None), (0, 255)])
def test_a_photograph_that_shows_next_to_nothing_has_no_score(shown, background):
    picture, original = np.full((40, 40, 3), 255, np.uint8), np.full((40, 40, 4), 255, np.uint8)
    if background is None:
        original[..., 3] = 0
        original[20, 20 : 20 + shown, 3] = 255
    assert set(picture_scores({"after": picture}, original, background).values()) == {None}
    original[15:20, 15:20] = 245, 245, 245, 255
    assert picture_scores({"after": picture}, original, background)["psnr_after"] < 50


def test_a_run_counts_twins_skips_masked_views_and_says_so(field, plane):
    blank = np.zeros((48, 48, 4), np.uint8)
    views = [*field.views, replace(field.views[0], name="copy")]
    views[5] = replace(views[5], read=lambda: blank)
    result = kept_mesh(replace(field, views=views), plane, holdout=5)
    metrics = result.metrics
    first, masked = metrics["views"][:2]
    assert (first["twins"], masked["psnr_after"], masked["held_out"]) == (["copy"], None, True)
    assert metrics["held_out"]["psnr_after"] == first["psnr_after"] < 40
    expected = {"split": "holdout 5", "held_out_views": 2, "scored_views": 1, "twins_left_out": 1}
    expected |= {"picture_size": "48x48", "background": None, "weighting": "uniform"}
    assert metrics["protocol"].items() >= expected.items()
    for words in ("says little: 1 of the 2", "No score for 1 of the 2"):
        assert any(words in warning for warning in metrics["warnings"])
    page = report_html(result)
    assert "Mean of 1 held-out view" in page and "1 twin left out" in page and "1 source left out" in page


def test_a_clean_split_gets_no_warning(field, plane):
    assert not [each for each in kept_mesh(field, plane, holdout=3).metrics["warnings"] if "held-out" in each]


@pytest.mark.parametrize("settings", [{}, {"downscale": 2}, {"downscale": 3, "holdout": 4}])
def test_disparity_is_scored_at_the_centre_and_at_the_size_of_the_truth(tmp_path, settings):
    truth = hci_scene(tmp_path)
    result = kept_mesh(tmp_path, WALL, **settings)
    assert ("input_Cam004" in result.held_out) == ("holdout" in settings)
    assert WALL.vertices[0, 2] == FOCUS  # so its disparity is 0
    errors = [result.metrics["ground_truth"][f"{key}_after"] for key in ("mse100", "bad_percent", "q25")]
    expected = hci_errors(np.zeros_like(truth), truth)
    assert errors == pytest.approx([expected[key] for key in ("mse100", "badpix007", "q25")], rel=1e-3)
    assert result.metrics["protocol"].items() >= {"truth_view": "input_Cam004", "truth_size": "80x64"}.items()


def test_a_depth_map_keeps_its_own_size_and_turns_with_its_view(tmp_path):
    hci_scene(tmp_path)
    (tmp_path / "true_depth").mkdir()
    stored = np.random.default_rng(0).integers(1000, 9000, (32, 40), dtype=np.uint16)
    Image.fromarray(stored).save(tmp_path / "true_depth" / "input_Cam000.png")
    field: LightField = read_field(tmp_path, downscale=3)
    view, full = field.views[0], read_field(tmp_path, downscale=1).views[0].camera.resized(40, 32)
    camera, truth = own_truth(field, view)
    np.testing.assert_allclose(truth, stored / 1000)
    np.testing.assert_allclose(camera.matrix, full.matrix, atol=1e-9)
    camera, truth = at_own_size(turned_truth(field.true_depth[view.name], 1), turned_camera(view.camera, 1))
    np.testing.assert_allclose(truth, np.rot90(stored) / 1000)
    np.testing.assert_allclose(camera.matrix, turned_camera(full, 1).matrix, atol=1e-9)
