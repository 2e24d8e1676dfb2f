"""From a data set to a result, and safely into a folder."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from lfopt.errors import InputError
from lfopt.formats import read_mesh
from lfopt.interrupts import check_interrupt, deferred_interrupts
from lfopt.lumigraph import open_backend
from lfopt.proxy import Checkpoint, Observer, Progress, fit_proxy
from lfopt.runs.folder import OutputFolder, claim
from lfopt.runs.identity import run_identity
from lfopt.runs.keeper import Keeper
from lfopt.runs.loading import LoadedField, field_for_fit, read_source
from lfopt.runs.result import Result
from lfopt.runs.saving import write_result
from lfopt.runs.scene_files import single_settings
from lfopt.runs.settings import SOURCE_KEYS, Settings
from lfopt.scene import LightField, Mesh

log = logging.getLogger(__name__)


def optimize(
    data: LightField | str | PathLike[str],
    *,
    mesh: Mesh | str | PathLike[str] | None = None,
    out: str | PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    report: bool = True,
    progress: Observer | None = None,
    **settings: Any,
) -> Result:
    """Fits a proxy.

    Args:
        data: A light field, or the path of a data set or a scene file.
        mesh: The mesh to start from, or its file.
        out: A run folder to write, with checkpoints on the way. Without it, nothing is written.
        resume: Go on with the unfinished run in `out`.
        overwrite: Replace the run in `out`.
        report: Whether `out` gets a report.html.
        progress: Called often, with an object that has `stage`, `done`, `total` and `cost`.
        settings: The flags of `lfopt optimize` by name, such as `holdout=8` or `max_vertices=5000`. They override
            a scene file.
    """
    if not isinstance(mesh, Mesh | str | PathLike | None):
        raise InputError(f"mesh must be a path or an lfopt.Mesh(vertices, faces), not {type(mesh).__name__}.")
    start = mesh if isinstance(mesh, Mesh) else None
    chosen, field = _choose(data, settings if start else settings | {"mesh": mesh})
    if out is None:
        if resume or overwrite:
            raise InputError("resume and overwrite act on a run folder. Name it with out.")
        job = Job.of(chosen, start, field)
        with deferred_interrupts():
            return _fit(job, lambda state, seconds: progress(state) if progress else None)
    with claim(Path(out)) as folder:
        job = Job.of(chosen, start, field)
        return run_kept(job, job.keeper(folder), resume=resume, overwrite=overwrite, report=report, progress=progress)


@dataclass(frozen=True)
class Job:
    """A run's settings and its input, as read."""

    settings: Settings
    start: Mesh | None
    field: LightField

    @classmethod
    def of(cls, settings: Settings, start: Mesh | None = None, field: LightField | None = None) -> "Job":
        """Reads whichever of the start and the field is not at hand."""
        start = start or (read_mesh(settings.mesh) if settings.mesh else None)
        return cls(settings, start, field or read_source(settings))

    def keeper(self, folder: OutputFolder) -> Keeper:
        return Keeper(folder, run_identity(self.settings, self.field, self.start), self.settings, self.start)


def _choose(data: LightField | str | PathLike[str], flags: dict[str, Any]) -> tuple[Settings, LightField | None]:
    """The settings that the arguments of `optimize` come to, and the field if one was given."""
    if isinstance(data, str | PathLike):
        return single_settings(Path(data), flags), None
    if not isinstance(data, LightField):
        raise InputError(
            f"data must be a light field or a path, not {type(data).__name__}. For arrays, use lfopt.field_from_arrays."
        )
    for key in SOURCE_KEYS:
        if flags.get(key) is not None:
            raise InputError(f"{key} applies when files are read, and this light field is loaded. Give it to load.")
    origin = data.origin if isinstance(data, LoadedField) else None
    return Settings.from_table(flags | (origin.source if origin else {})), origin.as_read if origin else data


def run_kept(
    job: Job, keeper: Keeper, *, resume: bool, overwrite: bool, report: bool, progress: Observer | None = None
) -> Result:
    """Runs a job into its folder. An interrupt leaves the best mesh and a checkpoint there."""
    checkpoint, earlier_seconds = keeper.admit(resume=resume, overwrite=overwrite)

    def observe(state: Progress, seconds: float) -> None:
        keeper.note(state, seconds)
        if progress:
            progress(state)

    try:
        with deferred_interrupts():
            result = _fit(job, observe, checkpoint, earlier_seconds)
            if progress:
                progress(Progress("Scoring and saving", 0, 0))
            write_result(result, keeper, report)
    except KeyboardInterrupt:
        keeper.rescue()
        raise
    return result


def _fit(
    job: Job, observe: Callable[[Progress, float], None], resume: Checkpoint | None = None, earlier_seconds: float = 0
) -> Result:
    began, settings = time.perf_counter() - earlier_seconds, job.settings

    def tell(state: Progress) -> None:
        observe(state, time.perf_counter() - began)
        check_interrupt()

    backend = open_backend(settings.backend, settings.device)
    tell(Progress("Surveying the scene", 0, 0))
    field = field_for_fit(job.field, settings.holdout)
    fitted, held_out = field.split(settings.holdout)
    if settings.fit.target in [view.name for view in held_out]:
        raise InputError(f"The target {settings.fit.target!r} is held out. Choose another target, or another holdout.")
    for warning in field.warnings:
        log.warning("%s", warning)
    log.info("Fitting %d views (%d held out) on the %s backend.", len(fitted.views), len(held_out), backend.name)
    with threadpool_limits(1, "blas"):  # its rounding depends on its threads, and a fit must not
        fit = fit_proxy(fitted, settings.fit, backend, start=job.start, resume=resume, observer=tell)
    for warning in fit.warnings:
        log.warning("%s", warning)
    names = tuple(view.name for view in held_out)
    seconds = time.perf_counter() - began
    return Result(field.with_cameras(fit.cameras), fit, names, settings, backend, seconds, job.start)
