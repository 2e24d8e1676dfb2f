"""Any mesh as an oriented manifold."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lfopt.errors import InputError
from lfopt.meshing.half_edges import BORDER, Edges, manifold_mesh, twin_edges
from lfopt.meshing.plane import lattice_faces
from lfopt.meshing.topology import components
from lfopt.scene import Mesh
from tests.meshing.shapes import as_trimesh, assert_oriented_manifold, half_edges, joined, sieve, sphere, tangle, torus


def triangles(mesh):
    return {frozenset(map(tuple, corners)) for corners in mesh.vertices[mesh.faces].tolist()}


def test_twins_agree_with_a_dictionary_of_edges():
    faces = joined(sieve(7), torus()).faces
    places = {edge: index for index, edge in enumerate(half_edges(faces))}
    assert twin_edges(faces).tolist() == [places.get((b, a), BORDER) for a, b in half_edges(faces)]


@pytest.mark.parametrize("seed", range(5))
def test_only_the_two_opposed_half_edges_of_an_edge_are_twins(seed):
    faces = tangle(seed, 12, 40).faces
    edges, expected = half_edges(faces), np.full(faces.size, BORDER)
    for index, (a, b) in enumerate(edges):
        others = [each for each, ends in enumerate(edges) if {*ends} == {a, b} and each != index]
        if a != b and len(others) == 1 and edges[others[0]] == (b, a) and others[0] // 3 != index // 3:
            expected[index] = others[0]
    assert (expected != BORDER).any()
    np.testing.assert_array_equal(twin_edges(faces), expected)


def test_components_are_those_of_scipy():
    one, other = np.random.default_rng(0).integers(300, size=(2, 200))
    graph = sparse.coo_array((np.ones(200), (one, other)), shape=(300, 300))
    np.testing.assert_array_equal(components(300, one, other), connected_components(graph, directed=False)[1])


def test_edges_of_random_faces_agree_with_a_dictionary():
    faces, on_edge = tangle(0, 12, 60).faces, {}
    for index, ends in enumerate(half_edges(faces)):
        on_edge.setdefault(tuple(sorted(ends)), []).append(index)
    groups, edges = [on_edge[ends] for ends in sorted(on_edge)], Edges(faces)
    assert {1, 2, 3} <= set(edges.valence)
    assert [group.tolist() for group in np.split(edges.order, edges.starts[1:])] == groups
    assert [np.flatnonzero(edges.of_half_edges() == edge).tolist() for edge in range(len(groups))] == groups
    pairs = [group for group in groups if len(group) == 2 and group[0] // 3 != group[1] // 3]
    assert np.transpose(edges.pairs()).tolist() == pairs


def test_loose_doubled_and_turned_faces_become_the_closed_surface_again():
    rng, ball = np.random.default_rng(0), sphere()
    faces = np.where(rng.random((len(ball.faces), 1)) < 0.3, ball.faces[:, ::-1], ball.faces)
    corners = ball.vertices[np.vstack([faces, faces[:20, ::-1], faces[20:30, [0, 0, 1]]])].reshape(-1, 3)
    mended = manifold_mesh(Mesh(corners, np.arange(len(corners)).reshape(-1, 3)))
    assert_oriented_manifold(mended)
    assert len(mended.vertices) == len(ball.vertices)
    assert as_trimesh(mended).volume == pytest.approx(as_trimesh(ball).volume)


def moebius_band():
    angles, across = np.linspace(0, 2 * np.pi, 12, endpoint=False).repeat(2), np.tile([-0.3, 0.3], 12)
    radii = 1 + across * np.cos(angles / 2)
    vertices = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), across * np.sin(angles / 2)])
    return Mesh(vertices, np.array([*range(24), 1, 0])[lattice_faces(13, 2)])


CORNERS = np.random.default_rng(0).normal(size=(5, 3))
AWKWARD = {
    "three faces on an edge": Mesh(CORNERS, [[0, 1, 2], [1, 0, 3], [0, 1, 4]]),
    "two faces on a point": Mesh(CORNERS, [[0, 1, 2], [0, 3, 4]]),
    "one side only": moebius_band(),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_what_is_no_manifold_is_cut_open_and_loses_no_face(name):
    mended = manifold_mesh(AWKWARD[name])
    assert_oriented_manifold(mended)
    assert triangles(mended) == triangles(AWKWARD[name])


@pytest.mark.parametrize(("vertices", "faces"), [(6, 12), (10, 30), (12, 100), (30, 120), (30, 300)])
def test_random_faces_become_a_manifold_of_the_same_triangles(vertices, faces):
    for seed in range(20):
        given = tangle(seed, vertices, faces)
        mended, whole = manifold_mesh(given), {each for each in triangles(given) if len(each) == 3}
        assert_oriented_manifold(mended)
        assert triangles(mended) <= whole
        assert len(mended.faces) > len(whole) / 2


def test_a_mesh_without_area_is_refused():
    with pytest.raises(InputError, match="No face of the mesh has any area"):
        manifold_mesh(Mesh(np.ones((4, 3)), [[0, 1, 2], [1, 2, 3]]))
