"""`lfopt batch`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import lfopt
from lfopt.cli.flags import NoReport, with_settings
from lfopt.cli.terminal import progress_bar, say

if TYPE_CHECKING:
    from lfopt.batching.row import Row


@with_settings()
def batch(
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="Data sets, scene files, or folders of them.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets one run folder a scene, and the summary.")],
    jobs: Annotated[int | None, typer.Option(metavar="N", help="How many local processes; 1 unless given.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Changes nothing: a batch always resumes.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Redo finished scenes too.")] = False,
    no_report: NoReport = False,
    **settings: Any,
) -> None:
    """Optimise every data set and scene file under the paths.

    The same command again skips finished scenes, redoes those that changed, and resumes the unfinished.
    """
    with progress_bar() as show:

        def progress(row: "Row | None", done: int, total: int) -> None:
            if row is not None:
                say(f"[{done}/{total}] {row.scene}: {_outcome(row)}")
            show("Optimising scenes", done, total, "")

        rows = lfopt.batch(
            paths,
            out,
            jobs=jobs,
            scheduler=scheduler,
            overwrite=overwrite,
            report=not no_report,
            progress=progress,
            **settings,
        )
    done = sum(row.status == "done" for row in rows)
    if done:
        from lfopt.batching.summary import Summary

        print(Summary(rows).headline().markdown())
    print(f"{done} of {len(rows)} scenes done. The summary is in {out}: open index.html or summary.csv.")
    if done < len(rows):
        raise typer.Exit(1)


def _outcome(row: "Row") -> str:
    if row.status != "done":
        return f"{row.status}. {row.error}"
    if row.psnr_before is None or row.psnr_after is None:
        return f"no view has a score ({row.action})"
    weighting = ", weighted by alpha," if row.weighting == "alpha" else ""
    return f"{row.psnr_before:.2f} to {row.psnr_after:.2f} dB{weighting} on the {row.backend} backend ({row.action})"
