"""The scoreboard's measures of flat walls, a cone and the sky, on shapes whose scores follow from geometry."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lfopt.scene import Camera, Mesh
from scripts.bench.scoreboard.shapes import Cone, cone_scores, flat_scores, sky_scores

# Shapes are described in the camera's frame, which lies askew in the world.
WIDTH, HEIGHT, FOCAL = 160, 120, 150
K = [[FOCAL, 0, WIDTH / 2], [0, FOCAL, HEIGHT / 2], [0, 0, 1]]
CAMERA = Camera(K, Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix(), [1, -2, 3], WIDTH, HEIGHT)
SLOPES = (CAMERA.pixel_centres()[..., 0] - WIDTH / 2) / FOCAL


def in_world(points):
    return (np.array(points, float) - CAMERA.t) @ CAMERA.R


def strip(first, second):
    """The triangles between two lines of points."""
    count = len(first)
    faces = [(i + a, i + b, i + c) for i in range(count - 1) for a, b, c in ((0, 1, count), (1, count + 1, count))]
    return Mesh(in_world([*first, *second]), np.array(faces))


def wall(degrees, distance=3, left=-3, right=3):
    line = [(x, distance + x * np.tan(np.radians(degrees))) for x in (left, right)]
    return strip(*([(x, y, z) for x, z in line] for y in (-9, 9)))


def wall_depth(degrees, distance=3):
    return distance / (1 - SLOPES * np.tan(np.radians(degrees)))


def flat(mesh, *truths):
    return flat_scores(mesh, [(CAMERA, truth) for truth in truths]).get("flat_percent")


@pytest.mark.parametrize(("degrees", "percent"), [(20, 100), (34.5, 100), (5.5, 100), (35.5, 0), (4.5, 0)])
def test_a_wall_is_flat_within_15_degrees_at_any_distance(degrees, percent):
    assert flat(wall(degrees, distance=2.5), wall_depth(20)) == percent


def test_what_the_mesh_misses_is_not_flat_and_views_are_pooled():
    assert flat(wall(0, right=0), wall_depth(0)) == pytest.approx(50, abs=1.5)
    assert flat(wall(0), wall_depth(0), wall_depth(30)) == 50


def test_only_the_truths_planes_count():
    noise = np.random.default_rng(0).normal(size=SLOPES.shape)
    assert flat(wall(0), 3 + 0.01 * noise) == 100
    assert flat(wall(0), 3 + 0.02 * noise) is None
    assert flat(wall(0), 3.0 * (noise > 0)) is None  # half of it is unknown
    assert flat(wall(0, right=0), np.where(SLOPES < 0, 3, 4 + 0.1 * noise)) == 100


def cone_mesh(radii, sides=720):
    turn = np.linspace(0, 2 * np.pi, sides + 1)
    rims = [[(r * np.sin(a), y, 5 + r * np.cos(a)) for a in turn] for y, r in zip((-1.5, 1.5), radii, strict=True)]
    return strip(*rims)


def cone(radii, height=1):
    return Cone(in_world([(0, -height, 5), (0, height, 5)]), np.mean(radii) + np.diff(radii) * [-1, 1] * height / 3)


@pytest.mark.parametrize("radii", [(1.0, 1.0), (0.7, 1.3)])
@pytest.mark.parametrize(("scale", "percent"), [(1, 100), (1.04, 100), (0.97, 100), (1.06, 0), (0.94, 0)])
def test_the_mesh_is_on_the_cone_within_a_twentieth_of_its_radius(radii, scale, percent):
    scores = cone_scores(cone_mesh(scale * np.array(radii)), cone(radii), [CAMERA])
    assert scores["cone_percent"] == pytest.approx(percent, abs=0.5)
    assert scores["cone_degrees"] < (0.3 if scale == 1 else 4)


def test_a_wall_that_touches_a_distant_cylinder_has_the_scores_of_a_circle(tmp_path):
    # From afar, pixels lie evenly in x up to sin(arccos 0.3), less two of them. There the wall is √(1 + x²) from the
    # axis, and the cylinder's normal is turned by arcsin x.
    camera = Camera([[2e5, 0, 250], [0, 2e5, 20], [0, 0, 1]], CAMERA.R, CAMERA.t, 500, 40)
    ends = [{"centre": centre, "radius": 1} for centre in in_world([(0, -1, 1001), (0, 1, 1001)]).tolist()]
    (tmp_path / "cone.json").write_text(json.dumps(ends))
    reach = np.sqrt(1 - 0.3**2) - 2 / 200
    scores = cone_scores(wall(0, distance=1000), Cone.read(tmp_path / "cone.json"), [camera])
    assert scores["cone_percent"] == pytest.approx(100 * np.sqrt(1.05**2 - 1) / reach, abs=0.3)
    mean_angle = np.arcsin(reach) + (np.sqrt(1 - reach**2) - 1) / reach
    assert scores["cone_degrees"] == pytest.approx(np.degrees(mean_angle), abs=0.3)


def test_sky_and_the_rest_are_counted_apart_at_the_labels_size():
    labels = np.full((30, 40), 128, np.uint8)
    labels[:10, 15:35], labels[20:, 2:22] = 255, 0
    scores = sky_scores(wall(0, right=0), [(CAMERA, labels)])  # covers the first 20 columns
    assert scores == pytest.approx({"sky_meshed_percent": 25, "rest_uncovered_percent": 10})
