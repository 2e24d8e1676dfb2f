"""Delaunay tetrahedra, against Qhull's."""

import numpy as np
import pytest
from scipy.spatial import Delaunay

from lfopt.meshing import delaunay
from lfopt.meshing.delaunay import cells_holding, spatial_order, tetrahedralize
from lfopt.scene.tetrahedra import FACET_CORNERS, OUTSIDE


def scattered(rng):
    return rng.normal(size=(600, 3))


def nearly_planar(rng):
    """Lattices on two walls, jittered by a thousandth of their spacing."""
    lattice = np.indices((18, 18, 1)).reshape(3, -1).T + np.array([1, 0, 0])
    return (np.vstack([lattice, lattice[:, ::-1]]) + rng.normal(0, 1e-3, (2 * len(lattice), 3))) / 18


def clustered(rng):
    return rng.normal(size=(600, 3)) * np.geomspace(1e-2, 1, 600)[:, None]


def built(points):
    return tetrahedralize(points[spatial_order(points)], points[:1] + 3)


def cells(corners):
    return set(map(tuple, np.sort(corners, axis=1).tolist()))


def volumes(points, corners):
    return np.linalg.det(points[corners[:, 1:]] - points[corners[:, :1]]) / 6


@pytest.mark.parametrize("origin", [(0, 0, 0), (4e6, -3e6, 1e6)], ids=["local", "map"])
@pytest.mark.parametrize("draw", [scattered, nearly_planar, clustered])
def test_the_cells_are_those_of_qhull(draw, origin):
    ours = built(draw(np.random.default_rng(0)) + origin)
    assert cells(ours.corners) == cells(Delaunay(ours.points - origin).simplices)


@pytest.mark.parametrize("draw", [scattered, nearly_planar, clustered])
def test_runs_of_points_give_the_same_cells_on_any_number_of_threads(draw, monkeypatch):
    points = draw(np.random.default_rng(0))
    monkeypatch.setattr(delaunay, "_LEAST_IN_RUNS", 20)
    monkeypatch.setenv("LFOPT_THREADS", "1")
    alone = built(points)
    assert cells(alone.corners) == cells(Delaunay(alone.points).simplices)
    monkeypatch.setenv("LFOPT_THREADS", "4")
    np.testing.assert_array_equal(built(points).corners, alone.corners)


def test_two_skew_lines_get_room_for_their_many_cells():
    along, rng = np.linspace(-1, 1, 70), np.random.default_rng(0)
    points = np.vstack([along[:, None] * [1, 0, 0], along[:, None] * [0, 1, 0] + [0, 0, 1]])
    ours = built(points + rng.normal(0, 1e-6, points.shape))
    assert len(ours.corners) > 30 * len(points)
    assert cells(ours.corners) == cells(Delaunay(ours.points).simplices)


@pytest.mark.parametrize("points", [scattered(np.random.default_rng(1)), np.indices((6, 6, 6)).reshape(3, -1).T % 5.0])
def test_the_cells_fill_the_enclosure_and_know_their_neighbours(points):
    """Also for a lattice with repeated points, which is in no general position."""
    ours = built(points)
    sizes = volumes(ours.points, ours.corners)
    assert sizes.min() > 0
    assert sizes.sum() == pytest.approx(volumes(ours.points[-4:], np.arange(4)[None])[0], rel=1e-9)
    inner, facets = np.flatnonzero(ours.twins != OUTSIDE), np.sort(ours.corners[:, FACET_CORNERS].reshape(-1, 3))
    assert len(inner) == len(ours.twins) - 4
    np.testing.assert_array_equal(ours.twins[ours.twins[inner]], inner)
    np.testing.assert_array_equal(facets[ours.twins[inner]], facets[inner])


def test_a_walk_ends_in_the_cell_that_qhull_finds():
    rng = np.random.default_rng(2)
    ours, probes = built(scattered(rng)), rng.normal(0, 2, (50, 3))
    theirs = Delaunay(ours.points)
    found = cells_holding(ours, probes)
    np.testing.assert_array_equal(np.sort(ours.corners[found]), np.sort(theirs.simplices[theirs.find_simplex(probes)]))
