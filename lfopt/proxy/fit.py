"""The loop over levels that turns a light field into a proxy."""

from dataclasses import replace

import numpy as np

from lfopt.errors import InputError
from lfopt.lumigraph import Backend, rasterize
from lfopt.proxy.default import DefaultPreset
from lfopt.proxy.journey import Journey, resume_journey
from lfopt.proxy.outcome import Checkpoint, Fit, Observer, Progress, Step
from lfopt.proxy.paper import GRID, PaperPreset
from lfopt.proxy.plane import flat_mesh, middle_depth
from lfopt.proxy.preset import Level, Preset
from lfopt.proxy.settings import FitSettings
from lfopt.scene import LightField, Mesh
from lfopt.solver import Solution, State, minimize


def fit_proxy(
    field: LightField,
    settings: FitSettings,
    backend: Backend,
    *,
    start: Mesh | None = None,
    resume: Checkpoint | None = None,
    observer: Observer | None = None,
) -> Fit:
    """Fits a proxy to all views of `field`, which must have a depth range.

    `resume` is a checkpoint that the `observer` was offered, for the same field, settings and start.
    """
    observe = observer or (lambda progress: None)
    _check(field, start)
    reference = field.central_view() if settings.target is None else field.view(settings.target)
    preset: Preset = (PaperPreset if settings.preset == "paper" else DefaultPreset)(
        field, reference, settings, backend, start
    )

    state: State | None = None
    if resume is None:
        initial = preset.start(lambda stage, done, total: observe(Progress(stage, done, total)))
        journey = Journey(initial, initial)
    else:
        journey, state = resume_journey(resume)
    while journey.level < preset.levels:
        level = preset.level(journey.level, journey.mesh)
        solution = _solve(level, journey, preset.levels, state, observe)
        journey, state = _advance(journey, level, solution), None

    mesh, warnings = preset.finish(journey.mesh, level)
    return Fit(
        mesh=mesh,
        initial=journey.initial,
        flat=flat_mesh(reference.camera, middle_depth(field), GRID),
        reference=reference.name,
        targets=preset.targets,
        blend=preset.blend,
        cost_before=level.objective.image_cost(journey.initial),
        cost_after=level.objective.image_cost(mesh),
        stop=solution.stop,
        history=journey.history,
        flipped_faces=journey.flipped_faces,
        warnings=warnings,
    )


def _check(field: LightField, start: Mesh | None) -> None:
    if len(field.views) < 2:
        raise InputError(f"A fit needs at least two views, but has {len(field.views)}. Add views, or hold fewer out.")
    if start is not None and not any(rasterize(start, view.camera).inverse_depth.any() for view in field.views):
        raise InputError("No camera sees the mesh. It must be in the data set's own world frame and units.")


def _solve(level: Level, journey: Journey, levels: int, resume: State | None, observe: Observer) -> Solution:
    stage = "Optimising" if levels == 1 else f"Optimising level {journey.level + 1} of {levels}"

    def report(state: State) -> None:
        observe(
            Progress(
                stage,
                state.iteration,
                level.options.iterations,
                state.best_cost,
                mesh=lambda: level.objective.mesh_at(state.best_x),
                checkpoint=lambda: journey.checkpoint(state),
            )
        )

    start = level.objective.start()
    return minimize(
        level.objective, start, level.options, linear_solver=level.linear_solver, callback=report, resume=resume
    )


def _advance(journey: Journey, level: Level, solution: Solution) -> Journey:
    """The journey at the start of the next level."""
    before, after = level.objective.mesh, level.objective.mesh_at(solution.x)
    flipped = int((np.einsum("fx,fx->f", before.area_normals(), after.area_normals()) < 0).sum())
    iterations, seconds = (journey.history[-1].iteration, journey.history[-1].seconds) if journey.history else (0, 0.0)
    steps = tuple(
        Step(iterations + record.iteration, journey.level, record.cost, record.damping, seconds + record.seconds)
        for record in solution.history
    )
    return replace(
        journey,
        mesh=after,
        level=journey.level + 1,
        history=journey.history + steps,
        flipped_faces=journey.flipped_faces + flipped,
    )
