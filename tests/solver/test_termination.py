"""A run says that it converged when it is at a minimum, and only then."""

import numpy as np
import pytest

from lfopt.solver import NormalEquations, Options, Termination, least_squares, minimize
from tests.solver.problems import Smooth

TIMES = np.linspace(0, 4, 30)
MEASURED = 2 * np.exp(-TIMES) + np.random.default_rng(0).normal(0, 0.01, 30)
EVERY_RULE = [None, Options(), Options("mlm"), Options.converging(method="nmlm1", cost_tolerance=1e-6)]


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES) - MEASURED


def decay_jacobian(x):
    return np.exp(-x[1] * TIMES)[:, None] * np.column_stack([np.ones(30), -x[0] * TIMES])


def ending(solution):
    return solution.termination, solution.converged


@pytest.mark.parametrize("options", EVERY_RULE)
def test_a_jacobian_of_the_wrong_sign_stalls(options):
    estimate = least_squares(decay, [1, 2], lambda x: -decay_jacobian(x), options=options)
    assert ending(estimate) == (Termination.STALLED, False)
    assert estimate.x.tolist() == [1, 2]


@pytest.mark.parametrize("spoil", [lambda J: J * [1, -1], lambda J: J[:, ::-1], lambda J: 1e6 * J])
def test_a_partly_wrong_jacobian_stalls(spoil):
    estimate = least_squares(decay, [1, 2], lambda x: spoil(decay_jacobian(x)))
    assert estimate.cost > 2 * least_squares(decay, [1, 2]).cost
    assert ending(estimate) == (Termination.STALLED, False)


@pytest.mark.parametrize(("unit", "origin"), [(1e-12, 0), (1e12, 0), (1, 1e9)])
def test_neither_units_nor_a_far_origin_hide_a_stall(unit, origin):
    estimate = least_squares(lambda x: unit * (x - origin - 1), [origin], lambda x: [[-unit]])
    assert ending(estimate) == (Termination.STALLED, False)


@pytest.mark.parametrize("start", [1.0, 0.3])
@pytest.mark.parametrize("beyond", [np.nan, np.inf])
@pytest.mark.parametrize("options", EVERY_RULE)
def test_the_edge_of_the_domain_is_no_minimum(start, beyond, options):
    estimate = least_squares(lambda x: np.where(x <= 1, x - 3, beyond), [start], options=options)
    assert estimate.x == pytest.approx([1], abs=1e-4)
    assert ending(estimate) == (Termination.DOMAIN_BOUNDARY, False)


def test_a_wrong_jacobian_is_not_blamed_on_a_distant_edge():
    estimate = least_squares(lambda x: np.where(x > 0, x - 9, np.nan), [1.0], lambda x: [[-1.0]])
    assert estimate.termination is Termination.STALLED


@pytest.mark.parametrize("damping", [1e10, 1e15])
def test_steps_that_are_small_from_damping_are_no_convergence(damping):
    options = Options.converging(initial_damping=damping, cost_tolerance=1e-6)
    assert ending(least_squares(decay, [1, 2], options=options)) == (Termination.STALLED, False)


def test_differences_lost_in_rounding_are_no_convergence():
    assert ending(least_squares(lambda x: np.round(x, 2) - 3, [1.0])) == (Termination.ZERO_JACOBIAN, False)


def test_a_linear_solver_that_always_fails_is_named():
    class Broken:
        def solve(self, equations, damping):
            raise np.linalg.LinAlgError

    assert ending(least_squares(decay, [1, 2], linear_solver=Broken())) == (Termination.LINEAR_SOLVER_FAILED, False)


def test_runs_that_are_cut_short():
    problem = Smooth(decay)
    assert ending(minimize(problem, [1, 2], Options(iterations=2))) == (Termination.ITERATION_LIMIT, False)
    problem.linearize = lambda x: NormalEquations(np.eye(2), np.full(2, np.nan))
    assert ending(minimize(problem, [1, 2])) == (Termination.NONFINITE_DERIVATIVES, False)


@pytest.mark.parametrize(
    ("cost_tolerance", "step_tolerance", "expected"),
    [(1e-3, 0, Termination.COST_TOLERANCE), (0, 1e-3, Termination.STEP_TOLERANCE), (0, 0, Termination.PRECISION_LIMIT)],
)
def test_each_way_to_converge(cost_tolerance, step_tolerance, expected):
    options = Options.converging(cost_tolerance=cost_tolerance, step_tolerance=step_tolerance)
    assert ending(least_squares(decay, [1, 2], options=options)) == (expected, True)


def test_an_exact_fit_converges_even_where_the_jacobian_is_zero():
    assert ending(least_squares(lambda x: x**2, [0.0])) == (Termination.ZERO_GRADIENT, True)


def test_single_precision_residuals_converge():
    assert least_squares(lambda x: decay(x.astype(np.float32)).astype(np.float32), [1, 2], decay_jacobian).converged
