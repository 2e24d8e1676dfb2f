"""The cost of bends and its normal equations, against finite differences and dense sums."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import block_diag

from lfopt.meshing.assembly import Assembly, pattern_of, unit_moves
from lfopt.meshing.bending import Bends
from lfopt.meshing.fairing import faired
from lfopt.meshing.health import mesh_health
from lfopt.proxy.problem import MeshProblem
from lfopt.proxy.terms.bending import Bending
from lfopt.proxy.unknowns import Unknowns
from lfopt.solver import NormalEquations
from tests.meshing.shapes import box, plain_metric, shaken, sheet, sphere

SYMMETRIC = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])


def random_metric(rng, count):
    roots = rng.normal(size=(count, 3, 3))
    return roots @ roots.swapaxes(1, 2) + np.eye(3)


def bending_of(mesh, metric, stiffness):
    unknowns = Unknowns(mesh, unit_moves(metric))
    return MeshProblem(unknowns, [Bending(Bends(mesh, unknowns.pattern.hinges, metric, stiffness))])


def test_unit_moves_are_orthonormal_under_their_metric():
    metric = random_metric(np.random.default_rng(0), 5)
    moves = unit_moves(metric)
    np.testing.assert_allclose(moves @ metric @ moves.swapaxes(1, 2), np.tile(np.eye(3), (5, 1, 1)), atol=1e-12)


@pytest.mark.parametrize("spread", [0.002, 0.05, 0.3], ids=["rounded", "creased", "folding"])
def test_the_gradient_is_that_of_the_cost(spread):
    rng, mesh = np.random.default_rng(0), shaken(sheet(5), spread)
    bending, x = bending_of(mesh, random_metric(rng, 25), rng.uniform(1, 3, 25)), rng.normal(0, spread, 75)
    numeric = [(bending.cost(x + step) - bending.cost(x - step)) / 2e-6 for step in 1e-6 * np.eye(75)]
    np.testing.assert_allclose(bending.linearize(x).gradient, numeric, atol=1e-6 * np.abs(numeric).max())


def test_a_slanted_plane_costs_nothing_and_has_the_hessian_of_the_cost():
    rng, mesh = np.random.default_rng(0), sheet(5, lambda x, y: 2 * x - 0.7 * y, jitter=0.3)
    bending = bending_of(mesh, plain_metric(mesh), np.ones(25))
    assert bending.cost(np.zeros(75)) == pytest.approx(0, abs=1e-12)
    assert bending.cost(np.tile([4e6, -3e6, 1e6], 25)) == pytest.approx(0, abs=1e-9)
    hessian = bending.linearize(np.zeros(75)).hessian
    for step in rng.normal(0, 1e-5, (5, 75)):
        assert bending.cost(step) == pytest.approx(step @ hessian @ step / 2, rel=1e-3)


@pytest.mark.parametrize("single_precision", [False, True])
@pytest.mark.parametrize("moves", [1, 3])
def test_terms_of_every_kind_are_summed_as_in_a_dense_matrix(moves, single_precision):
    rng, mesh = np.random.default_rng(0), shaken(sphere(0), 0.1)
    moments, own, bases = rng.normal(size=(20, 9)), rng.normal(size=(12, 9)), rng.normal(size=(12, moves, 3))
    gradient, hessian = own[:, :3].flatten(), block_diag(*own[:, 3 + SYMMETRIC])
    for face, normal, terms in zip(mesh.faces, mesh.area_normals(), moments, strict=True):
        lifts = np.kron(np.eye(12)[face], normal)
        gradient += terms[:3] @ lifts
        hessian += lifts.T @ terms[3 + SYMMETRIC] @ lifts
    other, change = rng.normal(size=12 * moves), block_diag(*bases)
    assembly = Assembly(mesh, pattern_of(mesh), bases)
    for share in (0.25, 0.75):
        assembly.add_to_faces(share * moments)
        assembly.add_to_vertices(share * own)
        assembly.add_equations(NormalEquations(sparse.csr_array(share * np.outer(other, other)), share * other))
    equations = assembly.equations(single_precision)
    np.testing.assert_allclose(equations.gradient, change @ gradient + other, atol=1e-10)
    expected = change @ hessian @ change.T + np.outer(other, other)
    np.testing.assert_allclose(equations.hessian.toarray(), expected, atol=1e-4 if single_precision else 1e-10)


def test_fairing_flattens_the_sides_of_a_noisy_box_and_leaves_its_creases():
    def off_the_box(mesh):
        return np.abs((np.abs(mesh.vertices) - [0.5, 1, 1.5]).max(1))

    noisy, on_a_crease = shaken(box(4), 0.005), np.isclose(np.abs(box(4).vertices), [0.5, 1, 1.5]).sum(1) > 1
    fair = faired(noisy, plain_metric(noisy), np.full(len(noisy.vertices), 0.01), 0.3)
    assert off_the_box(fair)[~on_a_crease].mean() < 0.5 * off_the_box(noisy)[~on_a_crease].mean()
    assert off_the_box(fair)[on_a_crease].mean() < 0.01
    assert mesh_health(fair) == mesh_health(box(4))
