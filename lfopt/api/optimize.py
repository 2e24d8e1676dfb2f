"""The whole data flow: files → survey → depth maps → surface → LM → result → run folder."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Never

from numpy.typing import ArrayLike

from lfopt.api.isolating import fit_isolated
from lfopt.api.job import Job, requested_job
from lfopt.api.load import field_for_fit
from lfopt.api.preview import Preview
from lfopt.api.result import Result, scene_title, write_result
from lfopt.api.truth_check import with_usable_truth
from lfopt.api.workload import foreseen_work, usual_pace
from lfopt.errors import InputError, LfoptError
from lfopt.formats.text import some_of
from lfopt.interrupts import check_interrupt, deferred_interrupts
from lfopt.lumigraph import open_backend
from lfopt.progress import SAVING, TimeLeft
from lfopt.proxy import Checkpoint, Fit, Observer, Progress
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.outcome import Callback
from lfopt.proxy.poses.start import refined_start
from lfopt.proxy.recipe import Recipe
from lfopt.proxy.recipes import choose_recipe
from lfopt.proxy.rounds import run_rounds
from lfopt.proxy.state import FitState, check_belongs
from lfopt.proxy.terms.own import Term, as_terms
from lfopt.runs.checkpoints import migrated
from lfopt.runs.folder import claim, named_folder
from lfopt.runs.writer import RunWriter, check_folder
from lfopt.scene import Holdout, LightField, Mesh
from lfopt.scene.notes import Note
from lfopt.stereo.passers_by.detection import find_passers_by
from lfopt.threads import single_threaded_blas
from lfopt.timing import Stopwatch, Timing, fit_seconds

log = logging.getLogger(__name__)

NO_BACKGROUND = "The background has no effect: these views are not cut-outs, whose transparency is empty space."


def optimize(
    data: LightField | str | PathLike[str],
    *,
    mesh: Mesh | str | PathLike[str] | None = None,
    out: str | PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    report: bool = True,
    progress: Observer | None = None,
    callback: Callback | None = None,
    terms: Sequence[Term] | None = None,
    images: str | None = None,
    downscale: int | None = None,
    layout: str | None = None,
    masks: str | None = None,
    orientation: str | None = None,
    lenslet: int | None = None,
    mosaic: str | None = None,
    axes: str | None = None,
    camera_moves: str | None = None,
    holdout: Holdout = None,
    inputs: str | Sequence[str] | None = None,
    isolate: str | PathLike[str] | Sequence[str | float] | None = None,
    background: str | None = None,
    preset: str | None = None,
    effort: str | None = None,
    max_vertices: int | None = None,
    keep_topology: bool | None = None,
    fixed: ArrayLike | str | PathLike[str] | None = None,
    refine_cameras: bool | None = None,
    target: str | None = None,
    sources: int | None = None,
    grid: int | None = None,
    method: str | None = None,
    memory: int | None = None,
    iterations: int | None = None,
    jacobian: str | None = None,
    delta: float | None = None,
    backend: str | None = None,
    device: str | None = None,
    **unknown: Never,
) -> Result:
    """Fits a proxy. The keywords from `images` on are settings: `None` leaves one to the scene file or the preset.

    Args:
        data: A light field, or the path of a data set, a video or a scene file.
        mesh: The mesh to start from, or its file.
        out: A run folder to write, with checkpoints on the way. Without it, nothing is written.
        resume: Go on with the unfinished run in `out`.
        overwrite: Replace the run in `out`.
        report: Whether `out` gets a report.html.
        progress: Called often, with an object that has `stage`, `done`, `total`, `cost` and `seconds_left`.
        callback: Called as `callback(mesh, step)` after each step of LM; `step` has `iteration`, `level`, `cost`,
            `damping` and `seconds`. If it returns `True` or raises `StopIteration`, the fit ends with its best mesh.
        terms: Residuals of your own to minimise too, each a `Term` or just its function. They need `keep_topology`.
        images: The subfolder of images to read, such as `images_4`. Only with a path as `data`.
        downscale: Divides the size of the image files, in place of the automatic working size. Only with a path.
        layout: Which layout to read, such as `transforms`, `grid` or `photos`. Only with a path, like the next six.
        masks: Masks outline the `object`, or black is to `ignore`, or they are `inverted`; `none` leaves them out,
            and masks no timestamp or passer-by either.
        orientation: Whether the poses describe the pixels as `stored`, or `upright` as their EXIF tag shows them.
        lenslet: The pixels along the side of each lenslet, in a picture that interleaves the views of a grid.
        mosaic: The columns and rows of a picture that holds its views side by side, such as `8x6`.
        axes: The order of an array's axes, such as `uvyxc`: rows and columns of views, of pixels, and channels.
        camera_moves: `right`, `left`, `down` or `up` from view to view, in a grid with no calibration. The wrong one
            swaps near and far.
        holdout: Set aside every Nth view, from the first, or with `"split"` the data set's own test views, and
            score on those.
        inputs: Fit only these views, and hold out the rest: their names, or for a grid a pattern such as `corners`,
            `3x3` or `cross`. `2x2:7x7` keeps to the middle 7 × 7 views. With `holdout`, only its views are scored.
        isolate: Fit one object alone, and close it to a solid. `auto` takes what the cameras go round or look at.
            `(view, x, y)` is a pixel of it in a photograph's file, `(view, x0, y0, x1, y1)` a rectangle round it, and
            six numbers are two corners of a box in the data set's frame. A path is a folder of masks, such as the
            corrected `masks` of an earlier run.
        background: `white` or `black`: render and score cut-outs on that colour, as the NeRF papers do on white.
        preset: `default` for accurate geometry, or `paper` for the method as published.
        effort: `quick` for a preview, `best` for the full resolution and denser depth maps, or `normal` unless given.
        max_vertices: The budget of vertices; the default preset's is 50,000.
        keep_topology: Keep the faces of the start, and only move its vertices.
        fixed: The vertices of the start that stay: a boolean mask, their indices, text such as `0-7,12`, `border`,
            or a text file of indices. They outlive remeshing.
        refine_cameras: Correct wrong poses before the fit.
        target: The name of the reference view; the most central unless given.
        sources: How many views LM compares each target with.
        grid: Start from a flat mesh of this many vertices a side.
        method: The solver's acceptance and damping rule: `mlm`, `nmlm1`, or `nmlm2` unless given.
        memory: How many earlier costs a step may be measured against; 4 unless given.
        iterations: The most steps at each image size. 0 keeps the start.
        jacobian: `central` moves each vertex and renders again; `ray` differences along each pixel's ray.
        delta: The step of the central differences, as a fraction of the scene's median depth, not in pixels.
        backend: What renders: `cpu`, `torch`, `nvdiffrast`, or `auto` unless given.
        device: The torch device, such as `cuda:1` or `mps`.
        unknown: Any other keyword raises an `InputError` that names the likeliest setting.

    Returns:
        The mesh with its scores, which can render new views and save itself.
    """
    settings = dict(
        images=images, downscale=downscale, holdout=holdout, preset=preset, max_vertices=max_vertices,
        keep_topology=keep_topology, refine_cameras=refine_cameras, target=target, sources=sources, grid=grid,
        method=method, memory=memory, iterations=iterations, jacobian=jacobian, delta=delta, backend=backend,
        device=device, background=background, effort=effort, layout=layout, masks=masks, orientation=orientation,
        lenslet=lenslet, mosaic=mosaic, axes=axes, camera_moves=camera_moves, fixed=fixed, inputs=inputs,
        isolate=isolate, **unknown,
    )  # fmt: skip
    if callback is not None and not callable(callback):
        raise InputError(f"callback must be a function of the mesh and the step, not {type(callback).__name__}.")
    read_job = partial(requested_job(data, mesh, settings), terms=None if terms is None else as_terms(terms))
    if out is None:
        if resume or overwrite:
            raise InputError("resume and overwrite act on a run folder. Name it with out.")
        job = replace(read_job(progress=progress), callback=callback)
        with deferred_interrupts():
            return run_job(job, lambda state, timing: progress(state) if progress else None)
    with claim(named_folder(out)) as folder:  # before the reading, which can take long
        check_folder(folder, resume=resume, overwrite=overwrite)
        job = replace(read_job(resumed=folder if resume else None, progress=progress), callback=callback)
        return run_into(job.writer(folder), job, resume=resume, overwrite=overwrite, report=report, progress=progress)


def run_job(
    job: Job,
    observe: Callable[[Progress, Timing], None] = lambda state, timing: None,
    resume: Checkpoint | None = None,
    earlier: Timing | None = None,
    will_be_saved: bool = False,
) -> Result:
    """Surveys the field, sets views aside, and fits a proxy to the others. `observe` gets the seconds worked."""
    settings, stopwatch, time_left = job.settings, Stopwatch(job.timing, earlier or {}), TimeLeft({}, 1)
    fitted: LightField | None = None
    latest = Progress("Surveying the scene", 0, 0)

    def tell(state: Progress) -> None:
        nonlocal latest
        latest, timing = Progress(state.stage, state.done, state.total), stopwatch.read()
        seconds_left = time_left.at(fit_seconds(timing), state.stage, state.done, state.total)
        observe(replace(state, seconds_left=seconds_left, field=fitted), timing)
        check_interrupt()

    backend = open_backend(settings.backend, settings.device)
    tell(latest)
    with stopwatch.stage("survey"):
        field = field_for_fit(job.field, settings.holdout, settings.inputs)
    with stopwatch.stage("scoring"):
        field = with_usable_truth(field)
    if settings.background and not (field.cutouts or settings.isolate):
        field = replace(field, warnings=(*field.warnings, NO_BACKGROUND))
    fitted, held_out = field.set_aside({view.name for view in job.field.split(settings.holdout, settings.inputs)[1]})
    names = tuple(view.name for view in held_out)
    if settings.fit.target in names:
        raise InputError(f"The target {settings.fit.target!r} is held out. Choose a target among the fitted views.")
    for message in field.warnings:
        log.log(logging.INFO if isinstance(message, Note) else logging.WARNING, "%s", message)

    log.info("Fitting %d views (%d held out) on the %s backend.", len(fitted.views), len(held_out), backend.name)
    with single_threaded_blas:  # its rounding depends on its threads, and a fit must not
        inputs = Inputs.of(fitted, settings.fit, backend, job.start, job.options)
        if settings.masks == "none":
            inputs = replace(inputs, options=replace(inputs.options, passers_by=False))
        inputs = replace(inputs, terms=job.terms, callback=job.callback)
        inputs = replace(inputs, offer_preview=lambda build: tell(replace(latest, preview=build)))
        time_left = TimeLeft(foreseen_work(inputs, settings.isolate is not None, will_be_saved), usual_pace())
        fit_of = partial(fit_proxy, resume=resume, observe=tell, stopwatch=stopwatch)
        if settings.isolate is None:
            fit, cut = fit_of(inputs), None
        else:
            fit, cut = fit_isolated(field, inputs, settings, fit_of, lambda *state: tell(Progress(*state)), stopwatch)
    if fit.passers_by:
        log.info("Left out what the other views do not show, in %s.", some_of([*fit.passers_by]))
    for warning in fit.warnings:
        log.warning("%s", warning)
    if will_be_saved:
        tell(Progress(SAVING, 0, 0))
    field, timing = cut.cut_outs() if cut else field.with_cameras(fit.cameras), stopwatch.read()
    names = tuple(view.name for view in field.views if view.name in names)
    seconds = fit_seconds(timing)
    return Result(field, fit, names, settings, backend, seconds, job.start, timing, _as_read=job.field, _cut=cut)


def fit_proxy(
    inputs: Inputs,
    resume: Checkpoint | None = None,
    observe: Observer = lambda progress: None,
    stopwatch: Stopwatch | None = None,
) -> Fit:
    """Measures depth maps, makes a surface of them, and runs LM on it; or goes on from a checkpoint of such a fit."""
    stage = (stopwatch or Stopwatch()).stage

    def announce(stage: str, done: int, total: int) -> None:
        observe(Progress(stage, done, total))

    def start(recipe: Recipe) -> FitState:
        with stage("depth"):
            depth_maps = recipe.start.depth_maps(announce)
        with stage("surface"):
            return recipe.start.surface(depth_maps, announce)

    def finish(recipe: Recipe, checkpoint: Checkpoint) -> Fit:
        fit, views = run_rounds(recipe, checkpoint, observe), recipe.inputs.field.views
        if recipe.passers_by != "result":
            return fit
        masks = find_passers_by(views, fit.mesh, inputs.backend)
        return replace(fit, passers_by={views[view].name: mask for view, mask in masks.items()})

    if resume is not None:
        check_belongs(len(resume.state.poses) in (0, len(inputs.field.views)))
        check_belongs(all(view < len(inputs.field.views) for view in resume.state.passers_by))
        with stage("optimising"):
            recipe = choose_recipe(inputs.with_poses(resume.state.poses).without(resume.state.passers_by))
            return finish(recipe, migrated(resume, recipe))
    if inputs.settings.refine_cameras:
        with stage("cameras"):
            recipe, state = refined_start(inputs, start, announce)
    else:
        with stage("reading"):  # a recipe decodes the photographs
            recipe = choose_recipe(inputs)
        state = start(recipe)
    if recipe.passers_by == "start":
        with stage("surface"):
            views = inputs.with_poses(state.poses).field.views
            state = replace(state, passers_by=find_passers_by(views, state.mesh, inputs.backend, bool(state.sky)))
    if state.passers_by or (len(state.poses) and not inputs.settings.refine_cameras):  # stereo has corrected those
        with stage("reading"):
            recipe = choose_recipe(inputs.with_poses(state.poses).without(state.passers_by))
    with stage("optimising"):
        return finish(recipe, Checkpoint(state))


def run_into(
    writer: RunWriter, job: Job, *, resume: bool, overwrite: bool, report: bool, progress: Observer | None = None
) -> Result:
    """Runs a job into its folder. An interrupt or an error leaves the best mesh and a checkpoint there."""
    checkpoint, earlier = writer.admit(resume=resume, overwrite=overwrite)
    title, effort = scene_title(job.field, job.settings), job.settings.fit.effort
    preview = Preview(writer.folder, title, effort) if progress and report else None

    def observe(state: Progress, timing: Timing) -> None:
        writer.note(state, timing)
        if preview:
            preview.note(state)
        if progress:
            progress(state)

    try:
        with deferred_interrupts():
            return _saved(run_job(job, observe, checkpoint, earlier, will_be_saved=True), writer, report)
    except BaseException:
        with suppress(LfoptError):  # a full disk, which must not hide the first error
            writer.rescue()
        raise


def _saved(result: Result, writer: RunWriter, report: bool) -> Result:
    """Writes the result. Whatever goes wrong in scoring, the mesh and the last checkpoint stay."""
    try:
        write_result(result, writer, report)
    except Exception:
        field = with_usable_truth(result.field, files_too=True)
        if field is not result.field:  # a file has changed while the fit ran
            log.warning("%s", field.warnings[-1])
            return _saved(replace(result, field=field), writer, report)
        raise
    return result
