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
from lfopt.proxy.poses import adjust_poses
from lfopt.proxy.preset import Announce, Level, Preset
from lfopt.proxy.settings import FitSettings
from lfopt.proxy.uncertainty import depth_sigma
from lfopt.scene import Camera, LightField, Mesh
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
    name = field.central_view().name if settings.target is None else field.view(settings.target).name

    def announce(stage: str, done: int, total: int) -> None:
        observe(Progress(stage, done, total))

    def preset_for(poses: np.ndarray) -> Preset:
        posed = field.with_cameras(_cameras(field, poses))
        kind = PaperPreset if settings.preset == "paper" else DefaultPreset
        return kind(posed, posed.view(name), settings, backend, start)

    state: State | None = None
    if resume is None:
        refine = settings.refine_cameras and settings.preset == "default"
        poses = _refined_poses(field, name, settings, backend, start, announce) if refine else np.zeros((0, 3, 4))
        preset = preset_for(poses)
        initial = preset.start(announce)
        journey = Journey(initial, initial, poses=poses)
    else:
        journey, state = resume_journey(resume)
        preset = preset_for(journey.poses)
    while journey.level < preset.levels:
        level = preset.level(journey.level, journey.mesh)
        solution = _solve(level, journey, preset.levels, state, observe)
        journey, state = _advance(journey, level, solution), None

    announce("Estimating the uncertainty", 0, 0)
    sigma = depth_sigma(level.objective, solution.x, level.sight, level.residual_count)
    mesh = preset.finish(replace(journey.mesh, depth_sigma=sigma))
    return Fit(
        mesh=mesh,
        initial=preset.finish(journey.initial),  # or LM would get the credit for the finishing
        flat=flat_mesh(field.view(name).camera, middle_depth(field), GRID),
        reference=name,
        targets=preset.targets,
        blend=preset.blend,
        cost_before=level.objective.image_cost(journey.initial),
        cost_after=level.objective.image_cost_at(solution.x),
        stop=solution.stop,
        history=journey.history,
        flipped_faces=journey.flipped_faces,
        warnings=preset.warnings(journey.initial, mesh),
        cameras=_cameras(field, journey.poses),
    )


def _check(field: LightField, start: Mesh | None) -> None:
    if len(field.views) < 2:
        raise InputError(f"A fit needs at least two views, but has {len(field.views)}. Add views, or hold fewer out.")
    if start is not None and not any(rasterize(start, view.camera).inverse_depth.any() for view in field.views):
        raise InputError("No camera sees the mesh. It must be in the data set's own world frame and units.")


def _cameras(field: LightField, poses: np.ndarray) -> dict[str, Camera]:
    pairs = zip(field.views, poses, strict=len(poses) > 0)
    return {view.name: replace(view.camera, R=pose[:, :3], t=pose[:, 3]) for view, pose in pairs}


def _refined_poses(
    field: LightField, reference: str, settings: FitSettings, backend: Backend, start: Mesh | None, announce: Announce
) -> np.ndarray:
    """[R t] of every view. If the given poses were too wrong to find a surface with, a second round follows."""
    for _ in range(2):
        preset = DefaultPreset(field, field.view(reference), settings, backend, start)
        rough = preset.start(announce)
        cameras = adjust_poses(preset.shots, rough, settings, announce)
        field = field.with_cameras({view.name: camera for view, camera in zip(preset.views, cameras, strict=True)})
        if not preset.is_fallback(rough):
            break
    return np.array([np.column_stack([view.camera.R, view.camera.t]) for view in field.views])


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
    iterations, seconds = (journey.history[-1].iteration, journey.history[-1].seconds) if journey.history else (0, 0.0)
    steps = tuple(
        Step(iterations + record.iteration, journey.level, record.cost, record.damping, seconds + record.seconds)
        for record in solution.history
    )
    return replace(
        journey,
        mesh=level.objective.mesh_at(solution.x),
        level=journey.level + 1,
        history=journey.history + steps,
        flipped_faces=journey.flipped_faces + level.objective.flipped_faces(solution.x),
    )
