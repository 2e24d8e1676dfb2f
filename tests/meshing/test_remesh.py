"""Subdivision and decimation, measured by trimesh."""

import numpy as np
import pytest
import trimesh

from lfopt.meshing.remesh import decimate, subdivide, without_degenerate_faces
from lfopt.scene import Mesh


def as_trimesh(mesh):
    return trimesh.Trimesh(mesh.vertices, mesh.faces, process=False)


@pytest.mark.parametrize("budget", [60, 500])
def test_subdivision_keeps_a_closed_surface_and_its_volume(budget):
    box = trimesh.creation.box((1, 2, 5))
    finer = as_trimesh(
        subdivide(Mesh(box.vertices, box.faces), np.random.default_rng(0).uniform(5, 20, 8), 1.0, budget)
    )
    assert len(finer.vertices) == budget
    assert finer.is_watertight
    assert (finer.volume, finer.area) == pytest.approx((10, 34))


@pytest.mark.parametrize("radius", [1e-3, 1e4])
def test_decimation_meets_the_budget_in_any_units(radius):
    sphere = trimesh.creation.icosphere(4, radius)
    coarse = as_trimesh(decimate(Mesh(sphere.vertices, sphere.faces), 300))
    assert 250 < len(coarse.vertices) <= 300
    assert coarse.volume == pytest.approx(sphere.volume, rel=0.05)


def test_decimation_meets_the_budget_on_loose_triangles():
    soup = Mesh(np.random.default_rng(0).normal(size=(300, 3)), np.arange(300).reshape(-1, 3))
    assert 3 <= len(decimate(soup, 30).vertices) <= 30


def test_degenerate_and_doubled_faces_are_dropped():
    mesh = Mesh([[0, 0, 0], [1, 0, 0], [0, 1, 0], [2, 0, 0]], [[0, 1, 2], [0, 1, 3], [2, 1, 0], [1, 1, 2]])
    assert without_degenerate_faces(mesh).faces.tolist() == [[0, 1, 2]]
