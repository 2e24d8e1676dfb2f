"""The batch itself: find the scenes, hand them out, and keep the summary up to date."""

import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from lfopt.api.scene_files import check_flags
from lfopt.batching.cluster import connect, run_on_cluster
from lfopt.batching.processes import run_locally
from lfopt.batching.summary import Row, index_html, summary_csv
from lfopt.batching.tasks import INDEX, SUMMARY, find_tasks
from lfopt.errors import InputError
from lfopt.runs.folder import OutputFolder, claim
from lfopt.scalars import plain_arguments

SECONDS_BETWEEN_SUMMARIES = 2.0
SUMMARY_TIME_SHARE = 0.02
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
    those whose settings or input changed, and resumes the unfinished.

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
    rows = [
        Row(task.name, "failed" if task.error else "unfinished", error=task.error, source=task.source, swept=task.swept)
        for task in tasks
    ]
    sound = [index for index, task in enumerate(tasks) if not task.error]
    common = {"overwrite": overwrite, "report": report}
    orders = [{"folder": str(out / tasks[index].name), "settings": tasks[index].settings, **common} for index in sound]

    with ExitStack() as stack:
        folder = stack.enter_context(claim(out))
        client = None if scheduler is None else stack.enter_context(closing(connect(scheduler)))
        _adopt(folder)
        due = _write_summary(folder, rows)
        stack.callback(_write_summary, folder, rows)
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
            if time.monotonic() >= due:
                due = _write_summary(folder, rows)
    return rows


def _adopt(folder: OutputFolder) -> None:
    if folder.identity not in (None, IDENTITY):
        raise InputError(f"{folder.path} holds a single run. Choose another folder for the batch.")
    folder.refuse_foreign([SUMMARY, INDEX])
    if folder.identity is None:
        folder.restart(IDENTITY)


def _write_summary(folder: OutputFolder, rows: list[Row]) -> float:
    """Writes both files, and returns the time from which it is worth doing again."""
    began = time.monotonic()
    folder.write(SUMMARY, summary_csv(rows))
    folder.write(INDEX, index_html(rows, folder.path))
    return time.monotonic() + max(SECONDS_BETWEEN_SUMMARIES, (time.monotonic() - began) / SUMMARY_TIME_SHARE)
