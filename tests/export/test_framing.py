"""Default movies: what they keep in the picture, their pace, and their loops."""

from dataclasses import replace

import numpy as np
import pytest
import trimesh

from lfopt.api.export_options import ExportOptions, frame_cameras
from lfopt.export.arrangement import find_arrangement
from lfopt.export.framing import Motif
from lfopt.scene import Camera, Mesh
from lfopt.synthetic.rigs import DOWN, facing_camera
from tests.export.test_camera_paths import RIGS, arrangement_of, centres, walk_through_a_room


def box(size, place, edge=0.5):
    return trimesh.creation.box(size).subdivide_to_size(edge).apply_translation(place)


def mesh_of(*parts):
    whole = trimesh.util.concatenate(parts)
    return Mesh(whole.vertices, whole.faces)


THING = box([0.9, 1.1, 0.4], [0.25, 0.3, -0.1], 0.2)  # beside where the cameras aim
ROOM = mesh_of(THING, box([8, 0.01, 8], [0, -0.255, 0]), box([12, 5, 0.1], [0, 2, -6], 3))


def walk(last=360, elevation=lambda turn: 20):
    return [facing_camera(64, 48, elevation(turn), turn) for turn in range(0, last, 15)]


def movie(cameras, motif=None, most_pixels=np.inf, **flags):
    arrangement = find_arrangement(cameras, cameras[0], ROOM)
    motif = motif or Motif.of_scene(ROOM, cameras, arrangement)
    return frame_cameras(ExportOptions(path="orbit", **flags), cameras[0], cameras, arrangement, motif, most_pixels)


def extremes(path):
    """Of the thing in all pictures, as shares of their sides: the least x and y, and the greatest."""
    pixels = np.concatenate([camera.project(THING.vertices)[0] for camera in path]) / (64, 48)
    return pixels.min(0), pixels.max(0)


def steps(path):
    return np.linalg.norm(np.diff(centres([*path, path[0]]), axis=0), axis=1)


@pytest.mark.parametrize("alone", [True, False])
def test_an_orbit_keeps_the_subject_whole_large_and_in_the_middle(alone):
    least, most = extremes(movie(walk(), Motif.of_object(mesh_of(THING)) if alone else None, frames=40))
    np.testing.assert_allclose((least + most) / 2, 0.5, atol=0.02)
    assert least.min() > 0.04 and most.max() < 0.96 and (most - least).max() > (0.85 if alone else 0.7)


def test_an_object_that_the_photographs_cut_off_is_shown_whole():
    close = [replace(camera, K=camera.K * [[3], [3], [1]] - [[0, 0, 64], [0, 0, 48], [0, 0, 0]]) for camera in walk()]
    assert extremes(close)[0].min() < 0 < extremes(movie(close, Motif.of_object(mesh_of(THING)), frames=40))[0].min()


def test_a_thing_on_a_wall_is_framed_and_not_the_wall():
    wall = box([6, 6, 0.01], [0, 0, -0.3])
    cameras, mesh = [facing_camera(64, 48, 10, turn) for turn in range(-45, 46, 10)], mesh_of(THING, wall)
    points = Motif.of_scene(mesh, cameras, find_arrangement(cameras, cameras[4], mesh)).points
    np.testing.assert_allclose([points.min(0), points.max(0)], THING.bounds, atol=0.2)


def test_without_a_subject_an_orbit_keeps_the_lens_and_the_cameras_aim():
    cameras, floor = walk(), mesh_of(box([8, 0.01, 8], [0, 0, 0]))
    motif = Motif.of_scene(floor, cameras, find_arrangement(cameras, cameras[0], floor))
    for camera in movie(cameras, motif, frames=5):
        assert camera.focal == pytest.approx(cameras[0].focal)
        np.testing.assert_allclose(camera.project(np.zeros(3))[0], [32, 24], atol=0.01)


@pytest.mark.parametrize("half_width", [9.0, 2.6])
def test_an_orbit_stays_within_the_walls_of_an_oblong_yard(half_width):
    walls = box([2 * half_width, 12, 20], [0, 5.75, 0], 2)
    walls.invert()
    cameras, motif = walk(), Motif(THING.vertices, (1, 1))
    wide, places = (
        centres(movie(cameras, it, frames=40)) for it in (motif, replace(motif, scene=mesh_of(THING, walls)))
    )
    assert 2.6 < np.abs(wide[:, 0]).max() < 9
    assert 0.8 * min(half_width, np.abs(wide[:, 0]).max()) < np.abs(places[:, 0]).max() < half_width
    np.testing.assert_allclose(places[:, 1], wide[:, 1], atol=0.02)
    assert np.allclose(places, wide) == (half_width == 9)


def test_an_orbit_follows_a_tilted_walk():
    cameras = walk(elevation=lambda turn: 25 + 10 * np.sin(np.radians(turn)))
    heights, wanted = centres(movie(cameras, frames=len(cameras)))[:, 1], centres(cameras)[:, 1]
    assert np.abs(heights - wanted).max() < 0.2 * np.ptp(wanted)


def test_the_length_follows_from_the_angle_and_the_frame_rate():
    thing = Motif.of_object(mesh_of(THING))
    assert len(movie(walk())) == 12 * 25 and len(movie(walk(), thing, fps=10)) == 12 * 10
    assert len(movie(walk(136))) == pytest.approx(2 * 135 / 30 * 25, rel=0.15)
    assert len(movie(walk(), thing, most_pixels=100 * 64 * 48)) == 100
    assert len(movie(walk(), thing, most_pixels=1, frames=200)) == 200


def test_a_whole_turn_is_even_across_the_seam_of_its_loop():
    lengths = steps(movie(walk(), frames=50))
    assert lengths.max() < 1.01 * lengths.min()


@pytest.mark.parametrize("frames", [2, 3, 60, 61, 62, 63])
def test_to_and_fro_is_even_and_never_doubles_a_frame(frames):
    lengths = steps(movie(walk(136), Motif.of_object(mesh_of(THING)), frames=frames))
    assert lengths.min() > 1e-3 * lengths.max()
    assert frames < 60 or np.median(lengths) > 0.98 * lengths.max()


DOME = [facing_camera(64, 48, elevation, turn) for elevation in (10, 45, 80) for turn in range(0, 360, 40)]
CORRIDOR = [Camera.looking_at(np.array([x, 0, 0]), (x, 0, 1), DOWN, DOME[0].K, 64, 48) for x in np.arange(9.0)]


@pytest.mark.parametrize("cameras", [*RIGS.values(), DOME, CORRIDOR, CORRIDOR[:2], walk_through_a_room()])
def test_a_tour_of_the_views_passes_them_all_and_loops(cameras):
    path = frame_cameras(ExportOptions(path="views", frames=300), cameras[0], cameras, arrangement_of(cameras))
    lengths = steps(path)
    assert lengths.min() > 0 and lengths[-1] <= 1.1 * lengths[:-1].max()
    assert np.linalg.norm(centres(cameras)[:, None] - centres(path), axis=2).min(1).max() < lengths.max()
    assert np.trace(path[0].R @ path[-1].R.T) > 2.99


def test_a_tour_of_a_dome_goes_round_once_and_never_stands_on_its_head():
    path = frame_cameras(ExportOptions(path="views", frames=100), DOME[0], DOME, arrangement_of(DOME))
    assert max(camera.R[1, 1] for camera in path) < 0
    assert steps(path)[-1] > 0.3 * np.median(steps(path))  # there and back, it would all but stop
