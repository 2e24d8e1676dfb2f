import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import cg

from lfopt.solver import ConjugateGradient, DenseCholesky, NormalEquations, SparseDirect

SOLVERS = [DenseCholesky(), SparseDirect(), ConjugateGradient(1e-13, 1000)]


def banded_equations(size):
    random = np.random.default_rng(0)
    jacobian = sparse.diags_array([random.normal(size=size - k) for k in (0, 1, 7)], offsets=(0, 1, 7))
    return NormalEquations((jacobian.T @ jacobian).tocsr(), random.normal(size=size))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array, sparse.csr_array.toarray])
def test_solves_every_form_and_leaves_it_unchanged(solver, form):
    equations, damping = banded_equations(50), np.linspace(0.1, 1, 50)
    expected = np.linalg.solve(equations.hessian.toarray() + np.diag(damping), -equations.gradient)
    equations = NormalEquations(form(equations.hessian), equations.gradient)
    for _ in range(2):
        np.testing.assert_allclose(solver.solve(equations, damping), expected, atol=1e-10)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_singular_matrix_raises(solver):
    with pytest.raises(np.linalg.LinAlgError):
        solver.solve(NormalEquations(sparse.csr_array(np.ones((2, 2))), np.array([1.0, -1.0])), np.zeros(2))


def test_conjugate_gradients_give_the_same_bits_on_any_number_of_threads(monkeypatch):
    equations, steps = banded_equations(40_000), set()
    for threads in "123":
        monkeypatch.setenv("LFOPT_THREADS", threads)
        steps.add(ConjugateGradient(0, 20).solve(equations, np.full(40_000, 0.1)).tobytes())
    assert len(steps) == 1


@pytest.mark.parametrize("iterations", [1, 2, 7])
def test_the_iterates_are_those_of_scipys_conjugate_gradients(iterations):
    equations = banded_equations(200)
    matrix = equations.hessian + sparse.eye_array(200)
    jacobi = sparse.diags_array(1 / matrix.diagonal())
    expected = cg(matrix, -equations.gradient, rtol=0, maxiter=iterations, M=jacobi)[0]
    np.testing.assert_allclose(ConjugateGradient(0, iterations).solve(equations, np.ones(200)), expected, atol=1e-12)


def test_a_step_cut_short_still_has_the_predicted_reduction():
    equations = banded_equations(200)
    step = ConjugateGradient(0, 3).solve(equations, np.ones(200))
    assert step @ (equations.hessian @ step + step) == pytest.approx(-equations.gradient @ step)
