"""The batch itself: find the scenes, hand them out, and keep the summary up to date."""

import logging
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from lfopt.api.scene_files import check_flags
from lfopt.batching.cluster import connect, run_on_cluster
from lfopt.batching.processes import run_locally
from lfopt.batching.row import Row
from lfopt.batching.summary import summary_files
from lfopt.batching.tasks import INDEX, PLOT, STAND_INS, Task, find_tasks
from lfopt.errors import InputError, LfoptError
from lfopt.runs.files import SUMMARY
from lfopt.runs.folder import OutputFolder, claim
from lfopt.scalars import plain_arguments

log = logging.getLogger(__name__)

SECONDS_BETWEEN_SUMMARIES = 2.0  # at least, so that many skipped scenes do not each rewrite the files
SUMMARY_TIME_SHARE = 0.02  # of the batch's time at most, since a summary of many scenes is slow to write
IDENTITY = {"batch": True}


@plain_arguments
def batch(
    paths: str | PathLike[str] | Iterable[str | PathLike[str]],
    out: str | PathLike[str],
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    report: bool = True,
    progress: Callable[[Row | None, int, int], None] | None = None,
    **settings: Any,
) -> list[Row]:
    """Optimises every data set and scene file under `paths` into `out`, and returns the rows of summary.csv.

    A scene that fails gets a row with its cause, and the others go on. Called again, it skips finished scenes, redoes
    those whose settings or input changed, and resumes the unfinished. `out` also gets the scores and their means as
    CSV, Markdown and LaTeX, and for a sweep a plot.

    Args:
        jobs: How many local processes share the cores and GPUs; 1 unless given.
        scheduler: The address of a Dask scheduler, to use in place of local processes.
        overwrite: Redo finished scenes too.
        report: Whether each run gets a report.html.
        progress: Called with the row that has just ended (`None` at the start), how many have, and of how many.
        settings: As for `optimize`. They override the scene files.
    """
    if jobs is not None and (not isinstance(jobs, int) or jobs < 1):
        raise InputError(f"jobs must be a whole number from 1, not {jobs!r}.")
    if jobs is not None and scheduler is not None:
        raise InputError("`jobs=...` counts local processes, and `scheduler=...` uses a cluster's. Give only one.")
    check_flags(settings)
    tell = progress or (lambda row, done, total: None)
    roots = [Path(paths)] if isinstance(paths, str | PathLike) else [Path(path) for path in paths]
    out = Path(out).absolute()
    tasks = find_tasks(roots, settings, out)
    rows = [_first_row(task) for task in tasks]
    sound = [index for index, task in enumerate(tasks) if not task.error]
    common = {"overwrite": overwrite, "report": report}
    orders = [{"folder": str(out / tasks[index].name), "settings": tasks[index].settings, **common} for index in sound]

    with ExitStack() as stack:
        folder = stack.enter_context(claim(out))
        client = None if scheduler is None else stack.enter_context(closing(connect(scheduler)))
        _adopt(folder)
        summary = _Summary(folder, rows)
        summary.update()
        stack.callback(summary.write)
        tell(None, 0, len(rows))
        broken = [row for row in rows if row.error]
        for done, row in enumerate(broken, 1):
            tell(row, done, len(rows))
        if not orders:
            return rows
        answers = run_locally(orders, jobs or 1) if client is None else run_on_cluster(orders, client)
        for done, (order, answer) in enumerate(stack.enter_context(closing(answers)), len(broken) + 1):
            index = sound[order]
            rows[index] = replace(rows[index], **answer)
            tell(rows[index], done, len(rows))
            summary.update()
    return rows


def _first_row(task: Task) -> Row:
    status = "failed" if task.error else "unfinished"
    return Row(task.name, status, error=task.error, source=task.source, swept=task.swept, data_set=task.data_set)


def _adopt(folder: OutputFolder) -> None:
    if folder.identity not in (None, IDENTITY):
        raise InputError(f"{folder.path} holds a single run. Choose another folder for the batch.")
    folder.refuse_foreign([SUMMARY, INDEX])
    if folder.identity is None:
        folder.restart(IDENTITY)


class _Summary:
    """Keeps the tables, the plot and the page up to date. One that cannot be written never stops a scene.

    Windows lets no one replace a file that is open in Excel, so a stand-in is then written beside it.
    """

    def __init__(self, folder: OutputFolder, rows: list[Row]) -> None:
        self._folder, self._rows, self._due = folder, rows, 0.0
        self._stale: set[str] = set()

    def update(self) -> None:
        """Writes the files, unless that was done a moment ago."""
        began = time.monotonic()
        if began >= self._due:
            with suppress(LfoptError):  # if this lasts, the last write reports it
                self.write()
            now = time.monotonic()
            self._due = now + max(SECONDS_BETWEEN_SUMMARIES, (now - began) / SUMMARY_TIME_SHARE)

    def write(self) -> None:
        files = summary_files(self._rows, self._folder.path)
        for name, content in files.items():
            self._write(name, content)
        if PLOT not in files:
            with suppress(LfoptError):
                self._folder.remove(PLOT)  # of an earlier sweep

    def _write(self, name: str, content: bytes) -> None:
        try:
            self._folder.write(name, content)
        except LfoptError:
            self._folder.write(STAND_INS[name], content)
            if name not in self._stale:
                log.warning(
                    "%s cannot be replaced; is it open elsewhere, or not lfopt's? Until it can, read %s beside it.",
                    self._folder.path / name,
                    STAND_INS[name],
                )
            self._stale.add(name)
        else:
            self._stale.discard(name)
            with suppress(LfoptError):
                self._folder.remove(STAND_INS[name])
