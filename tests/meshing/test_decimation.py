"""What decimation keeps, and what it never adds."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from lfopt.meshing import decimation
from lfopt.meshing.decimation import Decimation, decimate
from lfopt.meshing.guard import Guard
from lfopt.meshing.half_edges import manifold_mesh
from lfopt.meshing.self_intersections import self_intersecting_faces
from lfopt.scene import Mesh
from tests.meshing import shapes
from tests.meshing.shapes import (
    as_trimesh,
    assert_oriented_manifold,
    folded_edges,
    joined,
    plain_metric,
    shaken,
    sheet,
    sphere,
)


def decimated(mesh, budget, **keywords):
    return decimate(mesh, budget, plain_metric(mesh), np.ones(len(mesh.vertices)), **keywords)


CLEAN = {
    "sphere": lambda: sphere(3),
    "torus": shapes.torus,
    "waves": lambda: sheet(24, lambda x, y: 0.2 * np.sin(5 * x) * np.cos(4 * y), jitter=0.2),
    "close shells": lambda: joined(sphere(3), sphere(3, 0.98)),
}
AWKWARD = {
    "many pieces": lambda: joined(*(sphere(1, 0.4, (index, 0, 0)) for index in range(30))),
    "many holes": shapes.sieve,
    "many handles": shapes.slab_with_handles,
    "loose triangles": lambda: Mesh(np.random.default_rng(0).normal(size=(300, 3)), np.arange(300).reshape(-1, 3)),
    "tangle": lambda: manifold_mesh(shapes.tangle(0)),
    "crumpled": lambda: shaken(sphere(2), 0.25),
    "on a line": lambda: Mesh(sphere(2).vertices * [1, 0, 0], sphere(2).faces),
}


@pytest.mark.parametrize("budget", [16, 17, 40, 100])
@pytest.mark.parametrize("name", CLEAN | AWKWARD)
def test_any_budget_is_met_closely_by_an_oriented_manifold(name, budget):
    coarse = decimated((CLEAN | AWKWARD)[name](), budget)
    assert_oriented_manifold(coarse)
    assert (budget if name in CLEAN else 0.75 * budget) <= len(coarse.vertices) <= budget


@pytest.mark.parametrize("budget", [40, 100])
@pytest.mark.parametrize("name", CLEAN)
def test_a_clean_mesh_stays_clean_and_keeps_its_topology(name, budget):
    fine = CLEAN[name]()
    coarse = decimated(fine, budget)
    assert not self_intersecting_faces(coarse).any()
    assert not len(folded_edges(coarse))
    assert as_trimesh(coarse).euler_number == as_trimesh(fine).euler_number


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("spread", [0.06, 0.15])
def test_a_dirty_mesh_gets_no_dirtier(spread, seed):
    dirty = shaken(sphere(3), spread, seed)
    for budget in (600, 300):
        coarse = decimated(dirty, budget, at_any_cost=False)
        assert len(coarse.vertices) < len(dirty.vertices)
        assert self_intersecting_faces(coarse).sum() <= self_intersecting_faces(dirty).sum()
        assert len(folded_edges(coarse)) <= len(folded_edges(dirty))


def test_a_bend_that_the_guard_allows_is_not_traded_for_a_fold():
    mesh = sphere(3)
    for seed in range(8):
        moves = shaken(mesh, 0.05, seed).vertices - mesh.vertices
        mesh = Mesh(
            mesh.vertices + moves * Guard(mesh).safe_shares(mesh.vertices, mesh.vertices + moves)[:, None], mesh.faces
        )
    assert 117 < np.degrees(as_trimesh(mesh).face_adjacency_angles.max()) < 120
    assert not len(folded_edges(decimated(mesh, 450, at_any_cost=False)))


def test_nothing_is_torn_for_a_budget_that_need_not_hold():
    fine = shapes.slab_with_handles()
    coarse = as_trimesh(decimated(fine, 16, at_any_cost=False))
    assert 16 < len(coarse.vertices) < len(fine.vertices)
    assert coarse.is_watertight
    assert coarse.euler_number == as_trimesh(fine).euler_number


@pytest.mark.parametrize(("radius", "centre"), [(1e-3, (0, 0, 0)), (1e4, (0, 0, 0)), (1, (4e6, -3e6, 1e6))])
def test_the_shape_is_kept_in_any_units_and_far_from_the_origin(radius, centre):
    coarse = decimated(sphere(4, radius, centre), 300)
    assert len(coarse.vertices) == 300
    np.testing.assert_allclose(np.linalg.norm(coarse.vertices - centre, axis=1), radius, rtol=0.02)


def test_a_slanted_plane_stays_flat_and_keeps_its_border():
    fine = sheet(24, lambda x, y: 0.7 * x - 0.4 * y, jitter=0.3)
    coarse = decimated(fine, 20)
    np.testing.assert_allclose(coarse.vertices @ [0.7, -0.4, -1], 0, atol=1e-9)
    assert as_trimesh(coarse).area == pytest.approx(as_trimesh(fine).area, rel=0.01)


def test_a_box_keeps_its_creases_and_corners():
    coarse = decimated(shapes.box(), 24)
    assert KDTree(coarse.vertices).query(shapes.box(0).vertices)[0].max() < 0.02
    assert as_trimesh(coarse).volume == pytest.approx(6, rel=0.01)


@pytest.mark.parametrize("by", ["importance", "metric"])
def test_vertices_stay_where_they_matter(by):
    fine = sphere(4)
    weights, ones = np.where(fine.vertices[:, 0] > 0, 100.0, 1.0), np.ones(len(fine.vertices))
    scales, importance = (np.sqrt(weights), ones) if by == "metric" else (ones, weights)
    coarse = decimate(fine, 200, plain_metric(fine) * scales[:, None, None], importance)
    assert np.mean(coarse.vertices[:, 0] > 0) > 0.7


@pytest.mark.parametrize("name", CLEAN)
def test_slabs_keep_a_mesh_clean_and_give_the_same_bits_on_any_number_of_threads(name, monkeypatch):
    fine = CLEAN[name]()
    monkeypatch.setattr(decimation, "LEAST_IN_SLABS", 4)
    monkeypatch.setenv("LFOPT_THREADS", "1")
    alone = decimated(fine, 100)
    assert_oriented_manifold(alone)
    assert len(alone.vertices) == 100
    assert not self_intersecting_faces(alone).any() and not len(folded_edges(alone))
    monkeypatch.setenv("LFOPT_THREADS", "4")
    np.testing.assert_array_equal(decimated(fine, 100).vertices, alone.vertices)


def test_slabs_leave_no_seams():
    fine = sheet(100, jitter=0.3)
    coarse = decimated(fine, 8000)
    for axis in range(2):
        before, after = (np.histogram(mesh.vertices[:, axis], 20, (-0.9, 0.9))[0] for mesh in (fine, coarse))
        assert (after / before).max() < 0.93


def test_loads_and_origins_stay_where_they_were():
    fine = sheet(30, jitter=0.2)
    loads = fine.vertices[fine.faces].mean(1)[:, 0] > 0
    coarse, origins, carried = Decimation(fine, plain_metric(fine), np.ones(900), loads=loads).down_to(400)
    assert carried.sum() == pytest.approx(loads.sum())
    assert carried[coarse.vertices[coarse.faces].mean(1)[:, 0] > 0].sum() > 0.95 * loads.sum()
    assert np.linalg.norm(fine.vertices[origins] - coarse.vertices, axis=1).max() < 0.2
