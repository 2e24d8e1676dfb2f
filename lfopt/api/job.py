"""What a run is asked to do: its settings, and its input as read."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from dataclasses import field as attribute
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from lfopt.api.load import LoadedField, field_for_fit, read_source
from lfopt.api.scene_files import single_settings
from lfopt.api.settings import SOURCE_KEYS, Settings
from lfopt.errors import InputError
from lfopt.formats import read_mesh
from lfopt.formats.options import PRESENT_READING
from lfopt.formats.video.data_set import is_video, video_data_set
from lfopt.lumigraph.selection import check_backend
from lfopt.proxy import Observer, Progress, StageOptions
from lfopt.proxy.outcome import Callback
from lfopt.proxy.terms.own import Term
from lfopt.runs.contents import with_refined_cameras
from lfopt.runs.files import DATA_SET
from lfopt.runs.folder import OutputFolder
from lfopt.runs.identity import reading_of
from lfopt.runs.writer import RunWriter
from lfopt.scene import LightField, Mesh
from lfopt.timing import Stopwatch, Timing


@dataclass(frozen=True)
class Job:
    """`field` is as its files gave it, before any survey. Only tests and ablations set `options`."""

    settings: Settings
    start: Mesh | None
    field: LightField
    options: StageOptions | None = None
    terms: tuple[Term, ...] = ()
    callback: Callback | None = None
    timing: Timing = attribute(default_factory=dict)  # of the reading

    @classmethod
    def of(
        cls,
        settings: Settings,
        start: Mesh | None = None,
        field: LightField | None = None,
        resumed: OutputFolder | None = None,
        progress: Observer | None = None,
        terms: tuple[Term, ...] | None = None,
    ) -> "Job":
        """Reads whichever of the start and the field is not at hand.

        The run of a video in `resumed` goes on with the frames and poses that it keeps, and a run that an earlier
        release began with the pictures that it was given.
        """
        if terms is None and settings.terms:
            raise InputError(
                f"This run had terms of its own, which a file cannot hold: {settings.terms}. Give them to "
                "lfopt.optimize again. To run without them, delete the line that names them."
            )
        settings = replace(settings, terms=", ".join(f"{it.name} × {it.weight:g}" for it in terms or ()) or None)
        settings.fit.check_delta()
        check_backend(settings.backend, settings.device)  # before poses take minutes to recover
        with (stopwatch := Stopwatch()).stage("reading"):
            start = start or (read_mesh(settings.mesh) if settings.mesh else None)
            job = cls._earlier(settings, start, resumed, progress) or cls(
                settings, start, field or _read(settings, resumed, progress)
            )
        return replace(job, terms=terms or (), timing=stopwatch.read())

    @classmethod
    def _earlier(
        cls, settings: Settings, start: Mesh | None, resumed: OutputFolder | None, progress: Observer | None
    ) -> "Job | None":
        for kept, read in _earlier_readings(settings, resumed):
            with suppress(InputError):  # then it is another run
                earlier = cls(kept, start, _read(read, resumed, progress))
                if resumed and not earlier.writer(resumed).changes:
                    return earlier
        return None

    def writer(self, folder: OutputFolder) -> RunWriter:
        def surveyed() -> LightField:
            return with_refined_cameras(
                field_for_fit(self.field, self.settings.holdout, self.settings.inputs), folder.path
            )

        return RunWriter(folder, self.settings.table(), self.field, self.start, surveyed)


def _read(settings: Settings, resumed: OutputFolder | None, progress: Observer | None) -> LightField:
    if settings.data is None or not is_video(settings.data):
        return read_source(settings)
    announce = (lambda *state: progress(Progress(*state))) if progress else None
    frames = video_data_set(settings.data, announce, resumed.path / DATA_SET if resumed else None)
    return replace(read_source(replace(settings, data=frames)), path=settings.data)


def _earlier_readings(settings: Settings, resumed: OutputFolder | None) -> Iterator[tuple[Settings, Settings]]:
    """The settings with which an earlier release may have run in `resumed`, each with those that read its pictures."""
    if resumed is None or resumed.identity is None or settings.data is None:
        return
    if settings.reading is None and (reading := reading_of(resumed.identity)) < PRESENT_READING:
        settings = replace(settings, reading=reading)
        yield settings, settings
    if settings.read_options()["downscale"] != settings.downscale:  # 270dede ignored the effort for a loaded field
        yield settings, replace(settings, fit=replace(settings.fit, effort=None))
    elif settings.downscale == 1 and "downscale" not in resumed.identity:  # and did not record that a load's had acted
        yield replace(settings, downscale=None), settings


def requested_job(
    data: LightField | str | PathLike[str], mesh: Mesh | str | PathLike[str] | None, settings: dict[str, Any]
) -> Callable[..., Job]:
    """Checks the arguments of `optimize`, and returns the function that reads their files."""
    if not isinstance(mesh, Mesh | str | PathLike | None):
        raise InputError(f"mesh must be a path or an lfopt.Mesh(vertices, faces), not {type(mesh).__name__}.")
    start = mesh if isinstance(mesh, Mesh) else None
    flags = settings if start else settings | {"mesh": mesh}
    if isinstance(data, str | PathLike):
        return partial(Job.of, single_settings(Path(data), flags), start)
    if not isinstance(data, LightField):
        raise InputError(
            f"data must be a light field or a path, not {type(data).__name__}. "
            "For a grid's array, use lfopt.load, and for images with cameras, lfopt.field_from_arrays."
        )
    for key in SOURCE_KEYS:
        if flags.get(key) is not None:
            raise InputError(f"{key} applies when files are read, and this light field is loaded. Give it to load.")
    origin = data.origin if isinstance(data, LoadedField) else None
    if origin is None:
        return partial(Job.of, Settings.from_table(flags), start, data)
    chosen = Settings.from_table(flags | origin.source)
    # An effort that wants the pictures at another size reads them again, as a repeat of the run will.
    is_as_wanted = chosen.read_options()["downscale"] == origin.source.get("downscale")
    return partial(Job.of, chosen, start, origin.as_read if is_as_wanted else None)
