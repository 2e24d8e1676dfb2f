"""Meshes with more faces than the viewer holds."""

import numpy as np
import pytest

from lfopt.report import viewer
from lfopt.scene import Mesh
from tests.meshing.shapes import as_trimesh, joined, sphere, tangle, torus


def unwelded(mesh):
    return Mesh(mesh.vertices[mesh.faces].reshape(-1, 3), np.arange(mesh.faces.size).reshape(-1, 3))


def with_fins(mesh):
    """A third face on some edges."""
    ends = mesh.faces[::50, :2]
    fins = np.column_stack([ends, len(mesh.vertices) + np.arange(len(ends))])
    return Mesh(np.vstack([mesh.vertices, 1.01 * mesh.vertices[ends[:, 0]]]), np.vstack([mesh.faces, fins]))


@pytest.mark.parametrize("mesh", [torus(), unwelded(sphere()), with_fins(sphere()), joined(sphere(), torus())])
def test_a_surface_keeps_its_area_in_the_faces_allowed(mesh, monkeypatch):
    most = len(mesh.faces) // 2
    monkeypatch.setattr(viewer, "MOST_FACES", most)
    simplified = viewer._simplified(mesh)
    assert 0.8 * most < len(simplified.faces) <= most
    assert as_trimesh(simplified).area == pytest.approx(as_trimesh(mesh).area, rel=0.03)


def test_random_faces_are_cut_down_too(monkeypatch):
    monkeypatch.setattr(viewer, "MOST_FACES", 100)
    assert 50 < len(viewer._simplified(tangle(0, 60, 300)).faces) <= 100


def test_a_mesh_that_fits_is_left_as_it_is():
    mesh = tangle(0, 60, 300)
    assert viewer._simplified(mesh) is mesh
