"""The cost of bends and its normal equations, against finite differences and dense sums."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from lfopt.meshing.bending import Bending, unit_moves
from lfopt.meshing.fairing import faired
from lfopt.meshing.health import mesh_health
from tests.meshing.shapes import box, plain_metric, shaken, sheet, sphere

NO_MOMENTS = np.zeros((0, 9))
SYMMETRIC = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])


def random_metric(rng, count):
    roots = rng.normal(size=(count, 3, 3))
    return roots @ roots.swapaxes(1, 2) + np.eye(3)


def bending_of(mesh, stiffness=1.0):
    return Bending(mesh, plain_metric(mesh), np.full(len(mesh.vertices), stiffness))


def test_unit_moves_are_orthonormal_under_their_metric():
    metric = random_metric(np.random.default_rng(0), 5)
    moves = unit_moves(metric)
    np.testing.assert_allclose(moves @ metric @ moves.swapaxes(1, 2), np.tile(np.eye(3), (5, 1, 1)), atol=1e-12)


@pytest.mark.parametrize("spread", [0.002, 0.05, 0.3], ids=["rounded", "creased", "folding"])
def test_the_gradient_is_that_of_the_cost(spread):
    rng, mesh = np.random.default_rng(0), shaken(sheet(5), spread)
    metric, vertices = random_metric(rng, 25), shaken(mesh, spread / 2, seed=1).vertices
    bending, bases = Bending(mesh, metric, rng.uniform(1, 3, 25)), unit_moves(metric)
    steps = 1e-6 * block_diag(*bases).reshape(75, 25, 3)
    numeric = [(bending.cost(vertices + step) - bending.cost(vertices - step)) / 2e-6 for step in steps]
    equations = bending.equations(vertices, NO_MOMENTS, np.zeros((25, 9)), bases)
    np.testing.assert_allclose(equations.gradient, numeric, atol=1e-6 * np.abs(numeric).max())


def test_a_slanted_plane_costs_nothing_and_has_the_hessian_of_the_cost():
    rng, mesh = np.random.default_rng(0), sheet(5, lambda x, y: 2 * x - 0.7 * y, jitter=0.3)
    bending = bending_of(mesh)
    assert bending.cost(mesh.vertices) == pytest.approx(0, abs=1e-12)
    assert bending.cost(mesh.vertices + np.array([4e6, -3e6, 1e6])) == pytest.approx(0, abs=1e-9)
    hessian = bending.equations(mesh.vertices, NO_MOMENTS, np.zeros((25, 9)), plain_metric(mesh)).hessian
    for step in rng.normal(0, 1e-5, (5, 75)):
        assert bending.cost(mesh.vertices + step.reshape(-1, 3)) == pytest.approx(step @ hessian @ step / 2, rel=1e-3)


def test_the_terms_of_faces_and_vertices_are_summed_as_in_a_dense_matrix():
    rng, mesh = np.random.default_rng(0), shaken(sphere(0), 0.1)
    moments, own, bases = rng.normal(size=(20, 9)), rng.normal(size=(12, 9)), rng.normal(size=(12, 3, 3))
    gradient, hessian = own[:, :3].flatten(), block_diag(*own[:, 3 + SYMMETRIC])
    for face, normal, terms in zip(mesh.faces, mesh.area_normals(), moments, strict=True):
        lifts = np.kron(np.eye(12)[face], normal)
        gradient += terms[:3] @ lifts
        hessian += lifts.T @ terms[3 + SYMMETRIC] @ lifts
    equations, change = bending_of(mesh, 0.0).equations(mesh.vertices, moments, own, bases), block_diag(*bases)
    np.testing.assert_allclose(equations.gradient, change @ gradient, atol=1e-10)
    np.testing.assert_allclose(equations.hessian.toarray(), change @ hessian @ change.T, atol=1e-4)


def test_fairing_flattens_the_sides_of_a_noisy_box_and_leaves_its_creases():
    def off_the_box(mesh):
        return np.abs((np.abs(mesh.vertices) - [0.5, 1, 1.5]).max(1))

    noisy, on_a_crease = shaken(box(4), 0.005), np.isclose(np.abs(box(4).vertices), [0.5, 1, 1.5]).sum(1) > 1
    fair = faired(noisy, plain_metric(noisy), np.full(len(noisy.vertices), 0.01), 0.3)
    assert off_the_box(fair)[~on_a_crease].mean() < 0.5 * off_the_box(noisy)[~on_a_crease].mean()
    assert off_the_box(fair)[on_a_crease].mean() < 0.01
    assert mesh_health(fair) == mesh_health(box(4))
