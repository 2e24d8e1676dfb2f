"""Conjugate gradients on 3 × 3 blocks, against a dense solve."""

import numpy as np
import pytest
from scipy import sparse

from lfopt.solver import NormalEquations, triples
from lfopt.solver.triples import TripleConjugateGradient


def random_equations(rng, count=40):
    jacobian = rng.normal(size=(6 * count, 3 * count)) * np.kron(rng.random((2 * count, count)) < 0.06, np.ones((3, 3)))
    jacobian *= np.geomspace(0.1, 100, 3 * count)
    hessian = sparse.bsr_array(jacobian.T @ jacobian + np.eye(3 * count), blocksize=(3, 3), dtype=np.float32)
    return NormalEquations(hessian, rng.normal(size=3 * count))


@pytest.mark.parametrize("largest_damping", [0, 50])
@pytest.mark.parametrize("guess", [None, np.full(120, 0.1)])
def test_the_step_is_that_of_a_dense_solve(largest_damping, guess):
    rng = np.random.default_rng(0)
    equations, damping = random_equations(rng), rng.uniform(0, largest_damping, 120)
    gradient = equations.gradient.copy()
    step = TripleConjugateGradient(1e-7, 500).solve(equations, damping, guess)
    np.testing.assert_allclose(
        step, np.linalg.solve(equations.hessian.toarray() + np.diag(damping), -gradient), atol=2e-5
    )
    np.testing.assert_array_equal(equations.gradient, gradient)


def test_every_further_iteration_lowers_the_model():
    equations = random_equations(np.random.default_rng(1))
    steps = [TripleConjugateGradient(0, count).solve(equations, np.zeros(120)) for count in range(6)]
    assert np.diff([step @ (equations.gradient + equations.hessian @ step / 2) for step in steps]).max() < 0


def test_threads_give_the_same_bits(monkeypatch):
    equations, solver = random_equations(np.random.default_rng(2)), TripleConjugateGradient(1e-3, 20)
    alone = solver.solve(equations, np.ones(120))
    monkeypatch.setattr(triples, "THREADED_ROWS", 0)
    monkeypatch.setenv("LFOPT_THREADS", "3")
    np.testing.assert_array_equal(solver.solve(equations, np.ones(120)), alone)


def test_wide_indices_give_the_same_step():
    equations, solver = random_equations(np.random.default_rng(4)), TripleConjugateGradient(1e-3, 20)
    narrow, matrix = solver.solve(equations, np.ones(120)), equations.hessian
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    np.testing.assert_array_equal(solver.solve(equations, np.ones(120)), narrow)


def test_no_gradient_gives_no_step():
    hessian = random_equations(np.random.default_rng(3)).hessian
    assert not TripleConjugateGradient(1e-3, 20).solve(NormalEquations(hessian, np.zeros(120)), np.ones(120)).any()


def test_an_indefinite_matrix_raises():
    hessian = sparse.bsr_array(np.kron([[1, 2], [2, 1]], np.eye(3)), blocksize=(3, 3), dtype=np.float32)
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        TripleConjugateGradient(1e-6, 20).solve(NormalEquations(hessian, np.repeat([1.0, -1.0], 3)), np.zeros(6))
