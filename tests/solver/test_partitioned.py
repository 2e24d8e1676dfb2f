import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
from scipy import sparse

from lfopt.errors import InputError
from lfopt.solver import (
    BlockRows,
    BorderedMatrix,
    ConjugateGradient,
    NormalEquations,
    Options,
    SchurComplement,
    SparseDirect,
    block_equations,
    minimize,
    uncertainty,
)

KEPT, BLOCKS = 9, 12


class Waves:
    """Residuals sin(A·x) − b, with repeated and dropped kept columns, in one of four forms of JᵀJ."""

    def __init__(self, form, size=3, fewest=0):
        random = np.random.default_rng(size)
        self.form, self.size = form, size
        self.starts = np.cumsum([0, fewest, *random.integers(3, 7, BLOCKS - 1)])
        count = self.starts[-1]
        self.columns = random.integers(-1, KEPT, (count, 4))
        self.kept, self.eliminated = random.normal(size=(count, 2, 4)), random.normal(size=(count, 2, size))
        self.targets = random.uniform(-0.9, 0.9, (count, 2))
        self.matrix = np.zeros((count, 2, KEPT + BLOCKS * size))
        for n, block in enumerate(np.repeat(np.arange(BLOCKS), np.diff(self.starts))):
            self.matrix[n, :, KEPT + block * size :][:, :size] = self.eliminated[n]
            for j in np.flatnonzero(self.columns[n] >= 0):
                self.matrix[n, :, self.columns[n, j]] += self.kept[n, :, j]
        self.start = np.full(self.matrix.shape[2], 0.1)

    def cost(self, x):
        return 0.5 * np.sum((np.sin(self.matrix @ x) - self.targets) ** 2)

    def batches(self, residual, slope):
        for first, last in pairwise([0, 5, 6, BLOCKS]):
            n = slice(self.starts[first], self.starts[last])
            starts = self.starts[first : last + 1] - self.starts[first]
            yield BlockRows(residual[n], (slope * self.kept)[n], self.columns[n], (slope * self.eliminated)[n], starts)

    def linearize(self, x):
        residual, slope = np.sin(self.matrix @ x) - self.targets, np.cos(self.matrix @ x)[..., None]
        if self.form in ("stored", "streamed"):
            return block_equations(lambda: self.batches(residual, slope), KEPT, store_coupling=self.form == "stored")
        J = (slope * self.matrix).reshape(-1, len(x))
        H = J.T @ J
        if self.form != "dense":
            coupling = H[KEPT:, :KEPT] if self.form == "bordered" else sparse.csr_array(H[KEPT:, :KEPT])
            H = BorderedMatrix(H[:KEPT, :KEPT], coupling, sparse.csr_array(H[KEPT:, KEPT:]))
        return NormalEquations(H, J.T @ residual.ravel())


FORMS = ["stored", "streamed", "bordered", "sparsely bordered"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("size", [1, 2, 3, 5])
@pytest.mark.parametrize("solver", [SchurComplement(), SparseDirect(), ConjugateGradient(1e-13)])
def test_the_step_equals_the_dense_step(form, size, solver):
    x = Waves(form, size).start
    dense, parts = Waves("dense", size).linearize(x), Waves(form, size).linearize(x)
    damping = np.linspace(0.01, 2, len(x))
    expected = np.linalg.solve(dense.hessian + np.diag(damping), -dense.gradient)
    np.testing.assert_allclose(solver.solve(parts, damping), expected, atol=1e-10)
    np.testing.assert_allclose(parts.diagonal(), np.diag(dense.hessian))
    np.testing.assert_allclose(parts.absolute_product(damping), np.abs(dense.hessian) @ damping)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", ["mlm", "nmlm1", "nmlm2"])
@pytest.mark.parametrize("scaling", ["levenberg", "marquardt"])
def test_a_whole_run_equals_the_dense_run(form, method, scaling):
    options = Options(method, iterations=8, scaling=scaling, min_damping=1e-3)
    dense, parts = (minimize(problem, problem.start, options) for problem in (Waves("dense"), Waves(form)))
    np.testing.assert_allclose(parts.x, dense.x, atol=1e-8)
    assert parts.rejected == dense.rejected


@pytest.mark.parametrize("form", FORMS)
def test_the_kept_covariance_is_a_corner_of_the_inverse(form):
    problem = Waves(form, fewest=3)
    inverse = np.linalg.inv(Waves("dense", fewest=3).linearize(problem.start).hessian)
    found = uncertainty(problem.linearize(problem.start), 1.0, problem.targets.size, known_noise=True)
    np.testing.assert_allclose(found.covariance, inverse[:KEPT, :KEPT], atol=1e-12)
    assert found.degrees_of_freedom == problem.targets.size - len(problem.start)


@pytest.mark.parametrize("form", FORMS)
def test_a_singular_block_raises(form):
    problem = Waves(form)
    with pytest.raises(np.linalg.LinAlgError):
        SchurComplement().solve(problem.linearize(problem.start), np.zeros_like(problem.start))


def test_not_storing_the_coupling_saves_its_memory():
    ones = np.ones((1000, 2, 40))
    rows = BlockRows(ones[..., 0], ones, np.tile(np.arange(40), (1000, 1)), ones[..., :3], np.arange(1001))

    def peak(store):
        tracemalloc.start()
        SchurComplement().solve(block_equations(lambda: [rows] * 30, 40, store_coupling=store), np.ones(90_040))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(True) > 3 * peak(False)


@pytest.mark.parametrize("bad", [{"columns": [[2]]}, {"starts": [0, 2]}, {"residual": np.ones((1, 3))}])
def test_rows_that_would_leave_the_arrays_are_refused(bad):
    rows = BlockRows(np.ones((1, 2)), np.ones((1, 2, 1)), [[0]], np.ones((1, 2, 1)), [0, 1])._replace(**bad)
    with pytest.raises(InputError, match="BlockRows"):
        block_equations(lambda: [rows], 2)
