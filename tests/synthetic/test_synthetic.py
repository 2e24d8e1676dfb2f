import ast
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import map_coordinates

import lfopt.synthetic
from lfopt.errors import InputError
from lfopt.synthetic import synthetic_field
from lfopt.synthetic.scenes import SCENES


def true_points(field, view):
    depth = field.true_depth[view.name]()
    seen = np.isfinite(depth)
    return view.camera.unproject(view.camera.pixel_centres()[seen], depth[seen]), seen


def test_depth_equals_the_closed_form_for_spheres():
    field = synthetic_field("spheres", "forward", 64, 3, height=48)
    camera = field.views[2].camera
    rays = camera.unproject(camera.pixel_centres(), 1.0) - camera.centre
    expected = (-0.9 - camera.centre[2]) / rays[..., 2]
    for ball in SCENES["spheres"].solids(all_round=False)[:3]:
        offset = camera.centre - ball["centre"]
        a, b, c = (rays**2).sum(-1), rays @ offset, offset @ offset - ball["radius"] ** 2
        discriminant = b * b - a * c
        expected = np.where(discriminant > 0, np.minimum(expected, (-b - np.sqrt(abs(discriminant))) / a), expected)
    error = np.abs(field.true_depth["view002"]() - expected)
    assert np.median(error) < 5e-5
    assert np.quantile(error, 0.999) < 2e-3


@pytest.mark.parametrize(
    ("scene", "rig", "views"),
    [
        *((scene, *rig) for scene in ("spheres", "still-life") for rig in [("grid", 9), ("forward", 5), ("orbit", 24)]),
        ("edge", "forward", 5),
        ("bars", "forward", 5),
    ],
)
def test_views_agree_through_the_true_depth_and_not_through_another(scene, rig, views):
    field = synthetic_field(scene, rig, 160, views)
    first, second = field.views[0], field.views[2]
    points, seen = true_points(field, first)

    def disagreement(points):
        x, y = second.camera.project(points)[0].T - 0.5
        sampled = map_coordinates(second.read()[..., 1].astype(float), [y, x], order=1)
        return np.median(np.abs(sampled - first.read()[..., 1][seen]))

    assert disagreement(points) < 6
    assert disagreement(first.camera.centre + 1.3 * (points - first.camera.centre)) > 2 * disagreement(points)
    near, far = field.depth_range
    depths = first.camera.project(points)[1]
    assert near < depths.min() < depths.max() < far < 3 * near


def test_a_grid_follows_the_convention_of_disparity():
    field = synthetic_field("relief", "grid", 32, 9)
    centre, right = field.view("view004"), field.view("view005")
    assert field.central_view() is centre
    np.testing.assert_allclose(centre.camera.centre, 0, atol=1e-12)
    points, _ = true_points(field, centre)
    shift = centre.camera.project(points)[0] - right.camera.project(points)[0]
    np.testing.assert_allclose(shift[:, 0], field.grid.disparity(1 / points[:, 2], centre.camera.focal), atol=1e-9)
    np.testing.assert_allclose(shift[:, 1], 0, atol=1e-9)


def test_the_patch_is_blank_and_its_surround_is_not():
    image = synthetic_field("patch", "forward", 64, 2).views[0].read()[..., 0]
    assert np.ptp(image[25:39, 25:39]) == 0
    assert image[:14, :14].std() > 10


def test_the_edge_parts_two_planes_and_the_bars_are_thin():
    depth = synthetic_field("edge", "forward", 64, 2).true_depth["view000"]()
    np.testing.assert_allclose(depth[:, :24], 4 - 0.53, atol=1e-3)
    np.testing.assert_allclose(depth[:, 40:], 4 + 0.9, atol=1e-3)
    on_bar = synthetic_field("bars", "forward", 256, 2).true_depth["view000"]()[128] < 4.8
    widths = np.diff(np.flatnonzero(np.diff(on_bar)))[::2]
    np.testing.assert_allclose(widths, [18, 10, 6, 4], atol=1.5)


def test_the_plain_wall_is_one_slanted_plane_with_a_blank_band():
    field = synthetic_field("plain-wall", "forward", 64, 2)
    points, _ = true_points(field, field.views[0])
    _, spreads, axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    assert spreads[2] < 1e-4 * spreads[0]
    assert abs(axes[2, 2]) == pytest.approx(np.cos(np.radians(35)) * np.cos(np.radians(10)), abs=1e-3)
    image = field.views[0].read()[..., 0]
    assert np.ptp(image[:, 22:42]) == 0
    assert min(image[:, :8].std(), image[:, -8:].std()) > 10


def test_the_room_closes_round_its_cameras_and_is_largely_blank():
    field = synthetic_field("room", "inside", 64, 8)
    points, seen = zip(*(true_points(field, view) for view in field.views), strict=True)
    assert np.all(seen)
    points = np.concatenate(points)
    np.testing.assert_allclose(
        [points.min(axis=0), points.max(axis=0)], [[-2.5, -0.6, -2.2], [2.5, 1.9, 2.2]], atol=1e-3
    )
    blank = np.mean([np.diff(view.read()[..., 1].astype(int)) == 0 for view in field.views])
    assert 0.25 < blank < 0.7


def test_the_plain_floor_fills_every_view_of_an_orbit():
    field = synthetic_field("plain-floor", "orbit", 64, 3)
    for view in field.views:
        points, seen = true_points(field, view)
        on_floor = np.abs(points[:, 1] + 0.6) < 1e-3
        assert seen.all() and 0.7 < on_floor.mean() < 0.95
        assert np.ptp(view.read()[:4], axis=(0, 1)).max() == 0


def test_cutouts_have_soft_edges_without_dark_fringes():
    image = synthetic_field("spheres", "orbit", 64, 4, cutouts=True).views[0].read()
    alpha = image[..., 3]
    edge = (alpha > 0) & (alpha < 100)
    assert alpha[0, 0] == 0 and alpha[36, 32] == 255 and edge.sum() > 20
    assert image[edge][:, :3].mean() > 0.7 * image[alpha == 255][:, :3].mean()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scene": "teapot"}, "still-life"),
        ({"rig": "grid", "views": 10}, "square"),
        ({"scene": "plane", "rig": "orbit"}, "only a wall"),
        ({"scene": "room"}, "rig inside"),
        ({"rig": "inside"}, "scene room"),
        ({"size": 10**6}, "size"),
        ({"spread": float("nan")}, "spread"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        synthetic_field(**arguments)


def test_no_code_is_shared_with_the_renderer():
    sources = Path(lfopt.synthetic.__file__).parent.glob("*.py")
    nodes = [node for path in sources for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert "lfopt.scene" in modules
    assert not any("lumigraph" in module for module in modules)


def test_a_caller_may_write_in_a_true_depth():
    read = synthetic_field("plane", "forward", 16, 2).true_depth["view000"]
    read()[:] = 0
    assert read().min() > 0
