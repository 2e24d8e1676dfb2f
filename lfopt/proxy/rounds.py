"""The one loop: set a round up, let LM solve it, remesh, and go on until the schedule ends."""

import math
from dataclasses import replace

from lfopt.progress import ESTIMATING, OPTIMISING
from lfopt.proxy.advice import NO_DEPTH
from lfopt.proxy.outcome import Callback, Fit, Observer, Progress
from lfopt.proxy.recipe import Recipe, Round
from lfopt.proxy.start import flat_start
from lfopt.proxy.state import Checkpoint, FitState, Step, check_belongs
from lfopt.proxy.terms.own import OwnTerm
from lfopt.proxy.uncertainty import depth_sigma
from lfopt.scalars import plain
from lfopt.scene import Mesh
from lfopt.solver import Record, Solution, State, minimize

JUDGES = 8  # the fewest views on which a round is compared with the one before; all would cost a third of a step
SAME_COST = 1e-5  # the share by which rounding may change a cost
STOPPED = "The callback stopped the fit."
NO_UNCERTAINTY = "The mesh has no depth_sigma, since estimating it failed"


class _Stopped(Exception):
    """Carries the solver's state out of its loop."""


def run_rounds(recipe: Recipe, checkpoint: Checkpoint, observe: Observer) -> Fit:
    """Fits from a start, or goes on from a checkpoint that `observe` was offered under the same recipe."""
    state, begun, schedule = checkpoint.state, checkpoint.solver, recipe.schedule
    while True:
        round = _set_up(recipe, state)
        gain = _gain(round, state.previous)
        if state.previous and gain and gain < 0 and not begun:  # a round that has begun is bound to its mesh
            state = replace(state, mesh=state.previous)  # the undone round then shows no gain, which ends the fit
            del round
            continue
        solution = _solve(recipe, round, Checkpoint(state, begun), schedule.rounds_to_come(state, gain), observe)
        mesh, state, begun = round.problem.mesh_at(solution.x), _recorded(state, round, solution), None
        if stop := STOPPED if solution.stop == STOPPED else schedule.why_to_stop(state, gain, solution):
            break
        state = schedule.next_state(state, solution, recipe.remesh(round, mesh) if recipe.remesh else mesh)
        del round  # before the next is built, which would double the memory

    before, after = round.photometric.cost_in_passing(state.initial), round.photometric.cost_with_derivatives(mesh)
    if schedule.may_go_back and stop != STOPPED and state.history[-1].iteration:
        mesh = min(mesh, state.mesh, key=round.error)  # the last round has no successor, so its own pixels judge it
        after = round.photometric.cost(mesh)
        if round.error(mesh) >= before + round.other_error(state.initial):
            del round
            round, mesh, after = _set_up(recipe, replace(state, mesh=state.initial)), state.initial, before
            stop = "No round improved on the start, so it was kept."
    observe(Progress(ESTIMATING, 0, 0, mesh=lambda: mesh))
    try:
        mesh = replace(mesh, depth_sigma=depth_sigma(round, mesh))
    except Exception as error:  # whatever it is, the fit is worth more than this estimate
        state = replace(state, warnings=(*state.warnings, f"{NO_UNCERTAINTY}: {error!r}."))
    return _finished(recipe, state, mesh, (before, after), stop)


def _set_up(recipe: Recipe, state: FitState) -> Round:
    round, terms = recipe.set_up(state), enumerate(recipe.inputs.terms)
    return replace(round, own=tuple(OwnTerm(term, index, state.initial, round.pixels) for index, term in terms))


def _gain(round: Round, previous: Mesh | None) -> float | None:
    """The share of the error that the round before removed, if there was one."""
    if previous is None:
        return None
    judges = slice(0, None, len(round.photometric.comparison.cameras) // JUDGES or 1)
    before, after = round.photometric.sampled_costs(previous, judges)
    before, after = before + round.other_error(previous), after + round.other_error(round.unknowns.mesh)
    return (before - after) / max(before, 1e-9)


def _solve(recipe: Recipe, round: Round, begun: Checkpoint, rounds_to_come: int, observe: Observer) -> Solution:
    problem, settings, callback, state = round.problem, recipe.inputs.settings, recipe.inputs.callback, begun.state
    steps, done = recipe.schedule.steps_of(state), state.history[-1].iteration if state.history else 0
    resumed = begun.solver and _with_present_cost(begun.solver, round)

    def report(now: State) -> None:
        counts = done + now.iteration, done + steps * (1 + rounds_to_come)
        offers = lambda: problem.mesh_at(now.best_x), lambda: Checkpoint(state, now)
        observe(Progress(OPTIMISING, *counts, now.best_cost, *offers, preview=offers[0]))
        is_new = now.iteration > 0 and now is not resumed
        if callback and is_new and _asks_to_stop(callback, problem.mesh_at(now.x), _step(state, now.history[-1])):
            raise _Stopped(now)

    options = replace(round.damping, method=settings.method, memory=settings.memory, iterations=steps)
    x0, linear_solver = round.unknowns.x0, round.linear_solver
    try:
        return minimize(problem, x0, options, linear_solver=linear_solver, callback=report, resume=resumed)
    except _Stopped as stopped:
        (now,) = stopped.args
        return Solution(now.best_x, now.best_cost, now.history, STOPPED, False, now.rejected)


def _with_present_cost(stored: State, round: Round) -> State:
    """Another release may have scored other pixels. Measured against its costs, every step could fail."""
    check_belongs(stored.x.shape == round.unknowns.x0.shape)
    if math.isclose(round.problem.cost(stored.x), stored.window[-1], rel_tol=SAME_COST):
        return stored
    cost = round.problem.cost(stored.best_x)
    return replace(stored, x=stored.best_x, window=(cost,), best_cost=cost)


def _asks_to_stop(callback: Callback, mesh: Mesh, step: Step) -> bool:
    try:
        answer = callback(mesh, step)
    except StopIteration:
        return True
    return plain(answer) is True  # not any true value, which a callback may return by accident


def _step(state: FitState, record: Record) -> Step:
    """A record of the state's round, counted from the start of the fit."""
    iterations, seconds = (state.history[-1].iteration, state.history[-1].seconds) if state.history else (0, 0.0)
    return Step(iterations + record.iteration, state.round, record.cost, record.damping, seconds + record.seconds)


def _recorded(state: FitState, round: Round, solution: Solution) -> FitState:
    """The state with the round's steps in its history."""
    steps = tuple(_step(state, record) for record in solution.history)
    flipped = state.flipped_faces + round.unknowns.flipped_faces(solution.x)
    return replace(state, history=state.history + steps, flipped_faces=flipped)


def _finished(recipe: Recipe, state: FitState, mesh: Mesh, costs: tuple[float, float], stop: str) -> Fit:
    inputs, mesh = recipe.inputs, recipe.finish(mesh)
    cameras = {view.name: view.camera for view in inputs.field.views} if len(state.poses) else {}
    return Fit(
        mesh=mesh,
        initial=recipe.finish(state.initial),  # or LM would get the credit for the finishing
        flat=flat_start(inputs),
        reference=inputs.reference.name,
        targets=recipe.targets,
        blend=recipe.blend,
        cost_before=costs[0],
        cost_after=costs[1],
        stop=stop,
        history=state.history,
        flipped_faces=state.flipped_faces,
        warnings=state.warnings + (() if set(state.warnings) & NO_DEPTH else recipe.warnings(mesh)),
        cameras=cameras if inputs.settings.refine_cameras else {},
        soft=recipe.soft,
        zenith=tuple(state.sky.up.tolist()) if state.sky else None,
        passers_by={inputs.field.views[view].name: mask for view, mask in state.passers_by.items()},
        _bodies=state.bodies,
    )
