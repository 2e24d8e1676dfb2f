"""The one loop: set a round up, let LM solve it, remesh, and go on until the schedule ends."""

from dataclasses import replace

from lfopt.progress import OPTIMISING
from lfopt.proxy.advice import NO_DEPTH
from lfopt.proxy.outcome import Fit, Observer, Progress
from lfopt.proxy.recipe import Recipe, Round
from lfopt.proxy.start import flat_start
from lfopt.proxy.state import Checkpoint, FitState, Step
from lfopt.proxy.uncertainty import depth_sigma
from lfopt.scene import Mesh
from lfopt.solver import Solution, State, minimize

JUDGES = 8  # the fewest views on which a round is compared with the one before; all would cost a third of a step


def run_rounds(recipe: Recipe, checkpoint: Checkpoint, observe: Observer) -> Fit:
    """Fits from a start, or goes on from a checkpoint that `observe` was offered under the same recipe."""
    state, begun, schedule = checkpoint.state, checkpoint.solver, recipe.schedule
    while True:
        round = recipe.set_up(state)
        gain = _gain(round, state.previous)
        if state.previous and gain and gain < 0 and not begun:  # a round that has begun is bound to its mesh
            state = replace(state, mesh=state.previous)  # the undone round then shows no gain, which ends the fit
            del round
            continue
        solution = _solve(recipe, round, Checkpoint(state, begun), schedule.rounds_to_come(state, gain), observe)
        mesh, state, begun = round.problem.mesh_at(solution.x), _recorded(state, round, solution), None
        if stop := schedule.why_to_stop(state, gain, solution):
            break
        state = schedule.next_state(state, solution, recipe.remesh(round, mesh) if recipe.remesh else mesh)
        del round  # before the next is built, which would double the memory

    before, after = round.photometric.cost(state.initial), round.photometric.cost_with_derivatives(mesh)
    # The last round has no successor, so its own pixels judge it.
    if schedule.may_go_back and after > round.photometric.cost(state.mesh):
        mesh, after = state.mesh, round.photometric.cost(state.mesh)
    if schedule.may_go_back and after >= before and state.history[-1].iteration:
        del round
        round, mesh, after = recipe.set_up(replace(state, mesh=state.initial)), state.initial, before
        stop = "No round improved on the start, so it was kept."
    observe(Progress("Estimating the uncertainty", 0, 0))
    return _finished(recipe, state, replace(mesh, depth_sigma=depth_sigma(round, mesh)), (before, after), stop)


def _gain(round: Round, previous: Mesh | None) -> float | None:
    """The share of the error that the round before removed, if there was one."""
    if previous is None:
        return None
    return round.photometric.improvement(previous, slice(0, None, len(round.photometric.targets) // JUDGES or 1))


def _solve(recipe: Recipe, round: Round, begun: Checkpoint, rounds_to_come: int, observe: Observer) -> Solution:
    problem, settings, state = round.problem, recipe.inputs.settings, begun.state
    steps, done = recipe.schedule.steps_of(state), state.history[-1].iteration if state.history else 0

    def report(now: State) -> None:
        counts = done + now.iteration, done + steps * (1 + rounds_to_come)
        offers = lambda: problem.mesh_at(now.best_x), lambda: Checkpoint(state, now)
        observe(Progress(OPTIMISING, *counts, now.best_cost, *offers))

    options = replace(round.damping, method=settings.method, memory=settings.memory, iterations=steps)
    return minimize(
        problem, round.unknowns.x0, options, linear_solver=round.linear_solver, callback=report, resume=begun.solver
    )


def _recorded(state: FitState, round: Round, solution: Solution) -> FitState:
    """The state with the round's steps in its history."""
    iterations, seconds = (state.history[-1].iteration, state.history[-1].seconds) if state.history else (0, 0.0)
    steps = tuple(
        Step(iterations + record.iteration, state.round, record.cost, record.damping, seconds + record.seconds)
        for record in solution.history
    )
    flipped = state.flipped_faces + round.unknowns.flipped_faces(solution.x)
    return replace(state, history=state.history + steps, flipped_faces=flipped)


def _finished(recipe: Recipe, state: FitState, mesh: Mesh, costs: tuple[float, float], stop: str) -> Fit:
    inputs, mesh = recipe.inputs, recipe.finish(mesh)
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
        cameras={view.name: view.camera for view in inputs.field.views} if len(state.poses) else {},
        soft=recipe.soft,
    )
