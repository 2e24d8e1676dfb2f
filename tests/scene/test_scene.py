import numpy as np
import pytest
import trimesh

from lfopt.errors import InputError
from lfopt.scene import Camera, LightField, Mesh, View, nearest_cameras
from tests.lumigraph.twins import camera_at


@pytest.mark.parametrize("seed", range(10))
def test_projection_agrees_with_opencv_and_unprojection_undoes_it(seed):
    cv2 = pytest.importorskip("cv2")
    rng = np.random.default_rng(seed)
    camera = camera_at(rng.normal(0, 3, 3), rng.normal(0, 1, 3), rng.uniform(20, 2000))
    pixels, depths = rng.uniform(-20, 60, (30, 2)), rng.uniform(0.1, 50, 30)
    points = camera.unproject(pixels, depths)
    theirs = cv2.projectPoints(points, cv2.Rodrigues(camera.R.copy())[0], camera.t.copy(), camera.K.copy(), None)[0]
    np.testing.assert_allclose(theirs[:, 0], pixels, atol=1e-6)
    np.testing.assert_allclose(camera.project(points)[1], depths)
    np.testing.assert_allclose(camera.resized(88, 11).project(points)[0], pixels * (2, 1 / 3), atol=1e-6)
    np.testing.assert_allclose(camera.widened(5).project(points)[0], pixels + 5, atol=1e-6)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"R": np.diag([1, 1, -1])}, "mirrors"),
        ({"R": 2 * np.eye(3)}, "orthonormal"),
        ({"t": [0, np.nan, 0]}, "NaN"),
        ({"K": np.diag([-1, 1, 1])}, "positive focal"),
        ({"K": np.eye(4)}, "shape"),
        ({"width": 0}, "size"),
    ],
)
def test_a_bad_camera_is_refused_by_cause(change, cause):
    with pytest.raises(InputError, match=cause):
        Camera(**{"K": np.eye(3), "R": np.eye(3), "t": np.zeros(3), "width": 4, "height": 3} | change)


@pytest.mark.parametrize(
    ("faces", "cause"), [([[0, 1, 3]], "index"), (np.zeros((0, 3)), "at least one"), ([0, 1, 2], "shape")]
)
def test_a_bad_mesh_is_refused_by_cause(faces, cause):
    with pytest.raises(InputError, match=cause):
        Mesh(np.eye(3), faces)


def test_a_spheres_normals_point_outwards():
    sphere = trimesh.creation.icosphere(3)
    np.testing.assert_allclose(Mesh(sphere.vertices, sphere.faces).vertex_normals(), sphere.vertices, atol=0.02)


def test_cameras_that_face_away_come_last():
    others = [camera_at((0.1, 0, 0), (0, np.pi, 0)), camera_at((3, 0, 0)), camera_at((1, 0, 0))]
    assert nearest_cameras(camera_at((0, 0, 0)), others, 3) == [2, 1, 0]


@pytest.mark.parametrize("dtype", [np.uint8, np.int64, np.float32])
def test_a_view_gives_its_colours_opaque_whatever_holds_them(dtype):
    camera = Camera(np.eye(3), np.eye(3), np.zeros(3), 5, 4)
    colours = np.random.default_rng(0).integers(0, 256, (4, 5, 3))
    rgba = View("view", camera, lambda: colours.astype(dtype)).rgba()
    np.testing.assert_array_equal(rgba, np.dstack([colours, np.full((4, 5), 255)]))


def test_a_split_hides_held_out_views_and_ground_truth():
    views = [View(f"v{index}", camera_at((index, 0, 0)), lambda: None) for index in range(10)]
    fitted, held_out = LightField(views, true_depth={"v1": lambda: None}).split(4)
    assert [view.name for view in held_out] == ["v0", "v4", "v8"]
    assert len(fitted.views) == 7
    assert not fitted.true_depth
    with pytest.raises(InputError, match="no view named 'v4'"):
        fitted.view("v4")
