"""Shortened moves add no fault, and harmless moves are left whole."""

import numpy as np
import pytest

from lfopt.meshing.guard import Guard
from lfopt.meshing.self_intersections import self_intersecting_faces
from lfopt.scene import Mesh
from tests.meshing.shapes import folded_edges, joined, shaken, sheet, sphere

STARTS = {
    "sheet": lambda: sheet(16, jitter=0.3),
    "close shells": lambda: joined(sphere(2), sphere(2, 0.93)),
    "dirty": lambda: shaken(sphere(3), 0.06, seed=9),
}


def guarded(mesh, moved):
    shares = Guard(mesh).safe_shares(mesh.vertices, moved)
    return Mesh(mesh.vertices + shares[:, None] * (moved - mesh.vertices), mesh.faces)


def folds(mesh):
    return set(map(frozenset, folded_edges(mesh).tolist()))


@pytest.mark.parametrize("spread", [0.05, 0.3])
@pytest.mark.parametrize("name", STARTS)
def test_no_step_adds_a_crossing_or_a_fold_or_turns_a_face(name, spread):
    mesh = STARTS[name]()
    for seed in range(5):
        wild = shaken(mesh, spread, seed)
        tame = guarded(mesh, wild.vertices)
        assert (self_intersecting_faces(wild) & ~self_intersecting_faces(mesh)).any() or folds(wild) - folds(mesh)
        assert (tame.vertices != mesh.vertices).any()
        assert not (self_intersecting_faces(tame) & ~self_intersecting_faces(mesh)).any()
        assert not folds(tame) - folds(mesh)
        assert (tame.area_normals() * mesh.area_normals()).sum(1).min() >= 0
        mesh = tame


@pytest.mark.parametrize("name", ["sheet", "close shells"])
def test_a_harmless_move_is_left_whole(name):
    mesh = STARTS[name]()
    assert Guard(mesh).safe_shares(mesh.vertices, 1.25 * mesh.vertices + [3, 0, 1]).min() == 1


def test_only_the_vertices_at_a_fault_are_held_back():
    mesh = joined(sheet(9), sheet(10, lambda x, y: 0 * x + 0.3))
    moved = mesh.vertices + np.array([0, 0, 0.01])
    moved[40, 2] = 0.5  # the middle of the lower sheet, through the upper one
    shares = Guard(mesh).safe_shares(mesh.vertices, moved)
    assert 0 < shares[40] < 0.6
    assert shares[np.abs(mesh.vertices[:, :2]).max(1) > 0.5].min() == 1
