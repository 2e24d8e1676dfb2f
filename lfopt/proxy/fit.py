"""The loop over levels that turns a light field into a proxy."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lfopt.errors import InputError
from lfopt.lumigraph import Backend, rasterize
from lfopt.meshing.plane import flat_mesh
from lfopt.progress import Announce
from lfopt.proxy.level import Level
from lfopt.proxy.options import StageOptions
from lfopt.proxy.outcome import Checkpoint, Fit, Observer, Progress, Step
from lfopt.proxy.poses.refinement import refine_poses
from lfopt.proxy.presets.default import DefaultPreset
from lfopt.proxy.presets.paper import FLAT_GRID, PaperPreset
from lfopt.proxy.presets.protocol import Preset
from lfopt.proxy.settings import FitSettings
from lfopt.proxy.state import FitState, from_checkpoint
from lfopt.proxy.uncertainty import depth_sigma
from lfopt.scene import Camera, LightField, Mesh
from lfopt.scene.light_field import middle_depth
from lfopt.solver import Solution, State, minimize


def fit_proxy(
    field: LightField,
    settings: FitSettings,
    backend: Backend,
    *,
    start: Mesh | None = None,
    options: StageOptions | None = None,
    resume: Checkpoint | None = None,
    observer: Observer | None = None,
) -> Fit:
    """Fits a proxy to all views of `field`, which must have a depth range.

    `resume` is a checkpoint that the `observer` was offered, for the same field, settings and start.
    `options` change the stages of the default preset.
    """
    observe = observer or (lambda progress: None)
    stages = options or StageOptions()
    _check(field, start)
    name = field.central_view().name if settings.target is None else field.view(settings.target).name

    def announce(stage: str, done: int, total: int) -> None:
        observe(Progress(stage, done, total))

    def default_preset(posed: LightField) -> DefaultPreset:
        return DefaultPreset(posed, posed.view(name), settings, backend, start, stages)

    def preset_for(poses: np.ndarray) -> Preset:
        posed = field.with_cameras(_cameras(field, poses))
        if settings.preset == "paper":
            return PaperPreset(posed, posed.view(name), settings, backend, start)
        return default_preset(posed)

    state: State | None = None
    if resume is None:
        refine = settings.refine_cameras and settings.preset == "default"
        poses = _refined_poses(field, default_preset, announce) if refine else np.zeros((0, 3, 4))
        preset = preset_for(poses)
        initial = preset.start(announce)
        fit_state = FitState(initial, initial, poses=poses)
    else:
        fit_state, state = from_checkpoint(resume)
        preset = preset_for(fit_state.poses)
    while fit_state.level < preset.levels:
        level = preset.level(fit_state.level, fit_state.mesh)
        solution = _solve(level, fit_state, preset.levels, state, observe)
        fit_state, state = _advance(fit_state, level, solution), None

    announce("Estimating the uncertainty", 0, 0)
    sigma = depth_sigma(level.objective, solution.x, level.visibility, level.residual_count)
    mesh = preset.finish(replace(fit_state.mesh, depth_sigma=sigma))
    return Fit(
        mesh=mesh,
        initial=preset.finish(fit_state.initial),  # or LM would get the credit for the finishing
        flat=flat_mesh(field.view(name).camera, middle_depth(field), FLAT_GRID),
        reference=name,
        targets=preset.targets,
        blend=preset.blend,
        cost_before=level.objective.image_cost(fit_state.initial),
        cost_after=level.objective.image_cost_at(solution.x),
        stop=solution.stop,
        history=fit_state.history,
        flipped_faces=fit_state.flipped_faces,
        warnings=preset.warnings(fit_state.initial, mesh),
        cameras=_cameras(field, fit_state.poses),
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
    field: LightField, preset_for: Callable[[LightField], DefaultPreset], announce: Announce
) -> np.ndarray:
    """[R t] of every view. If the given poses were too wrong to find a surface with, a second round follows."""
    for _ in range(2):
        preset = preset_for(field)
        rough = preset.start(announce)
        cameras = refine_poses(preset.images, rough, preset.settings, preset.options.poses, announce)
        field = field.with_cameras({view.name: camera for view, camera in zip(preset.views, cameras, strict=True)})
        if not preset.is_fallback(rough):
            break
    return np.array([np.column_stack([view.camera.R, view.camera.t]) for view in field.views])


def _solve(level: Level, fit_state: FitState, levels: int, resume: State | None, observe: Observer) -> Solution:
    stage = "Optimising" if levels == 1 else f"Optimising level {fit_state.level + 1} of {levels}"

    def report(state: State) -> None:
        observe(
            Progress(
                stage,
                state.iteration,
                level.options.iterations,
                state.best_cost,
                mesh=lambda: level.objective.mesh_at(state.best_x),
                checkpoint=lambda: fit_state.checkpoint(state),
            )
        )

    start = level.objective.start()
    return minimize(
        level.objective, start, level.options, linear_solver=level.linear_solver, callback=report, resume=resume
    )


def _advance(fit_state: FitState, level: Level, solution: Solution) -> FitState:
    """The state at the start of the next level."""
    iterations, seconds = (
        (fit_state.history[-1].iteration, fit_state.history[-1].seconds) if fit_state.history else (0, 0.0)
    )
    steps = tuple(
        Step(iterations + record.iteration, fit_state.level, record.cost, record.damping, seconds + record.seconds)
        for record in solution.history
    )
    return replace(
        fit_state,
        mesh=level.objective.mesh_at(solution.x),
        level=fit_state.level + 1,
        history=fit_state.history + steps,
        flipped_faces=fit_state.flipped_faces + level.objective.flipped_faces(solution.x),
    )
