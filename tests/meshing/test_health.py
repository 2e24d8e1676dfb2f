"""Health against brute force, against trimesh, and on shapes whose faults are known."""

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from lfopt.meshing.health import MeshHealth, mesh_health
from lfopt.meshing.self_intersections import self_intersecting_faces
from lfopt.scene import Mesh
from tests.meshing.shapes import folded_edges


def sheet(side, roughness=0.0):
    y, x = np.divmod(np.arange(side * side), side)
    a = np.flatnonzero((x < side - 1) & (y < side - 1))
    faces = np.vstack([np.column_stack([a, a + 1, a + side]), np.column_stack([a + 1, a + side + 1, a + side])])
    return Mesh(np.column_stack([x, y, 0 * x]) + np.random.default_rng(0).normal(0, roughness, (len(x), 3)), faces)


def soup(triangles):
    return Mesh(np.reshape(triangles, (-1, 3)), np.arange(3 * len(triangles)).reshape(-1, 3))


def intersecting_by_signed_volumes(mesh):
    """Every edge against every face: its ends lie on two sides, and it passes all three sides the same way round."""

    def side(a, b, c, d):
        return np.sign((np.cross(b - a, c - a) * (d - a)).sum(-1))

    corners = mesh.vertices[mesh.faces].transpose(1, 0, 2)
    (a, b, c), pierces = corners[:, None], False
    for p, q in zip(corners[:, :, None], np.roll(corners, 1, 0)[:, :, None], strict=True):
        inside = abs(side(p, q, a, b) + side(p, q, b, c) + side(p, q, c, a)) == 3
        pierces = pierces | (inside & (side(a, b, c, p) * side(a, b, c, q) < 0))
    apart = (mesh.faces[:, None, :, None] != mesh.faces[None, :, None, :]).all((2, 3))
    return ((pierces | pierces.T) & apart).any(1)


def mixed_sizes():
    random = np.random.default_rng(1)
    scales = np.geomspace(1, 1000, 300)[random.permutation(300), None, None]
    return soup(scales * (random.normal(0, 1, (300, 1, 3)) + random.normal(0, 0.4, (300, 3, 3))))


def blades_through_a_sheet():
    fine, blades = sheet(13, 0.05), np.random.default_rng(0).normal(0, 100, (3, 3, 3))
    return soup([*fine.vertices[fine.faces], *blades - blades.mean(1, keepdims=True) + (6, 6, 0)])


@pytest.mark.parametrize("mesh", [sheet(13, 0.6), mixed_sizes(), blades_through_a_sheet()])
def test_self_intersections_agree_with_brute_force_at_any_scale(mesh):
    expected = intersecting_by_signed_volumes(mesh)
    assert 0.1 < expected.mean() < 0.9
    for scale, shift in ((1, 0), (1e-9, 0), (1, 5e6)):
        assert np.array_equal(self_intersecting_faces(Mesh(mesh.vertices * scale + shift, mesh.faces)), expected)


def test_touching_is_not_intersecting():
    floor = [[0, 0, 0], [4, 0, 0], [0, 4, 0]]
    for depth, crosses in ((0, False), (-0.01, True)):
        assert self_intersecting_faces(soup([floor, [[1, 1, depth], [1, 2, 1], [2, 1, 1]]])).tolist() == [crosses] * 2
    tilted = Rotation.from_rotvec([0.3, 0.5, 0.7]).apply(sheet(20).vertices.copy())
    assert not self_intersecting_faces(soup(tilted[sheet(20).faces])).any()
    assert not self_intersecting_faces(soup([floor] * 40)).any()


@pytest.mark.parametrize(("degrees", "folded"), [(119, False), (121, True)])
def test_a_hinge_folds_beyond_120_degrees(degrees, folded):
    angle = np.radians(degrees)
    mesh = Mesh([[0, 0, 0], [0, 1, 0], [-1, 0, 0], [np.cos(angle), 0, np.sin(angle)]], [[0, 1, 2], [1, 0, 3]])
    assert folded_edges(mesh).tolist() == ([[0, 1]] if folded else [])


def test_folds_agree_with_trimesh():
    mesh = sheet(13, 0.6)
    other = trimesh.Trimesh(mesh.vertices, mesh.faces, process=False)
    folded = other.face_adjacency_angles > np.radians(120)
    assert mesh_health(mesh).folded_percent == pytest.approx(100 * folded.mean()) and folded.sum() > 20
    assert sorted(np.sort(folded_edges(mesh)).tolist()) == sorted(other.face_adjacency_edges[folded].tolist())


def test_pieces_crumbs_and_fins():
    flat = sheet(11)
    assert mesh_health(flat) == MeshHealth(0, 0, 0, 1, 0)
    more = [[0.5, 0.5, 1], [0, 0, 5], [1, 0, 5], [0, 1, 5], [9, 9, 9]]  # a fin's tip, a crumb, and an unused vertex
    mesh = Mesh([*flat.vertices, *more], [*flat.faces, [1, 11, 121], [122, 123, 124]])
    assert mesh_health(mesh) == MeshHealth(0, 0, 1, 2, 100 / 202)
    assert mesh_health(Mesh(np.eye(3), [[0, 0, 1]])) == MeshHealth(0, 0, 0, 1, 100)
