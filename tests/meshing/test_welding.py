import numpy as np
import pytest

from lfopt.meshing.half_edges import manifold_mesh
from lfopt.meshing.welding import welded
from lfopt.scene import Mesh
from tests.meshing.shapes import as_trimesh, sphere


def soup(mesh, noise):
    corners = mesh.vertices[mesh.faces].reshape(-1, 3)
    corners = corners + np.random.default_rng(0).normal(0, noise, corners.shape)
    return Mesh(corners, np.arange(len(corners)).reshape(-1, 3))


def joined(mesh, kept=None):
    return manifold_mesh(welded(mesh, np.zeros(len(mesh.vertices), bool) if kept is None else kept))


@pytest.mark.parametrize("radius", [1e-3, 1, 1e4])
@pytest.mark.parametrize("noise", [0, 1e-12, 1e-7, 5e-4])
def test_a_soup_whose_vertices_nearly_coincide_closes_in_any_units(radius, noise):
    whole = sphere(2, radius)
    mesh = joined(soup(whole, noise * radius))
    assert (len(mesh.vertices), len(mesh.faces)) == (len(whole.vertices), len(whole.faces))
    assert as_trimesh(mesh).is_watertight


def test_a_pole_with_many_copies_becomes_one_vertex():
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    vertices = np.vstack([np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]), [0, 0, 1]])
    cone = Mesh(vertices, [[index, (index + 1) % 64, 64] for index in range(64)])
    assert len(joined(soup(cone, 1e-6)).vertices) == 65


def test_thin_shells_slivers_and_true_gaps_stay():
    ball = sphere(1)
    shells = Mesh(
        np.vstack([ball.vertices, ball.vertices * 1.0001]), np.vstack([ball.faces, ball.faces + len(ball.vertices)])
    )
    sliver = Mesh([[0, 0, 0], [1e-5, 0, 0], [0, 1, 0]], [[0, 1, 2]])
    apart = Mesh([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1.1, 0, 0], [1.1, 1, 0], [0.1, 1, 0]], [[0, 1, 2], [3, 4, 5]])
    for mesh in (shells, sliver, apart):
        np.testing.assert_array_equal(joined(mesh).vertices, mesh.vertices)


def test_a_pinned_copy_is_the_one_that_stays():
    mesh = soup(sphere(1), 1e-6)
    last = np.arange(len(mesh.vertices)) == len(mesh.vertices) - 1
    assert (joined(mesh, last).vertices == mesh.vertices[-1]).all(1).any()
    assert not (joined(mesh).vertices == mesh.vertices[-1]).all(1).any()
