"""The Levenberg-Marquardt loop that MLM, NMLM1 and NMLM2 share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lfopt.errors import InputError
from lfopt.solver import rules
from lfopt.solver.linear import choose_solver
from lfopt.solver.options import Options
from lfopt.solver.problem import Array, LinearSolver, NormalEquations, Problem
from lfopt.solver.state import Record, Solution, State, Termination
from lfopt.solver.stationarity import is_at_boundary, is_stationary
from lfopt.timing import working_seconds


class _Stop(NamedTuple):
    termination: Termination
    reason: str


_NOT_FINITE = _Stop(
    Termination.NONFINITE_DERIVATIVES, "The derivatives are not finite at the last iterate; check the Jacobian."
)


class _Move(NamedTuple):
    x: Array
    trial: rules.Trial


def minimize(
    problem: Problem,
    x0: ArrayLike,
    options: Options | None = None,
    *,
    linear_solver: LinearSolver | None = None,
    callback: Callable[[State], None] | None = None,
    resume: State | None = None,
) -> Solution:
    """Minimises the problem's cost from `x0`, or carries on from `resume`, a state of such a run.

    `callback` sees the state at the start (also a resumed one) and after each accepted step.
    Without a `linear_solver`, one is chosen to suit the form and size of JᵀJ.
    """
    options = options or Options()
    began = working_seconds() - (resume.history[-1].seconds if resume else 0.0)
    state = resume or _start(problem, x0, options)
    rejected = state.rejected
    while True:
        equations = None
        if callback:
            callback(state)
        if stop := _stop_at(state, options):
            break
        equations = problem.linearize(state.x)
        if stop := _stop_on(equations):
            break
        move, failures = _search(problem, state, equations, linear_solver or choose_solver(equations), options)
        rejected += failures
        if isinstance(move, _Stop):
            stop = move
            break
        change = _relative_change(state.x, move.x, np.asarray(x0)) if options.step_tolerance else np.inf
        state = _advance(state, move, change, rejected, working_seconds() - began, options)
    if stop.termination.converged and state.best_cost != 0:
        if equations is None or state.cost != state.best_cost:
            equations = problem.linearize(state.best_x)
        stop = _verified(stop, problem, equations, state, np.asarray(x0), options)
    termination, reason = stop
    return Solution(
        state.best_x, state.best_cost, state.history, reason, termination.converged, rejected, termination=termination
    )


def _start(problem: Problem, x0: ArrayLike, options: Options) -> State:
    x = np.array(x0, dtype=np.float64)
    if x.ndim != 1 or x.size == 0 or not np.isfinite(x).all():
        raise InputError(f"The starting point (shape {x.shape}) must be a flat, non-empty array of finite numbers.")
    cost = _cost(problem, x, 0, options)
    if not np.isfinite(cost):
        raise InputError(f"The cost at the starting point is {cost}. Start where every residual is finite.")
    return State(x, (cost,), x, cost, (Record(0, cost, float(options.initial_damping), 0.0),))


def _cost(problem: Problem, x: Array, iteration: int, options: Options) -> float:
    """Of what would be that iterate. Unless it is the last, its derivatives are likely to be wanted too."""
    is_last = iteration >= options.iterations
    return float((problem.cost if is_last else getattr(problem, "cost_with_derivatives", problem.cost))(x))


def _search(
    problem: Problem, state: State, equations: NormalEquations, solver: LinearSolver, options: Options
) -> tuple[_Move | _Stop, int]:
    """Raises λ until a step is accepted. Returns that step or why there is none, and the number of rejected ones."""
    retract, limit_step = getattr(problem, "retract", np.add), getattr(problem, "limit_step", lambda x, step: step)
    scale = rules.damping_scale(equations, options)
    damping, failures, solved = state.damping, 0, False
    while damping <= options.max_damping:
        step = _solve(solver, equations, damping * scale)
        if step is not None:
            taken = limit_step(state.x, step)
            x, solved = retract(state.x, taken), True
            cost = _cost(problem, x, state.iteration + 1, options)
            trial = rules.Trial(equations, scale, damping, taken, cost, limited=taken is not step)
            if rules.accepts(trial, state.window, options):
                return _Move(x, trial), failures
        damping = rules.damping_after(False, damping, options)
        failures += 1
    limit = f"the damping passed {options.max_damping:g}"
    if failures and not solved:
        return _Stop(Termination.LINEAR_SOLVER_FAILED, f"The linear solver found no step before {limit}."), failures
    return _Stop(Termination.PRECISION_LIMIT, f"No step lowers the cost any more: {limit}."), failures


def _solve(solver: LinearSolver, equations: NormalEquations, damping: Array) -> Array | None:
    try:
        step = solver.solve(equations, damping)
    except np.linalg.LinAlgError:
        return None
    return step if np.isfinite(step).all() else None


def _advance(state: State, move: _Move, change: float, rejected: int, seconds: float, options: Options) -> State:
    cost = move.trial.cost
    record = Record(state.iteration + 1, cost, rules.damping_after(True, move.trial.damping, options), seconds)
    return State(
        x=move.x,
        window=(*state.window, cost)[-rules.window_length(options) :],
        best_x=move.x if cost < state.best_cost else state.best_x,
        best_cost=min(cost, state.best_cost),
        history=(*state.history, record),
        change=change,
        rejected=rejected,
    )


def _relative_change(before: Array, after: Array, start: Array) -> float:
    """The largest change of a parameter, against its size now or at the start. A start at 0 counts as of size 1."""
    size = np.maximum(np.abs(after), np.where(start != 0, np.abs(start), 1.0))
    return float(np.max(np.abs(after - before) / size))


def _stop_at(state: State, options: Options) -> _Stop | None:
    if state.iteration > 0:
        before = state.history[-2].cost
        if options.cost_tolerance and abs(before - state.cost) <= options.cost_tolerance * before:
            reason = f"The last step changed the cost by less than {options.cost_tolerance:g} of it."
            return _Stop(Termination.COST_TOLERANCE, reason)
        if state.change <= options.step_tolerance:
            reason = f"The last step changed the parameters by less than {options.step_tolerance:g} of them."
            return _Stop(Termination.STEP_TOLERANCE, reason)
    if state.iteration >= options.iterations:
        return _Stop(Termination.ITERATION_LIMIT, f"The limit of {options.iterations} iterations was reached.")
    return None


def _stop_on(equations: NormalEquations) -> _Stop | None:
    if not _finite(equations):
        return _NOT_FINITE
    if not equations.gradient.any():
        return _Stop(Termination.ZERO_GRADIENT, "The gradient is zero.")
    return None


def _finite(equations: NormalEquations) -> bool:
    return bool(np.isfinite(equations.gradient).all() and np.isfinite(equations.diagonal()).all())


def _verified(
    stop: _Stop, problem: Problem, equations: NormalEquations, state: State, start: Array, options: Options
) -> _Stop:
    """`stop` if the `equations` at the best iterate bear out its claim of convergence, or else what really happened."""
    if not _finite(equations):
        return _NOT_FINITE
    if not equations.diagonal().any():
        return _Stop(Termination.ZERO_JACOBIAN, f"{stop.reason} No parameter changes the residuals here.")
    if is_stationary(equations, state, start, options):
        return stop
    if is_at_boundary(problem, equations, state, options):
        return _Stop(Termination.DOMAIN_BOUNDARY, f"{stop.reason} Further downhill, the cost is not finite.")
    return _Stop(Termination.STALLED, f"{stop.reason} The derivatives still promise a lower cost.")
