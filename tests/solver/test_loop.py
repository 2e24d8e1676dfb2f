import io
import subprocess
import sys

import numpy as np
import pytest

from lfopt.errors import InputError
from lfopt.solver import DenseCholesky, NormalEquations, Options, State, minimize, rules
from tests.solver.problems import MGH, Smooth

METHODS = ["mlm", "nmlm1", "nmlm2"]
ROSENBROCK, ROSENBROCK_START = Smooth(MGH["rosenbrock"][0]), [-1.2, 1.0]


def as_published(problem, x, method, memory, steps):
    """Algorithms 3.1 to 3.3 line by line, with the predicted reduction taken from the models of equations 21 and 26."""
    damping, costs, path = 1.0, [problem.cost(x)], []
    while len(path) < steps:
        J, R = problem.jacobian(x), problem.residual(x)
        matrix = J.T @ J + damping * np.eye(len(x))
        d = np.linalg.solve(matrix, -J.T @ R)
        predicted = -(d @ J.T @ R + 0.5 * d @ (matrix if method == "nmlm2" else J.T @ J) @ d)
        reference, threshold = costs[-1], 0.55
        if method != "mlm" and memory > 0:
            reference = max(costs[-memory - 1 :])
            relaxed = 1e-3 * np.sum((J.T @ R) ** 2) * (d @ d) / predicted
            threshold = min(0.55, relaxed * (np.linalg.norm(matrix, np.inf) if method == "nmlm2" else 1))
        if (reference - problem.cost(x + d)) / predicted < threshold:
            damping *= 2
            continue
        x, damping = x + d, max(damping / 2, 1.0) if method == "nmlm2" else damping / 2
        costs.append(problem.cost(x))
        path.append([*x, damping])
    return np.array(path)


class Bowl:
    """A linear problem, whose model is exact. No step may move a parameter by more than 0.01."""

    matrix, goal = np.array([[3.0, 1], [1, 2], [0, 1]]), np.array([5.0, -4, 2])

    def cost(self, x):
        return np.sum((self.matrix @ x - self.goal) ** 2) / 2

    def linearize(self, x):
        return NormalEquations(self.matrix.T @ self.matrix, self.matrix.T @ (self.matrix @ x - self.goal))

    def limit_step(self, x, step):
        return step.clip(-0.01, 0.01)


@pytest.mark.parametrize("method", METHODS)
def test_a_limited_step_is_predicted_as_it_is_taken(method):
    """Against the prediction for the whole step, each would gain far too little."""
    solution = minimize(Bowl(), [0, 0], Options(method, memory=0, iterations=5, acceptance=0.999))
    assert solution.rejected == 0
    np.testing.assert_allclose(solution.x, [0.05, -0.05])
    assert minimize(Bowl(), [0, 0], Options("mlm", iterations=1, acceptance=1.001)).iterations == 0


def test_derivatives_are_announced_before_every_step_but_the_last():
    class Announced(Bowl):
        def cost_with_derivatives(self, x):
            announced.append(x)
            return self.cost(x)

    announced = []
    states, _ = states_of(Announced(), [0, 0], Options(iterations=3))
    np.testing.assert_array_equal(announced, [state.x for state in states[:-1]])


def states_of(problem, start, options, **keywords):
    states = []
    return states, minimize(problem, start, options, callback=states.append, **keywords)


@pytest.mark.parametrize("name", ["rosenbrock", "freudenstein-roth", "helical-valley", "wood", "jennrich-sampson"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("memory", [0, 1, 4, 8])
def test_takes_the_published_steps(name, method, memory):
    function, start, _ = MGH[name]
    states, _ = states_of(Smooth(function), start, Options(method, memory, iterations=8))
    expected = as_published(Smooth(function), np.array(start, float), method, memory, 8)
    np.testing.assert_allclose([[*state.x, state.damping] for state in states[1:]], expected, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize(
    ("method", "memory", "window", "highest_cost"),
    [
        # JᵀJ = 3, g = 4 and λ = 1 give d = −1, and predicted reductions of 2.5 (equation 22) and 2 (equation 25).
        ("mlm", 4, [10], 10 - 0.55 * 2.5),
        ("nmlm1", 0, [10], 10 - 0.55 * 2.5),
        ("nmlm2", 0, [10], 10 - 0.55 * 2),
        ("nmlm1", 4, [12, 10], 12 - 1e-3 * 16),
        ("nmlm2", 4, [12, 10], 12 - 1e-3 * 16 * 4),
    ],
)
def test_thresholds_worked_by_hand(method, memory, window, highest_cost):
    equations = NormalEquations(np.array([[3.0]]), np.array([4.0]))
    for margin in (-1e-9, 1e-9):
        trial = rules.Trial(equations, np.ones(1), 1.0, np.array([-1.0]), highest_cost + margin)
        assert rules.accepts(trial, window, Options(method, memory)) == (margin < 0)


@pytest.mark.parametrize("name", MGH)
@pytest.mark.parametrize("method", METHODS)
def test_reaches_the_published_minima(name, method):
    function, start, least = MGH[name]
    options = Options.converging(method=method, scaling="levenberg", initial_damping=1.0, iterations=1000)
    assert 2 * minimize(Smooth(function), start, options).cost <= least * (1 + 1e-5) + 1e-15


def test_returns_the_best_iterate_and_not_the_last():
    _, whole = states_of(ROSENBROCK, ROSENBROCK_START, Options("nmlm1"))
    costs = [record.cost for record in whole.history]
    uphill = int(np.argmax(np.diff(costs) > 0)) + 1
    solution = minimize(ROSENBROCK, ROSENBROCK_START, Options("nmlm1", iterations=uphill))
    assert solution.cost == ROSENBROCK.cost(solution.x) == min(costs[:uphill]) < solution.history[-1].cost


@pytest.mark.parametrize("method", METHODS)
def test_resuming_from_any_saved_state_repeats_the_run(method):
    options = Options(method, iterations=20, cost_tolerance=1e-3)
    states, whole = states_of(ROSENBROCK, ROSENBROCK_START, options)
    for state in states:
        file = io.BytesIO()
        np.savez(file, **state.to_arrays())
        file.seek(0)
        resumed = minimize(ROSENBROCK, ROSENBROCK_START, options, resume=State.from_arrays(np.load(file)))
        assert (resumed.x.tobytes(), resumed.stop, resumed.rejected) == (whole.x.tobytes(), whole.stop, whole.rejected)
        assert [(r.cost, r.damping) for r in resumed.history] == [(r.cost, r.damping) for r in whole.history]


def test_no_iterations_return_the_start():
    states, solution = states_of(ROSENBROCK, ROSENBROCK_START, Options(iterations=0))
    assert len(states) == 1
    assert solution.x.tolist() == ROSENBROCK_START
    assert solution.cost == solution.initial_cost == pytest.approx(12.1)


@pytest.mark.parametrize("method", METHODS)
def test_a_cost_that_is_not_finite_rejects_the_step(method):
    solution = minimize(Smooth(np.log), [20.0], Options.converging(method=method))
    assert solution.rejected > 0
    assert solution.x == pytest.approx([1])


def test_a_failed_factorisation_rejects_the_step():
    class Fussy:
        def solve(self, equations, damping):
            if damping[0] < 8:
                raise np.linalg.LinAlgError
            return DenseCholesky().solve(equations, damping)

    solution = minimize(Smooth(lambda x: x), [9.0], Options("mlm", iterations=1), linear_solver=Fussy())
    assert (solution.rejected, solution.x[0]) == (3, pytest.approx(8))


def test_says_why_it_stopped():
    stuck = Smooth(lambda x: x)
    stuck.cost = lambda x: 1.0
    solution = minimize(stuck, [1.0])
    assert ("damping passed 1e+14" in solution.stop, solution.rejected) == (True, 47)
    assert "gradient is zero" in minimize(ROSENBROCK, [1, 1]).stop
    stuck.linearize = lambda x: NormalEquations(np.eye(1), np.array([np.nan]))
    assert "not finite" in minimize(stuck, [1.0]).stop
    assert not minimize(ROSENBROCK, ROSENBROCK_START, Options(iterations=2)).converged


@pytest.mark.parametrize("method", METHODS)
def test_marquardts_scaling_ignores_units(method):
    units, options = np.array([2.0**20, 2.0**-20]), Options(method, iterations=12, scaling="marquardt")
    plain = minimize(ROSENBROCK, ROSENBROCK_START, options)
    scaled = minimize(Smooth(lambda x: ROSENBROCK.function(x / units)), ROSENBROCK_START * units, options)
    np.testing.assert_allclose(scaled.x / units, plain.x, rtol=1e-9)


def test_a_retraction_keeps_the_iterate_on_its_manifold():
    class OnCircle:
        def cost(self, x):
            return 0.5 * np.sum((x - [3, 4]) ** 2)

        def linearize(self, x):
            return NormalEquations(np.eye(1), np.array([(x - [3, 4]) @ [-x[1], x[0]]]))

        def retract(self, x, step):
            return np.cos(step) * x + np.sin(step) * [-x[1], x[0]]

    assert minimize(OnCircle(), [1, 0], Options.converging()).x == pytest.approx([0.6, 0.8])


@pytest.mark.parametrize(
    "bad", [{"method": "gn"}, {"memory": -1}, {"iterations": 1.5}, {"damping_factor": 1}, {"initial_damping": np.nan}]
)
def test_bad_options_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        Options(**bad)


@pytest.mark.parametrize("start", [[], [[1.0]], [np.nan], [-1.0]])
def test_a_bad_start_is_refused(start):
    with pytest.raises(InputError, match="starting point"):
        minimize(Smooth(np.log), start)


def test_importing_loads_neither_scipy_nor_numba():
    code = "import sys, lfopt.solver; sys.exit('scipy' in sys.modules or 'numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
