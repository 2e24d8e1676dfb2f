"""A depth sensor's maps in stereo."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
from PIL import Image

import lfopt
from lfopt.api.load import field_for_fit
from lfopt.formats import read_field
from lfopt.lumigraph import open_backend, rasterize
from lfopt.proxy import FitSettings, StageOptions
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.recipes import choose_recipe
from lfopt.runs.identity import run_identity
from lfopt.scene import Camera, LightField, View
from lfopt.scene.sensor_depth import HIGH, LOW, MEDIUM, SensorDepth
from lfopt.stereo.completion import CompletionOptions
from lfopt.stereo.options import StereoOptions
from lfopt.stereo.packed_maps import MEASURED
from lfopt.stereo.sensor import SensedSurface, believed, sensor_planes
from scripts.bench.problems.lidar import with_lidar
from tests.formats import capture as c

CAMERAS = [
    Camera.looking_at((x, y, 0), (0, 0, 3), (0, 1, 0), c.pinhole(64, 48), 64, 48)
    for x, y in [(0, 0), (0.4, 0.1), (-0.45, 0.05), (0.1, 0.35), (0.3, -0.3), (-0.2, -0.35)]
]
MIDDLE = np.s_[18:30, 26:38]


def wall_depth(camera):
    """A wall at z = 3, whose blank middle is a dish 0.4 deep. No plane, and no interpolation, finds that."""
    depth = np.full((camera.height, camera.width), 3.0)
    for _ in range(12):
        points = camera.unproject(camera.pixel_centres(), depth)
        depth += 3 + 0.4 * (1 - (points[..., :2] ** 2).sum(-1) / 0.9**2).clip(0) ** 2 - points[..., 2]
    return depth


@cache
def wall():
    views = []
    for index, camera in enumerate(CAMERAS):
        points = camera.unproject(camera.pixel_centres(), wall_depth(camera))
        is_blank = np.linalg.norm(points[..., :2], axis=-1, keepdims=True) < 0.9
        image = np.where(is_blank, 128, c.texture(points, pitch=2)).astype(np.uint8)
        views.append(View(f"v{index}", camera, partial(np.asarray, image)))
    return LightField(views, true_depth={view.name: partial(wall_depth, view.camera) for view in views})


def changed(field, change, names=None):
    def read(view):
        return change(view.sensor_depth())

    chosen = names or [view.name for view in field.views]
    return replace(
        field, views=[replace(v, sensor_depth=partial(read, v)) if v.name in chosen else v for v in field.views]
    )


def first_map(field):
    options = StageOptions(stereo=StereoOptions(completion=CompletionOptions(margin=0)))
    inputs = Inputs.of(replace(field, depth_range=(2.5, 4)), FitSettings(), open_backend("cpu"), options=options)
    return choose_recipe(inputs).start.depth_maps(lambda *_: None)[0]


def error(depth_map, where=MIDDLE):
    return np.abs(1 / depth_map.inverse_depth() - wall_depth(wall().views[0].camera))[where].mean()


def test_a_blank_wall_is_measured_where_stereo_alone_guesses():
    alone, sensed = first_map(wall()), first_map(with_lidar(wall()))
    assert error(alone) > 0.2 and error(sensed) < 0.03
    assert (sensed.kind[MIDDLE] == MEASURED).all() and not (alone.kind[MIDDLE] == MEASURED).any()


@pytest.mark.parametrize(
    ("level", "alone", "is_used"),
    [(HIGH, True, True), (MEDIUM, True, False), (MEDIUM, False, True), (LOW, False, False)],
)
def test_the_confidence_says_whether_a_depth_needs_other_views(level, alone, is_used):
    field = changed(
        with_lidar(wall()), lambda sensed: replace(sensed, confidence=np.full_like(sensed.confidence, level))
    )
    field = replace(field, views=[field.views[0], *(wall() if alone else field).views[1:]])
    assert (first_map(field).kind[MIDDLE] == MEASURED).mean() == pytest.approx(float(is_used), abs=0.05)


def test_a_passer_by_in_one_map_is_contradicted():
    def with_figure(sensed):
        sensed.depth[6:18, 10:22] = 2
        return sensed

    depth_map = first_map(changed(with_lidar(wall()), with_figure, ["v0"]))
    assert not (depth_map.kind[MIDDLE] == MEASURED).any()


@pytest.mark.parametrize("scale", [0.5, 1.15])
def test_depth_in_other_units_than_the_poses_is_ignored(scale):
    np.testing.assert_array_equal(first_map(with_lidar(wall(), scale)).planes, first_map(wall()).planes)


def test_a_view_with_no_texture_to_check_its_sensor_goes_by_the_others():
    assert believed([False, None, False, True]) == [False, False, False, True]
    assert believed([True, None, False, True]) == [True, True, False, True] and believed([None]) == [True]


def test_a_large_map_is_thinned_to_a_surface_that_is_exact_on_a_plane():
    camera, plane = c.grid_cameras(1, 1)[0], np.array([0.1, -0.05, 0.5])
    large = camera.resized(10 * camera.width, 10 * camera.height)
    depth = 1 / (large.unproject(large.pixel_centres(), 1.0) @ plane)
    surface = SensedSurface.of(SensorDepth(large.K, depth, np.full(depth.shape, HIGH)))
    assert surface.maps[0].size == depth.size / 4
    np.testing.assert_allclose(surface.at(camera)[0], camera.unproject(camera.pixel_centres(), 1.0) @ plane, rtol=1e-6)


def test_planes_are_exact_on_a_slope_and_absent_at_a_step():
    camera, plane = c.grid_cameras(1, 1)[0], np.array([0.1, -0.05, 0.5])
    depth = 1 / (camera.unproject(camera.pixel_centres(), 1.0) @ plane)
    depth[:, 30:] *= 2
    planes, tolerance = sensor_planes(SensorDepth(camera.K, depth, np.full(depth.shape, HIGH)))
    np.testing.assert_allclose(planes[:, :29], np.broadcast_to(plane, (36, 29, 3)), atol=1e-9)
    assert np.array_equal(np.flatnonzero(np.isinf(tolerance).any(0)), [29, 30])


def test_the_depth_of_held_out_views_is_never_read():
    def forbidden(sensed):
        raise AssertionError("held out")

    field = changed(with_lidar(wall()), forbidden, ["v0", "v4"])
    result = lfopt.optimize(field, holdout=4, iterations=1, max_vertices=300)
    depth = 1 / rasterize(result.initial, field.views[0].camera).inverse_depth[MIDDLE]
    assert np.abs(depth - wall_depth(field.views[0].camera)[MIDDLE]).mean() < 0.04


def test_pictures_with_no_texture_take_their_range_and_surface_from_the_sensor():
    blank = [replace(view, read=partial(np.full, (48, 64, 3), 128, np.uint8)) for view in with_lidar(wall()).views]
    field = field_for_fit(LightField(blank), None)
    assert not field.warnings and field.depth_range == pytest.approx((3 / 1.1, 3.4 * 1.1), rel=0.07)
    assert error(first_map(field), np.s_[:]) < 0.03


def test_the_depth_is_stood_upright_with_its_picture(tmp_path):
    capture = c.Capture.of(c.hand_held_cameras())
    for path, image in zip(sorted(c.write_record3d(capture, tmp_path).glob("rgbd/*.jpg")), capture.images, strict=True):
        tags = Image.Exif()
        tags[0x0112] = 6
        Image.fromarray(image).save(path, exif=tags)

    def points(view):
        sensed = view.sensor_depth()
        camera = sensed.camera(view.camera)
        return camera.unproject(camera.pixel_centres(), sensed.depth)

    stored = read_field(tmp_path, orientation="stored")
    stood = field_for_fit(stored, None).views[0]
    assert stood.camera.height > stood.camera.width
    np.testing.assert_allclose(points(stood), np.rot90(points(stored.views[0]), -1), atol=1e-6)


def test_a_run_is_another_once_its_depth_has_changed():
    field = with_lidar(wall())
    deeper = changed(field, lambda sensed: replace(sensed, depth=sensed.depth + 0.1), ["v1"])
    assert run_identity({}, field, None) == run_identity({}, with_lidar(wall()), None) != run_identity({}, deeper, None)
