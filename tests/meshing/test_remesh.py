"""Subdivision, measured by trimesh."""

import numpy as np
import pytest

from lfopt.meshing.remesh import subdivide, without_degenerate_faces
from lfopt.meshing.self_intersections import self_intersecting_faces
from lfopt.scene import Mesh
from tests.meshing.shapes import as_trimesh, assert_oriented_manifold, box, plain_metric, shaken, sheet, sphere


@pytest.mark.parametrize("budget", [9, 60, 500])
def test_subdivision_keeps_a_closed_surface_and_its_volume(budget):
    coarse = box(0)
    finer = subdivide(coarse, np.random.default_rng(0).uniform(5, 20, 12), plain_metric(coarse), 0.01, budget)
    assert_oriented_manifold(finer)
    assert len(finer.vertices) == budget
    assert as_trimesh(finer).is_watertight
    assert (as_trimesh(finer).volume, as_trimesh(finer).area) == pytest.approx((6, 22))


def test_new_vertices_go_where_they_are_needed():
    coarse = sheet(9)
    need = np.where(coarse.vertices[coarse.faces].mean(1)[:, 0] > 0, 1.0, 0.0)
    finer = subdivide(coarse, need, plain_metric(coarse), 0.01, 300)
    assert_oriented_manifold(finer)
    assert len(finer.vertices) == 300
    assert finer.vertices[len(coarse.vertices) :, 0].min() > -0.25


def test_edges_that_are_short_under_the_metric_stay_whole():
    coarse = sheet(3)
    finer = as_trimesh(subdivide(coarse, np.ones(8), 100 * plain_metric(coarse), 2.0, 10_000))
    assert 0.1 <= finer.edges_unique_length.min() < finer.edges_unique_length.max() <= 0.2


@pytest.mark.parametrize("seed", range(3))
def test_splits_reveal_no_intersection_of_faces_that_share_a_vertex(seed):
    coarse = shaken(sphere(3), 0.06, seed)
    before = self_intersecting_faces(coarse).sum()
    assert self_intersecting_faces(coarse, joined=True).sum() > before
    finer = subdivide(coarse, np.ones(len(coarse.faces)), plain_metric(coarse), 0.0, 5000)
    assert len(finer.vertices) == 5000
    assert self_intersecting_faces(finer).sum() == before


def test_faces_without_area_are_dropped():
    mesh = Mesh([[0, 0, 0], [1, 0, 0], [0, 1, 0], [2, 0, 0]], [[0, 1, 2], [0, 1, 3], [1, 1, 2]])
    assert without_degenerate_faces(mesh).faces.tolist() == [[0, 1, 2]]
