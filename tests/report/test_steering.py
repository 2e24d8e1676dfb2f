"""Where the viewer's camera goes under wild drags, in scenes whose walls and ground are known."""

from dataclasses import replace

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from lfopt.export.arrangement import find_arrangement
from lfopt.export.asset.contents import Lumigraph
from lfopt.export.asset.packing import Limits, pack
from lfopt.lumigraph import Blend
from lfopt.report.site import site_files
from lfopt.scene import Camera, Mesh, View
from tests.report.browsing import camera_of, drag, settle, touch, viewer

pytestmark = pytest.mark.slow

SIDE = 120
PAGE = b"""<!doctype html><link rel="icon" href="data:,"><script type="module" src="lfopt.js"></script>
<style>body { margin: 0 } lfopt-viewer { width: 120px; height: 120px } ::part(toolbar) { display: none }</style>
<lfopt-viewer src="scene.glb" mode="mesh"></lfopt-viewer>"""


def box(low, high):
    return trimesh.creation.box(bounds=[low, high])


def looking(centre, target, roll=0):
    """Level, with z up."""
    forward = np.subtract(target, centre) / np.linalg.norm(np.subtract(target, centre))
    right = np.cross(forward, [0, 0, 1]) / np.hypot(*forward[:2])
    R = Rotation.from_euler("z", roll, degrees=True).as_matrix() @ [right, np.cross(forward, right), forward]
    return Camera([[16, 0, 8], [0, 16, 8], [0, 0, 1]], R, -R @ centre, 16, 16)


def ring(radius, height, degrees):
    return [np.array([radius * np.cos(angle), radius * np.sin(angle), height]) for angle in np.radians(degrees)]


ROOM = box([-6, -6, 0], [6, 6, 4])
STATUE = box([-0.5, -0.5, 0], [0.5, 0.5, 1.4])


@pytest.fixture
def scene(host):
    def open_scene(cameras, *parts, fill=True, **options):
        joined = trimesh.util.concatenate(parts)
        mesh = Mesh(joined.vertices, joined.faces)
        views = [View(f"{i}", camera, np.zeros((16, 16, 3), np.uint8).copy) for i, camera in enumerate(cameras)]
        arrangement = replace(find_arrangement(cameras, cameras[0], mesh), up=np.array([0.0, 0, 1]))
        glb = pack(Lumigraph(views, mesh, Blend(2, fill=fill), arrangement, cameras[0]), Limits(quick=True)).content
        page = host(site_files(glb, "") | {"index.html": PAGE}, (SIDE, SIDE), **options)
        settle(page)
        return page

    return open_scene


def pressed(page, keys):
    """The camera after each key. `^` before one holds shift."""
    script = """(it, keys) => keys.map((name) => {
        const key = name.replace("^", "");
        const event = new KeyboardEvent("keydown", { key, code: `Key${key.toUpperCase()}`, shiftKey: key !== name });
        it.shadowRoot.querySelector(".surface").dispatchEvent(event);
        return it.camera;
    })"""
    return [Camera(**camera) for camera in viewer(page, script, keys)]


def wild(keys, runs=40, length=25):
    return np.repeat(np.random.default_rng(0).choice(keys, runs), length).tolist()


def centres(cameras):
    return np.array([camera.centre for camera in cameras])


ARROWS = ["ArrowLeft", "ArrowRight", "ArrowUp", "ArrowDown"]


@pytest.mark.parametrize("fill", [True, False])
def test_an_orbit_goes_all_round_an_object_and_stays_above_the_ground(scene, fill):
    cameras = [looking(centre, [0, 0, 0.7]) for centre in ring(3, 0.9, range(0, 360, 20))]
    page = scene(cameras, STATUE, *[ROOM] * fill, fill=fill)
    round_trip = centres(pressed(page, ["ArrowLeft"] * 70))
    assert np.ptp(np.unwrap(np.arctan2(round_trip[:, 1], round_trip[:, 0]))) > 2 * np.pi
    assert round_trip[:, 2] == pytest.approx(0.9, abs=0.01)
    moved = pressed(page, wild(ARROWS))
    assert 0 < centres(moved)[:, 2].min() < 0.6 < 1.3 < centres(moved)[:, 2].max() < 2
    for camera in moved[::20]:
        assert camera.project(np.array([0, 0, 0.7]))[0] == pytest.approx([60, 60], abs=0.5)
        assert camera.R[0, 2] == pytest.approx(0, abs=1e-4)


def test_an_orbit_ends_soon_after_an_arc_does_unless_it_is_free(scene):
    wall = box([-1.2, -6, 0], [-1, 6, 4])
    page = scene([looking(centre, [0, 0, 0.7]) for centre in ring(3, 1.5, range(-60, 61, 15))], STATUE, wall, ROOM)
    x, y, _ = centres(pressed(page, ["ArrowLeft"] * 60 + ["ArrowRight"] * 120)).T
    assert 120 < np.ptp(np.degrees(np.arctan2(y, x))) < 160
    viewer(page, "it => { it.free = true; }")
    assert centres(pressed(page, ["ArrowLeft"] * 60))[:, 0].min() < -2
    tilts = [camera.forward[2] for camera in pressed(page, ["ArrowUp"] * 50 + ["ArrowDown"] * 100)]
    assert np.degrees(np.arcsin([min(tilts), max(tilts)])) == pytest.approx([-85, 85], abs=0.1)


@pytest.mark.parametrize("outwards", [True, False])
def test_in_a_yard_it_looks_round_on_the_spot_whichever_way_the_cameras_face(scene, outwards):
    cameras = [looking(centre, centre * [2 * outwards, 2 * outwards, 1]) for centre in ring(3, 1.6, range(0, 360, 30))]
    page = scene(cameras, ROOM)
    assert viewer(page, "it => it.walks")
    moved = pressed(page, ["ArrowLeft"] * 170)
    headings = np.unwrap([np.arctan2(*camera.forward[1::-1]) for camera in moved])
    assert headings[-1] - headings[0] > 2 * np.pi
    assert np.ptp(centres(moved), axis=0) == pytest.approx(0, abs=1e-5)
    assert 0.2 < pressed(page, ["ArrowUp"] * 50)[-1].forward[2] < 0.3


def test_a_walk_follows_the_photographs_round_a_wall_and_never_goes_through_it(scene):
    """The two sides of the wall are nearer to each other than one photograph is to the next."""
    wall = box([-0.05, -6, 0], [0.05, 2, 4])
    path = [(-0.5, -5), (-0.5, -3), (-0.5, -1), (-0.5, 1), (-0.5, 3), (0.5, 4), (0.5, 2), (0.5, 0), (0.5, -2)]
    cameras = [looking(np.array([x, y, 1.6]), [x, y - np.sign(x), 1.6]) for x, y in path]
    page = scene(cameras, wall, ROOM)
    assert centres(pressed(page, ["d"] * 50))[:, 0].max() < -0.05
    assert pressed(page, ["w"] * 200 + ["d"] * 30 + ["s"] * 100)[-1].centre[0] > 0.05
    walked = centres(pressed(page, wild([*"wasd", "ArrowLeft", "^ArrowUp"], 80, 15)))
    crossings = np.sign(walked[1:, 0]) != np.sign(walked[:-1, 0])
    assert (walked[1:][crossings, 1] > 1.9).all()
    assert np.abs(walked[:, :2]).max() < 6
    assert walked[:, 2] == pytest.approx(1.6, abs=0.01)
    assert 0.6 < np.abs(walked[:, 0]).max() < 2


@pytest.mark.parametrize("roll", [0, 90])
def test_what_is_under_the_pointer_follows_it_also_in_a_picture_that_lies_on_its_side(scene, roll):
    facing = [looking(np.array([x, -2, 1 + z]), [x, 5, 1 + z], roll) for x in (0, -0.4, 0.4) for z in (0, -0.3, 0.3)]
    page = scene(facing, ROOM)
    assert not viewer(page, "it => it.walks")
    for navigation in ("orbit", "walk"):
        viewer(page, "(it, navigation) => { it.navigation = navigation; }", navigation)
        near = camera_of(page).unproject(np.array([60.0, 60.0]), 2.0)
        for step in 10 * np.eye(2):
            drag(page, *step)
            shift = camera_of(page).project(near)[0] - 60
            assert shift @ step > 0.95 * np.linalg.norm(shift) * np.linalg.norm(step) > 0
            page.keyboard.press("Home")


def test_in_a_place_one_finger_looks_round_and_two_walk(scene):
    page = scene([looking(np.array([0, y, 1.6]), [0, 6, 1.6]) for y in np.arange(-5.0, 5)], ROOM, has_touch=True)
    viewer(page, "it => { it.navigation = 'walk'; }")
    touch(page, [[-20, -20], [20, -20]], [[-20, 20], [20, 20]])
    walked = camera_of(page)
    assert walked.centre[1] > -4
    assert walked.forward == pytest.approx([0, 1, 0], abs=0.05)
    touch(page, [[0, 0]], [[30, 0]])
    assert camera_of(page).forward[0] < -0.2
    assert camera_of(page).centre == pytest.approx(walked.centre)
