"""The planes of ray-cast scenes, and the holes that they fill."""

import itertools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lfopt.scene import Camera
from lfopt.stereo.completion import CompletionOptions, completed
from lfopt.stereo.noise import noise_floor
from lfopt.stereo.packed_maps import INTERPOLATED, MEASURED, PLANAR, DepthMaps
from lfopt.stereo.planes.directions import manhattan_frame
from lfopt.stereo.planes.layout import take_planes
from lfopt.stereo.planes.propagation import CREASE, OCCLUSION, best_labels
from lfopt.stereo.posed_image import PosedImage
from lfopt.synthetic import synthetic_field
from lfopt.synthetic.scenes import FLOOR, ROOM_DEPTH, ROOM_WIDTH
from tests.stereo.true_maps import true_maps

pytestmark = pytest.mark.slow  # the kernels take seconds to compile

HALF_SIDES = np.array([9.0, 1.5, 6.0])  # of a box round the origin, with y down
TURN = Rotation.from_rotvec([0, 0.4, 0]).as_matrix()  # its rows are the box's axes


def others(maps):
    return [[other for other in range(len(maps)) if other != view] for view in range(len(maps))]


def box_maps(count=12, size=96, pitch=0.0):
    """Exact maps of a box whose sides have one grey each, and the index of the side that each cell shows."""
    images, planes, sides = [], [], []
    K = np.array([[size / 2, 0, size / 2], [0, size / 2, size / 2], [0, 0, 1]])
    normals = np.vstack([TURN, -TURN])
    for angle in np.arange(count) * 2 * np.pi / count:
        R, centre = Rotation.from_euler("yx", [angle, pitch]).as_matrix(), np.array([np.sin(angle), 0, np.cos(angle)])
        camera = Camera(K, R, -R @ centre, size, size)
        local = normals @ R.T / (np.tile(HALF_SIDES, 2) - normals @ centre)[:, None]
        fine = camera.resized(4 * size, 4 * size)
        shown = ((fine.unproject(fine.pixel_centres(), 1.0) - centre) @ R.T @ local.T).argmax(-1)
        grey = (60 + 30 * shown).reshape(size, 4, size, 4).mean((1, 3))
        side = ((camera.unproject(camera.pixel_centres(), 1.0) - centre) @ R.T @ local.T).argmax(-1)
        images.append(PosedImage(camera, np.dstack([grey, grey, grey, np.full_like(grey, 255)]).astype(np.uint8)))
        planes.append(local[side]), sides.append(side.ravel())
    maps = DepthMaps.blank(images)
    for view in range(count):
        maps[view].planes[:], maps[view].kind[:] = planes[view], MEASURED
        maps[view].tolerance[:] = 0.02 * maps[view].inverse_depth()
    return maps, np.concatenate(sides)


def inverse_depths(maps):
    return np.concatenate([maps[view].inverse_depth().ravel() for view in range(len(maps))])


def errors_after_filling(maps, unknown):
    truth = inverse_depths(maps)
    maps.kinds[unknown], maps.cells[unknown, :3] = INTERPOLATED, (0, 0, 1)
    filled = completed(maps, np.zeros(len(truth), bool), others(maps), CompletionOptions(margin=0))
    return np.abs(inverse_depths(filled) / truth - 1)[unknown]


def test_the_floor_and_the_walls_of_a_room_are_found_among_noise_and_outliers():
    maps, rng = true_maps(synthetic_field("room", "inside", 48, 8)), np.random.default_rng(0)
    spreads = np.where(rng.random(len(maps.kinds)) < 0.2, 20, 0.5) * maps.cells[:, 3]
    maps.cells[:, 2] += rng.normal(0, spreads)
    planes = take_planes(maps, others(maps))[:, :4]
    sides = [(1, FLOOR), (0, ROOM_WIDTH / 2), (0, -ROOM_WIDTH / 2), (2, ROOM_DEPTH / 2), (2, -ROOM_DEPTH / 2)]
    for axis, place in sides:
        expected = np.append(np.eye(3)[axis], place)
        assert np.abs(np.vstack([planes, -planes]) - expected).max(1).min() < 0.015


def test_nothing_measured_gives_no_planes():
    maps = true_maps(synthetic_field("plane", "forward", 16, 2))
    maps.kinds[:] = INTERPOLATED
    assert take_planes(maps, others(maps)).shape == (0, 5)


@pytest.mark.parametrize(("planes", "kind"), [(True, PLANAR), (False, INTERPOLATED)])
def test_a_hole_in_a_slanted_wall_is_filled_at_its_slant(planes, kind):
    maps, hole = true_maps(synthetic_field("plain-wall", "forward", 48, 3)), np.s_[:, 18:30]
    truth = maps[0].inverse_depth()
    for view in range(3):
        maps[view].kind[hole], maps[view].planes[hole] = INTERPOLATED, (0, 0, 1)
        maps[view].rgba[:, 16:32, :3] = 128
    options = CompletionOptions(planes=planes, margin=0)
    filled = completed(maps, np.zeros(len(maps.kinds), bool), others(maps), options)[0]
    np.testing.assert_allclose(filled.inverse_depth(), truth, rtol=0.002)
    assert np.mean(filled.kind[hole] == kind) > 0.95
    assert (filled.kind[1:-1, 1:18] == MEASURED).all()


def test_the_frame_follows_from_the_edges_of_a_box():
    frame = manhattan_frame(box_maps()[0].images)
    assert np.degrees(np.arccos(np.abs(frame @ TURN.T).max(0).clip(max=1))).max() < 1


def test_edges_that_follow_no_frame_give_none():
    assert not len(manhattan_frame([PosedImage.of(view) for view in synthetic_field("plane", "forward", 96, 4).views]))


def test_a_room_is_rebuilt_from_its_edges_alone():
    maps, sides = box_maps()
    pictures = sides.reshape(len(maps), 96, 96)
    near_edge = sum(np.roll(pictures, shift, axis) != pictures for shift in (-2, 2) for axis in (1, 2)) > 0
    near_edge[:, [0, 1, -2, -1]] = near_edge[..., [0, 1, -2, -1]] = False
    assert np.mean(errors_after_filling(maps, ~near_edge.ravel()) < 0.02) > 0.97


def test_walls_end_on_a_ground_that_was_never_matched():
    maps, sides = box_maps()
    for image in maps.images:
        image.rgba[..., :3] = 128  # no edge, so no frame either
    assert np.mean(errors_after_filling(maps, sides == 1) < 0.1) > 0.9


def test_a_view_that_measured_nothing_takes_the_planes_of_the_others():
    maps, _ = box_maps()
    assert np.mean(errors_after_filling(maps, np.arange(len(maps.kinds)) < 96 * 96) < 0.02) > 0.95


@pytest.mark.parametrize("is_relief", [False, True])
def test_a_wall_keeps_the_bumps_that_views_agree_on_and_loses_the_others(is_relief):
    maps, _ = box_maps()
    flat, rng = inverse_depths(maps), np.random.default_rng(0)
    for view in range(len(maps)):
        ours = maps[view]
        points = ours.camera.unproject(ours.camera.pixel_centres(), 1 / ours.inverse_depth())
        phases = 0 if is_relief else rng.uniform(0, 2 * np.pi, 3)
        ours.planes[:] *= 1 + 0.004 * np.sin(3 * points + phases).sum(-1, keepdims=True)
    before = np.median(np.abs(inverse_depths(maps) / flat - 1))
    take_planes(maps, others(maps))
    kept = np.median(np.abs(inverse_depths(maps) / flat - 1)) / before
    assert kept > 0.7 if is_relief else kept < 0.4


def test_belief_propagation_finds_the_best_labels_of_a_row():
    rng = np.random.default_rng(0)
    for _ in range(20):
        costs, depths = rng.uniform(0, 12, (1, 6, 3)), rng.uniform(1, 2, (1, 6, 3))
        gaps, links = np.full((3, 3), 0.8), np.zeros((2, 1, 6), np.float32)
        links[0, 0, :-1] = rng.uniform(0, 0.6, 5)
        between, places = (depths[0, 1:] + depths[0, :-1]) / 2, np.arange(5)

        def energy(labels, costs=costs, between=between, places=places, links=links):
            left, right = np.array(labels[:-1]), np.array(labels[1:])
            parting = np.minimum(np.abs(between[places, left] - between[places, right]) / 0.8, 1)
            return costs[0, range(6), labels].sum() + links[0, 0, :-1] @ (
                (left != right) * (CREASE + OCCLUSION * parting)
            )

        best = min(itertools.product(range(3), repeat=6), key=energy)
        assert tuple(best_labels(costs, depths, gaps, links)[0]) == best


@pytest.mark.parametrize(("sigma", "expected"), [(0, 0.3), (1, 0.65), (8, 1.5)])
def test_the_noise_floor_follows_the_noise_of_a_plain_wall(sigma, expected):
    shading = np.linspace(100, 116, 256)[:, None, None] + np.random.default_rng(0).normal(0, sigma, (256, 256, 4))
    rgba = np.dstack([shading[..., :3].round(), np.full((256, 256), 255)]).astype(np.uint8)
    camera = Camera(np.diag([1.0, 1, 1]), np.eye(3), np.zeros(3), 256, 256)
    assert noise_floor([PosedImage(camera, rgba)], 1.5) == pytest.approx(expected, abs=0.07)


def test_a_wall_is_not_continued_under_the_floor_that_mirrors_it():
    maps, sides = box_maps()
    floor = sides == 1
    truth, walls = inverse_depths(maps), np.vstack([TURN[::2], -TURN[::2]])
    for view in range(len(maps)):
        ours, camera = maps[view], maps[view].camera
        mirrored = maps.part(floor, view) & (np.abs(np.arange(96) - 48) < 4) & (np.arange(96)[:, None] < 80)
        local = walls @ camera.R.T / (np.tile(HALF_SIDES[::2], 2) - walls @ camera.centre)[:, None]
        ours.planes[mirrored] = local[local[:, 2].argmax()]
    take_planes(maps, others(maps))
    assert np.mean(np.abs(inverse_depths(maps) / truth - 1)[floor] < 0.02) > 0.99
