"""Solids of known objects have the right shape, and those of awkward meshes are valid."""

from dataclasses import replace

import numpy as np
import pytest
import trimesh
from scipy import ndimage
from scipy.spatial.transform import Rotation

from lfopt.errors import InputError
from lfopt.meshing.half_edges import as_manifold
from lfopt.meshing.solid.closing import seen_faces, solid_of
from lfopt.meshing.solid.trimming import without_strays
from lfopt.scene import Mesh
from lfopt.stereo.contours.body import Body
from tests.meshing.solid.checks import assert_valid, base_area, contains, holes, volume
from tests.meshing.solid.objects import (
    UP,
    ball,
    block,
    captured,
    cup,
    cut_outs,
    cylinder,
    mesh_of,
    mushroom,
    ring,
    table,
    torus,
)

pytestmark = pytest.mark.slow

CUT = 0.04  # over the floor, where isolating parts an object from it
CAN_BASE = np.pi * 0.4**2


def closed(shape, cameras, level=0.0, budget=2000):
    solid = solid_of(*captured(mesh_of(shape), cameras, -1 if level is None else CUT), UP, level, budget)
    assert_valid(solid.mesh)
    assert len(solid.mesh.vertices) <= budget
    return solid


def joined(*meshes):
    whole = trimesh.util.concatenate([trimesh.Trimesh(each.vertices, each.faces, process=False) for each in meshes])
    return Mesh(whole.vertices, whole.faces)


@pytest.mark.parametrize(
    ("cameras", "tolerance"),
    [(ring(), 0.015), (ring((0,)), 0.03), (ring(arc=50), 0.04)],
    ids=["all round", "top unseen", "back unseen"],
)
def test_a_can_is_a_cylinder_with_a_flat_base(cameras, tolerance):
    solid = closed(cylinder, cameras)
    assert np.abs(cylinder(*solid.mesh.vertices.T)).max() < tolerance and holes(solid.mesh) == 0
    assert solid.level == 0 and base_area(solid) == pytest.approx(CAN_BASE, rel=0.06)
    assert volume(solid.mesh) == pytest.approx(1.2 * CAN_BASE, rel=0.05)


def test_a_half_seen_ball_gets_a_round_back():
    solid = closed(ball, ring((10,), arc=40))
    above_its_foot = solid.mesh.vertices[solid.mesh.vertices[:, 2] > 0.2]
    assert np.abs(ball(*above_its_foot.T)).max() < 0.06


def test_a_cup_keeps_the_cavity_that_was_seen_and_the_hole_of_its_handle():
    mesh = closed(cup, ring((25, 40))).mesh
    assert holes(mesh) == 1 and not contains(mesh, (0.6, 0, 0.5))
    assert not any(contains(mesh, (x, 0, 0.5)) for x in (-0.38, 0, 0.38))
    assert contains(mesh, (0, 0, 0.05)) and contains(mesh, (0, 0.47, 0.9))


@pytest.mark.parametrize(
    ("shape", "under", "feet"),
    [(table, (0, 0, 0.33), 4 * np.pi * 0.08**2), (mushroom, (0.3, 0, 0.97), np.pi * 0.15**2)],
)
def test_nothing_hangs_under_what_hovers_and_hidden_legs_reach_it(shape, under, feet):
    solid = closed(shape, ring((30, 40)))
    assert not contains(solid.mesh, under) and base_area(solid) == pytest.approx(feet, rel=0.2)
    assert trimesh.Trimesh(solid.mesh.vertices, solid.mesh.faces).body_count == 1


def test_a_web_that_the_cut_outs_deny_is_removed():
    mesh, views = captured(mesh_of(table), ring((5, 30)), CUT)
    web = mesh_of(lambda x, y, z: block(x, y - 0.35, z, 0.8, 0.06, 0.05, 0.42))
    assert not contains(solid_of(joined(mesh, web), views, UP, 0).mesh, (0, 0.35, 0.15))


def test_a_ring_stays_open_and_gets_a_base_without_a_given_floor():
    solid = closed(torus, ring((35,)), None)
    assert holes(solid.mesh) == 1 and base_area(solid) > 0.1 and abs(solid.level) < 0.05


def test_a_box_is_stood_on_its_base_in_any_frame_and_keeps_its_edges():
    box = trimesh.creation.box([0.9, 0.6, 1.0]).subdivide().subdivide().apply_translation([0, 0, 0.5])
    mesh, views = captured(Mesh(box.vertices, box.faces), ring())
    turn, scale, shift = Rotation.from_rotvec([2, -1, 0.5]).as_matrix(), 1e-3, np.array([40.0, -7, 3])
    cameras = [replace(view.camera, R=view.camera.R @ turn.T) for view in views]
    views = [
        replace(view, camera=replace(camera, t=scale * camera.t - camera.R @ shift))
        for view, camera in zip(views, cameras, strict=True)
    ]
    solid = solid_of(Mesh(scale * mesh.vertices @ turn.T + shift, mesh.faces), views, turn @ [0.15, -0.1, 1], None, 200)
    assert_valid(solid.mesh)
    np.testing.assert_allclose(solid.up, turn @ UP, atol=1e-6)
    assert base_area(solid) == pytest.approx(0.54 * scale**2, rel=0.03)
    vertices = (solid.mesh.vertices - shift) @ turn / scale
    for corner in [(0.45, 0.3, 1), (-0.45, 0.3, 1), (0.45, -0.3, 1), (-0.45, -0.3, 1)]:
        assert np.linalg.norm(vertices - corner, axis=1).min() < 0.007  # half the grid's step


@pytest.mark.parametrize(("width", "expected"), [(4.0, CAN_BASE), (1.2, 1.2**2)], ids=["table", "plinth"])
def test_a_table_that_runs_out_of_the_pictures_goes_and_a_plinth_stays(width, expected):
    slab = trimesh.creation.box([width, width, 0.1]).subdivide_to_size(0.1).apply_translation([0, 0, -0.05])
    slab.merge_vertices()
    solid = solid_of(*captured(joined(mesh_of(cylinder), slab), ring((30,))), UP, None, 2000)
    assert base_area(solid) == pytest.approx(expected, rel=0.06)


def test_a_floating_scrap_neither_stays_nor_carries_the_object():
    mesh, views = captured(
        joined(mesh_of(ball), trimesh.creation.icosphere(2, 0.07).apply_translation([0.3, 0, -0.3])), ring((0, 20))
    )
    solid = solid_of(mesh, views, UP)
    assert_valid(solid.mesh)
    assert abs(solid.level) < 0.06 and base_area(solid) > 0


def test_a_wide_but_coarse_piece_of_the_background_is_a_stray():
    thing, slab = trimesh.creation.icosphere(4, 0.5), trimesh.creation.box([0.1, 1, 1]).apply_translation([4, 0, 0])
    both = trimesh.util.concatenate([thing, slab])
    assert len(without_strays(Mesh(both.vertices, both.faces), UP).faces) == len(thing.faces)
    both = trimesh.util.concatenate([thing, slab.subdivide().subdivide()])
    assert len(without_strays(Mesh(both.vertices, both.faces), UP).faces) == len(both.faces)


def test_what_was_never_seen_is_marked_as_uncertain_and_the_result_repeats():
    mesh, views = captured(mesh_of(cylinder), ring(arc=50), CUT)
    mesh = replace(mesh, depth_sigma=np.full(len(mesh.vertices), 0.001))
    one, other = (solid_of(mesh, views, UP, 0).mesh for _ in range(2))
    np.testing.assert_array_equal(one.vertices, other.vertices)
    x, z = one.vertices[:, ::2].T
    side = (z > 0.2) & (z < 1)
    assert set(one.depth_sigma[side & (x > 0.1)]) == {0.001} and one.depth_sigma[side & (x < -0.3)].min() > 1


def test_the_seen_faces_of_a_ball_are_those_that_face_the_camera():
    mesh, (camera,) = mesh_of(ball), ring(count=1)
    rays = camera.centre - mesh.vertices[mesh.faces].mean(1)
    cosines = (trimesh.unitize(rays) * trimesh.unitize(mesh.area_normals())).sum(1)
    seen = seen_faces(mesh, [camera])
    assert seen[cosines > 0.3].all() and not seen[cosines <= 0].any()


def awkward(seed):
    """Seeded lumps with thin walls and voids, then torn, crumpled, cut by themselves or seen by one camera."""
    random = np.random.default_rng(seed)
    noise = ndimage.gaussian_filter(random.normal(size=(19, 19, 19)), random.uniform(0.8, 2))
    noise = np.abs(noise / noise.std()) - 0.25 if seed % 3 == 0 else noise / noise.std()
    whole = mesh_of(lambda x, y, z: np.maximum(0.1 * noise, ball(x, y, z)), 0.1)
    if seed % 2:
        whole = joined(whole, Mesh(whole.vertices[:, [1, 0, 2]] * (-1, 1, 1), whole.faces))
    faces, copied = as_manifold(whole.faces[random.random(len(whole.faces)) > random.choice([0, 0.05, 0.4])])
    vertices = whole.vertices[copied] + random.normal(size=(len(copied), 3)) * random.choice([0, 0.003, 0.03])
    cameras = ring(random.uniform(-30, 70, 3), random.choice([30, 360]), random.choice([1, 3, 9]))
    level, budget = [None, 0.0, 0.4, -1.0][seed % 4], [300, 3000, 10][seed // 2 % 3]
    return Mesh(vertices, faces), cut_outs(whole, cameras), UP + random.normal(size=3) / 10, level, budget


@pytest.mark.parametrize("seed", range(6))
def test_an_awkward_mesh_gives_a_valid_solid(seed):
    solid = solid_of(*awkward(seed))
    assert_valid(solid.mesh)
    assert base_area(solid) > 0


@pytest.mark.parametrize(
    "corners", [[(0, -0.5, 0), (0, 0.5, 0), (0, 0, 1)], [(-0.5, -0.5, 0.3), (0.5, -0.5, 0.3), (0, 0.5, 0.3)]]
)
def test_even_one_triangle_gives_a_valid_solid(corners):
    mesh = Mesh(np.array(corners, float), [(0, 1, 2)])
    solid = solid_of(mesh, cut_outs(mesh, ring(arc=40, count=3)), UP)
    assert_valid(solid.mesh)
    assert base_area(solid) > 0


def test_a_mesh_that_is_out_of_sight_or_under_the_floor_gets_a_message():
    mesh, views = captured(mesh_of(ball, 0.1), ring(count=4))
    with pytest.raises(InputError, match="No camera sees"):
        solid_of(Mesh(mesh.vertices + 100 * UP, mesh.faces), views, UP)
    with pytest.raises(InputError, match="under the floor"):
        solid_of(mesh, views, UP, 2)


def test_a_half_seen_cup_gets_the_back_of_its_body():
    body = Body(np.zeros(3), UP, np.linspace(0, 1, 11), np.full(11, 0.5))
    solid = solid_of(*captured(mesh_of(cup), ring((35,), arc=70), CUT), UP, 0.0, 3000, [body]).mesh
    assert_valid(solid)
    for turn in np.radians([110, 150, 185, 230]):
        x, y = np.cos(turn), np.sin(turn)
        assert contains(solid, (0.49 * x, 0.49 * y, 0.3)) and not contains(solid, (0.51 * x, 0.51 * y, 0.3))
    assert contains(solid, (-0.47, 0, 0.85)) and not contains(solid, (-0.3, 0, 0.85))
