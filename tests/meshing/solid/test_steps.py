"""The steps of closing, each against a closed form, brute force or another library."""

import numpy as np
import pytest
import trimesh
from scipy import ndimage
from skimage.measure import euler_number

from lfopt.meshing.solid import simplification
from lfopt.meshing.solid.cleaning import cleaned
from lfopt.meshing.solid.distance import Surface
from lfopt.meshing.solid.filling import WIDTH, winding_numbers
from lfopt.meshing.solid.grid import Grid
from lfopt.meshing.solid.isosurface import isosurface
from lfopt.meshing.solid.smoothing import _laplacian
from lfopt.meshing.solid.standing import upright
from lfopt.meshing.solid.validity import faulty_faces, fragile_faces
from lfopt.scene import Mesh
from tests.meshing.solid.checks import assert_valid, crossings, printed
from tests.meshing.solid.objects import UP, cylinder, mesh_of

GRID = Grid(np.array([-0.8, -0.8, 0]), 0.04, (41, 41, 20))
X, Y, Z = np.moveaxis(GRID.points(np.moveaxis(np.indices(GRID.shape), 0, -1)), -1, 0)


def two_boxes(gap):
    one, other = trimesh.creation.box(), trimesh.creation.box([0.5] * 3).apply_translation([0.75 + gap, 0.1, 0.03])
    both = (one + other).apply_translation([0, 0, 1])
    return Mesh(both.vertices, both.faces)


def test_the_band_is_the_signed_distance():
    box = trimesh.creation.box([0.9, 0.5, 0.35]).apply_translation([0, 0, 0.4])
    band = Surface(Mesh(box.vertices, box.faces)).band(GRID, 3)
    excess = np.array([abs(X) - 0.45, abs(Y) - 0.25, abs(Z - 0.4) - 0.175]) / GRID.spacing
    true = np.linalg.norm(excess.clip(0), axis=0) + excess.max(0).clip(max=0)
    np.testing.assert_allclose(band.distance, np.abs(true).clip(max=3), atol=1e-5)
    np.testing.assert_allclose(band.signed[abs(true) < 2.99], true[abs(true) < 2.99], atol=1e-5)


def test_the_winding_number_of_an_arc_is_the_angle_that_it_spans():
    whole = mesh_of(cylinder)
    half = whole.with_faces(whole.vertices[whole.faces, 0].mean(1) > 0)
    winding, x, y = winding_numbers(Surface(half).band(GRID, WIDTH))[..., 10], X[..., 10], Y[..., 10]
    true = np.angle((0.4j - x - 1j * y) * np.conj(-0.4j - x - 1j * y)) / (2 * np.pi)
    true = np.where(np.hypot(x, y) < 0.4, true % 1, true)
    assert np.abs(winding - true)[abs(np.hypot(x, y) - 0.4) > 0.15].max() < 0.03


def test_the_laplacian_is_scipys():
    values, result = np.random.default_rng(0).normal(size=(2, 4, 5, 6)).astype(np.float32)
    _laplacian(values, result)
    np.testing.assert_allclose(result, ndimage.laplace(values, mode="nearest"), atol=1e-5)


def test_cleaning_takes_crumbs_voids_and_pinholes_and_leaves_holes_and_grooves():
    wanted = np.zeros((30, 30, 12), bool)
    wanted[2:22, 2:28, :8] = True
    wanted[5:11, 5:11] = wanted[2:22, 24, 5:] = False
    given = wanted.copy()
    given[26:28, 5:7, :2] = True
    given[13:19, 5:11, 2:5] = given[13:19, 14:20, :4] = given[2:22, 12, 3] = False
    inside = cleaned(np.where(given, np.float32(-1), np.float32(1))) < 0
    assert euler_number(inside, 3) == 0
    np.testing.assert_array_equal(inside[3:21], wanted[3:21])
    assert not inside[22:].any()


@pytest.mark.parametrize("seed", range(4))
def test_the_isosurface_of_any_field_is_valid_and_has_its_topology(seed):
    random = np.random.default_rng(seed)
    values = cleaned((random.normal(size=(10, 10, 10)) ** (1 + 4 * (seed % 2))).round(seed).astype(np.float32))
    mesh = isosurface(values)
    assert_valid(mesh)
    assert printed(mesh).euler_number == 2 * euler_number(values < 0, 3) and not fragile_faces(mesh).any()


def test_what_rounding_could_join_is_fragile_though_not_yet_faulty():
    assert not fragile_faces(two_boxes(1e-3)).any()
    assert fragile_faces(two_boxes(1e-7)).any() and not faulty_faces(two_boxes(1e-7)).any()
    assert faulty_faces(two_boxes(-0.1)).any() and crossings(printed(two_boxes(-0.1)))
    assert fragile_faces(Mesh(two_boxes(1).vertices, two_boxes(1).faces[:, ::-1])).all()


@pytest.mark.parametrize("failures", [1, 99])
def test_a_simplification_that_fails_the_check_is_never_returned(monkeypatch, failures):
    values = (np.linalg.norm(np.indices((12, 12, 12)).T - (5.5, 5.5, 2), axis=-1).T - 4).astype(np.float32)
    dense, decimate, tries = isosurface(values), simplification.decimate, []

    def spoiled(*arguments, **keywords):
        tries.append(decimate(*arguments, **keywords))
        return Mesh(tries[-1].vertices, tries[-1].faces[:, ::-1]) if len(tries) <= failures else tries[-1]

    monkeypatch.setattr(simplification, "decimate", spoiled)
    mesh = simplification.simplified(dense, 150, dense, values)
    assert_valid(mesh)
    assert len(tries) > 1 and (mesh is dense) == (failures > 1)


def test_a_vertex_that_pierces_the_far_side_is_smoothed_back():
    ball = trimesh.creation.icosphere(2).apply_translation([0, 0, 2])
    vertices = np.array(ball.vertices)
    vertices[0] += 2.3 * (np.array([0.1, 0, 2]) - vertices[0])
    assert crossings(trimesh.Trimesh(vertices, ball.faces))
    assert_valid(simplification._untangled(Mesh(vertices, ball.faces))[0])


def test_a_stool_with_a_short_leg_stands_on_the_other_three():
    feet = [(1, 1, 0), (-1, 1, 0), (1, -1, 0), (-1.1, -1.1, 0.6)]
    points = np.array([*feet, *((x, y, 2) for x, y, _ in feet)], float)
    np.testing.assert_allclose(upright(Mesh(points, [[0, 1, 2]]), UP), UP, atol=1e-9)
