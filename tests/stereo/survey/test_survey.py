from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lfopt.errors import InputError
from lfopt.formats import read_field
from lfopt.scene import Camera, LightField, View
from lfopt.stereo.survey import survey
from tests.formats import capture as c
from tests.formats.capture import warns

SIZE = 160, 120


def field_of(cameras, images):
    pairs = enumerate(zip(cameras, images, strict=True))
    return LightField([View(f"{index:02}", camera, image.copy) for index, (camera, image) in pairs])


def with_cameras(field, change):
    return replace(field, views=[replace(view, camera=change(view.camera)) for view in field.views])


def cast_field(cameras):
    images, depths = zip(*map(c.cast, cameras), strict=True)
    return field_of(cameras, images), (np.min(depths), np.max(depths))


def assert_tight(found, truth, slack=1.6):
    """The range holds the truth, and is not much longer in inverse depth, which is what a sweep pays for."""
    assert found[0] < 1.02 * truth[0] and found[1] > 0.98 * truth[1]
    assert 1 / found[0] - 1 / found[1] < slack * (1 / truth[0] - 1 / truth[1])


@pytest.fixture(scope="module")
def hand_held():
    return cast_field(c.hand_held_cameras(8, SIZE))


def ring(count):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    centres = 4 * np.column_stack([np.cos(angles), np.sin(angles), 0.2 * np.sin(3 * angles)])
    return [Camera.looking_at(centre, np.zeros(3), [0, 0, -1], c.pinhole(*SIZE), *SIZE) for centre in centres]


def ball(camera):
    """(image, hit, depth) of the unit ball."""
    rays = camera.unproject(camera.pixel_centres(), 1.0) - camera.centre
    a, b = (rays**2).sum(-1), rays @ camera.centre
    discriminant = b**2 - a * (camera.centre @ camera.centre - 1)
    depth = (-b - np.sqrt(discriminant.clip(0))) / a
    return c.texture(camera.centre + depth[..., None] * rays).astype(np.uint8), discriminant > 0, depth


def test_range_of_a_hand_held_capture_at_any_scale(hand_held):
    field, truth = hand_held
    found = survey(field)
    assert_tight(found.depth_range, truth)
    assert found.warnings == ()
    scaled = survey(with_cameras(field, lambda camera: replace(camera, t=1000 * camera.t)))
    np.testing.assert_allclose(scaled.depth_range, np.multiply(1000, found.depth_range), rtol=1e-3)


@pytest.mark.parametrize("cameras", [c.grid_cameras(3, 3, 0.04, 4.5, SIZE), c.grid_cameras(1, 2, 0.3, size=SIZE)])
def test_range_of_a_narrow_array_and_of_a_stereo_pair(cameras):
    field, truth = cast_field(cameras)
    assert_tight(survey(field).depth_range, truth, 1.8)


@pytest.mark.slow
@pytest.mark.parametrize("surround", ["black", "transparent", "sky"])
def test_range_of_a_walk_around(surround):
    cameras, images = ring(40 if surround == "sky" else 24), []  # two neighbours must see the same sky
    for camera in cameras:
        image, hit, _ = ball(camera)
        behind = np.zeros_like(image)
        if surround == "sky":
            rays = camera.unproject(camera.pixel_centres(), 1.0) - camera.centre
            behind = c.texture(rays / np.linalg.norm(rays, axis=-1, keepdims=True), 1, 4).astype(np.uint8)
        alpha = np.dstack([image, hit * np.uint8(255)])
        images.append(alpha if surround == "transparent" else np.where(hit[..., None], image, behind))
    found = survey(replace(field_of(cameras, images), cutouts=surround == "transparent"))
    near, far = found.depth_range
    assert found.warnings == () and 2.2 < near < 3
    assert 100 < far < np.inf if surround == "sky" else 3.6 < far < 4.8


@pytest.mark.parametrize(("cameras", "depth"), [(ring(12), 4), (c.grid_cameras(size=SIZE), 5)])
def test_no_texture_gives_a_guess_and_says_so(cameras, depth):
    found = survey(field_of(cameras, [np.full((120, 160, 3), 90, np.uint8)] * len(cameras)))
    assert found.depth_range[0] < depth < found.depth_range[1] < np.inf
    assert len(found.warnings) == 1 and warns(found, "is a guess")


@pytest.mark.parametrize("depth_range", [None, (3.0, 7.0)])
@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda k: replace(k, R=k.R * [[1], [-1], [-1]], t=k.t * [1, -1, -1]), "y and z axes reversed"),
        (lambda k: replace(k, R=k.R.T, t=k.centre), "each pose inverted"),
    ],
)
def test_a_wrong_convention_is_named(mistake, words, depth_range, hand_held):
    found = survey(replace(with_cameras(hand_held[0], mistake), depth_range=depth_range))
    assert warns(found, "poses look wrong") and warns(found, words)
    assert survey(found).warnings == found.warnings


def test_poses_paired_with_other_images_look_wrong(hand_held):
    views = hand_held[0].views
    found = survey(field_of([view.camera for view in views], [view.read() for view in views[3:] + views[:3]]))
    assert warns(found, "poses look wrong")


def test_ignored_views_are_not_read_and_an_earlier_survey_leaves_no_trace(hand_held):
    field = hand_held[0]
    fitted, held_out = field.split(4)
    blind = replace(field, views=[replace(view, read=None) if view in held_out else view for view in field.views])
    expected = survey(fitted).depth_range
    assert survey(blind, [view.name for view in held_out]).depth_range == expected
    assert survey(survey(field).split(4)[0]).depth_range == expected != survey(field).depth_range
    assert survey(replace(survey(field), depth_range=(1.0, 9.0))).depth_range == (1, 9)
    with pytest.raises(InputError, match="at least two views"):
        survey(field, [view.name for view in field.views[1:]])


def test_a_calibrated_grid_needs_no_pixels(data):
    field = read_field(data / "hci-pens")
    blind = replace(field, views=[replace(view, read=None) for view in field.views])
    assert survey(blind).depth_range == field.depth_range


@pytest.mark.parametrize("name", ["colmap-lund-door", "colmap-video7", "llff-fern", "hci-pens", "hci-antinous"])
def test_public_sets_yield_the_range_that_their_files_give(name, data):
    field = read_field(data / name)
    found = survey(replace(field, depth_range=None))
    assert found.warnings == survey(field).warnings == field.warnings
    ours, theirs = 1 / np.array(found.depth_range), 1 / np.array(field.depth_range)
    assert np.abs(ours - theirs).max() < 0.2 * np.ptp(theirs)


@pytest.mark.parametrize("name", ["fox", "nerf-lego", "middlebury-templeRing"])
def test_no_false_alarm(name, data):
    field = read_field(data / name)
    found = survey(field)
    assert found.warnings == field.warnings and found.depth_range[1] < 10 * found.depth_range[0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(12))
def test_any_cameras_and_images_get_a_finite_range(seed):
    random = np.random.default_rng(seed)
    centres = random.normal(size=(random.integers(2, 7), 3)) * 10.0 ** random.integers(-4, 5)
    centres = np.vstack([centres, centres[:1]])  # two views from one place
    cameras, images = [], []
    for centre in centres:
        width, height = random.integers(2, 12 if seed % 3 == 0 else 50, 2)
        R = Rotation.from_rotvec(random.normal(size=3) * (seed % 2)).as_matrix()
        cameras.append(Camera(c.pinhole(width, height), R, -R @ centre, width, height))
        images.append(random.integers(0, 256, (height, width, 4), np.uint8) * np.uint8([1, 1, 1, seed % 4 > 0]))
    near, far = survey(field_of(cameras, images)).depth_range
    assert 0 < near < far < np.inf


def test_a_wrong_convention_on_parallel_cameras():
    # The rows of such an array still agree, so only sources in several directions reveal the fault.
    field = cast_field(c.grid_cameras(3, 3, 0.2, size=SIZE))[0]
    found = survey(with_cameras(field, lambda k: replace(k, R=k.R * [[1], [-1], [-1]], t=k.t * [1, -1, -1])))
    assert warns(found, "y and z axes reversed")


def test_the_doors_poses_look_wrong_only_when_shuffled(data):
    field = read_field(data / "colmap-lund-door")
    others = np.random.default_rng(0).permutation(len(field.views))
    views = [replace(view, camera=field.views[other].camera) for view, other in zip(field.views, others, strict=True)]
    assert warns(survey(replace(field, views=views)), "poses look wrong")
    assert not warns(survey(field), "poses look wrong")
