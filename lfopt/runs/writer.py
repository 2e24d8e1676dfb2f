"""Writes one run into a claimed folder: checkpoints while it runs, and then its result."""

import logging
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from lfopt.errors import InputError
from lfopt.formats import mesh_bytes
from lfopt.formats.photo import readers_of
from lfopt.formats.text import read_bytes
from lfopt.formats.video.data_set import data_set_files, data_set_of, is_video
from lfopt.proxy import Checkpoint, Progress
from lfopt.runs.checkpoints import CHECKPOINT, checkpoint_bytes, read_checkpoint
from lfopt.runs.contents import Contents, setup_files
from lfopt.runs.files import DATA_SET, MASKS, MESH, METRICS, RESERVED, SETTINGS, WAY_TO_DATA, mask_file
from lfopt.runs.folder import OutputFolder
from lfopt.runs.identity import differences, run_identity
from lfopt.runs.metrics_file import metrics_bytes
from lfopt.runs.provenance import way_to_data
from lfopt.scene import LightField, Mesh
from lfopt.threads import thread_map
from lfopt.timing import Timing

log = logging.getLogger(__name__)

SHORTEST_INTERVAL = 0.25  # seconds between checkpoints
TIME_SHARE = 0.01  # the most of a run's time that checkpoints may take


class AlreadyFinished(InputError):
    """The run that was to be resumed has nothing left to do."""


def check_folder(folder: OutputFolder, *, resume: bool, overwrite: bool) -> None:
    """Raises if no run could use the folder, which shows before any input is read."""
    path, earlier = folder.path, folder.identity
    if resume and overwrite:
        raise InputError("`resume=True` goes on with a run, and `overwrite=True` replaces it. Give one of the two.")
    if earlier is not None and earlier.get("batch"):
        raise InputError(f"{path} holds a batch. Choose a folder inside it, or another.")
    folder.refuse_foreign(RESERVED)
    if earlier is None or overwrite or resume:
        return
    if _is_finished(folder):
        raise InputError(f"{path} already holds a run. Replace it with `overwrite=True`, or choose another folder.")
    raise InputError(f"{path} holds an unfinished run. Go on with `resume=True`, or replace it with `overwrite=True`.")


def _is_finished(folder: OutputFolder) -> bool:
    return folder.has(METRICS) and folder.has(MESH)


class RunWriter:
    """Decides whether a folder may be used, and writes to it.

    An earlier run stays untouched until the new one has something to write, so bad input costs nothing.
    `surveyed` gives the field as the folder's finished run had it, which only older folders need.
    """

    def __init__(
        self,
        folder: OutputFolder,
        settings: Mapping[str, Any],
        as_read: LightField,
        start: Mesh | None,
        surveyed: Callable[[], LightField] | None = None,
    ) -> None:
        self.folder, self.settings, self.start = folder, settings, start
        self.identity = run_identity(settings, as_read, start)
        self._surveyed = surveyed
        self._read_from = _subfolders_read(folder.path, as_read)
        # The user's corrections of this folder's own masks are an input, so they are neither removed nor rewritten.
        self._has_masks = settings.get("isolate") == str((folder.path / MASKS).resolve())
        self._read_from |= {MASKS} if self._has_masks else set()
        self._as_read = as_read
        source = data_set_of(as_read) if "data" in settings else None
        is_own = source is not None and source.resolve() == (folder.path / DATA_SET).resolve()
        self._frames = _frame_files(source) if source and not is_own and is_video(Path(settings["data"])) else {}
        self._has_frames = is_own or bool(self._frames)
        self._begun = self._resuming = self._has_mesh = False
        self._latest: tuple[Checkpoint, Timing, Mesh] | None = None
        self._due = 0.0

    @cached_property
    def changes(self) -> list[str]:
        """How this run differs from the one that was in the folder."""
        earlier = self.folder.identity
        if earlier is None:
            return []
        changes = differences(earlier, self.identity)
        if self._surveyed and self.finished and earlier.get("data") != self.identity.get("data"):
            # The first release's `Result.save` took the fingerprint of the surveyed field.
            with suppress(InputError):  # then that field is not to be had again, so it has changed
                changes = differences(earlier, run_identity(self.settings, self._surveyed(), self.start))
        return changes

    @property
    def finished(self) -> bool:
        return _is_finished(self.folder)

    def admit(self, *, resume: bool, overwrite: bool) -> tuple[Checkpoint | None, Timing]:
        """Raises unless the folder may be used. Returns the checkpoint to go on from, and the seconds spent on it."""
        path = self.folder.path
        check_folder(self.folder, resume=resume, overwrite=overwrite)
        self.folder.refuse_foreign(self._frames)
        if self.settings.get("isolate") and not self._has_masks:
            self._check_room_for_masks()
        if self.folder.identity is None or overwrite:
            return None, {}
        if self.changes:
            raise InputError(
                f"Cannot resume {path}, because these changed: {'; '.join(self.changes)}. "
                f"Use the settings in {path / SETTINGS}, or start again with `overwrite=True`."
            )
        if self.finished:
            raise AlreadyFinished(f"{path} is already finished, and its mesh is {path / MESH}.")
        if not self.folder.has(CHECKPOINT):
            return None, {}
        self._resuming = True
        log.info("Resuming from %s.", path / CHECKPOINT)
        return read_checkpoint(path / CHECKPOINT)

    def _check_room_for_masks(self) -> None:
        root, data = self.folder.path.resolve(), Path(self.settings.get("data", self.folder.path / MESH)).resolve()
        homes = {reader.photo.path.resolve().parent for reader in readers_of(self._as_read).values()}
        if root in (data, *homes, *(home.parent for home in homes)):
            raise InputError(
                f"{self.folder.path} holds the data set, which would take the object's {MASKS} folder for its own. "
                "Choose another output folder, such as one inside it."
            )
        self.folder.refuse_foreign(mask_file(view.name) for view in self._as_read.views)

    def _begin(self) -> None:
        """Makes the folder this run's, once."""
        if not self._begun:
            if not self._resuming:
                self.folder.restart(self.identity, keep=self._read_from)
            self.folder.announce(self._frames)
            for name, path in self._frames.items():
                self.folder.write(name, read_bytes(path))
            # With its own frames, the run needs neither the video nor the cache again.
            settings = {**self.settings, "data": DATA_SET} if self._has_frames else self.settings
            settings = {**settings, "isolate": MASKS} if self._has_masks else settings
            for name, content in setup_files(settings, self.start).items():
                self.folder.write(name, content)
            if "data" in settings and not self._has_frames:
                self.folder.write(WAY_TO_DATA, way_to_data(self.folder.path, settings["data"]))
            self._begun = True

    def note(self, progress: Progress, timing: Timing) -> None:
        """Remembers where the fit stands, and writes that down if it is time to."""
        if progress.mesh is None:
            return
        if progress.checkpoint is None:  # LM has ended, and nothing that follows may lose its mesh
            self.write_mesh(progress.mesh())
            return
        # Not `progress` itself, which would keep its round and all the photographs in memory.
        self._latest = progress.checkpoint(), timing, progress.mesh()
        if time.monotonic() >= self._due:
            self._write_checkpoint(*self._latest[:2])

    def _write_checkpoint(self, checkpoint: Checkpoint, timing: Timing) -> None:
        self._begin()
        began = time.monotonic()
        self.folder.write(CHECKPOINT, checkpoint_bytes(checkpoint, timing))
        self._due = time.monotonic() + max(SHORTEST_INTERVAL, (time.monotonic() - began) / TIME_SHARE)

    def write_mesh(self, mesh: Mesh) -> None:
        self._begin()
        self.folder.write(MESH, mesh_bytes(mesh, ".ply"))
        self._has_mesh = True

    def write_files(self, contents: Contents) -> None:
        if self._has_masks:
            contents = {name: content for name, content in contents.items() if not name.startswith(f"{MASKS}/")}
        self.folder.announce(contents)
        thread_map(lambda name: self.folder.write(name, contents[name]()), contents)

    def finish(self, metrics: dict[str, Any]) -> None:
        """Marks the run as finished, by writing metrics.json."""
        self.folder.write(METRICS, metrics_bytes(metrics))
        self.folder.remove(CHECKPOINT)

    def rescue(self) -> None:
        """Saves the latest state and the best mesh of a run that was interrupted, or that failed."""
        if self._latest is None or (self._begun and self.finished):
            return
        checkpoint, timing, mesh = self._latest
        self._write_checkpoint(checkpoint, timing)
        if self._has_mesh:
            log.warning("The fit is done, and saved as %s. Score it with `resume=True`.", self.folder.path / MESH)
            return
        self.write_mesh(mesh)
        log.info("Saved the best mesh so far as %s. Go on with `resume=True`.", self.folder.path / MESH)


def _subfolders_read(folder: Path, field: LightField) -> set[str]:
    """Those of the run folder that hold the field's pictures. A run must not remove its own input."""
    root, homes = folder.resolve(), {reader.photo.path.parent for reader in readers_of(field).values()}
    return {home.relative_to(root).parts[0] for home in map(Path.resolve, homes) if root in home.parents}


def _frame_files(source: Path) -> dict[str, Path]:
    """By their names in a run folder, the files of a video's data set, in the order in which to write them."""
    return {f"{DATA_SET}/{path.relative_to(source).as_posix()}": path for path in data_set_files(source)}
