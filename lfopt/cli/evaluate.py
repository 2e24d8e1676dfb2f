"""`lfopt evaluate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from lfopt.cli.flags import READING_FLAGS, Overwrite, with_settings


def _option(metavar: str, text: str, *flags: str) -> Any:
    return typer.Option(*flags, metavar=metavar, help=text, show_default=False)


@with_settings("background", "holdout", "inputs", *READING_FLAGS, "backend", "device")
def evaluate(
    runs: Annotated[list[Path], typer.Argument(metavar="RUN...", help="Finished runs, and other methods' results.")],
    out: Annotated[
        Path | None, _option("FILE|DIR", "A .csv, .md or .tex file; or all, and what compare takes.")
    ] = None,
    submission: Annotated[Path | None, _option("DIR", "Write the HCI benchmark's submission there.")] = None,
    data: Annotated[Path | None, _option("DATASET", "The data set, if it has moved or no run is given.")] = None,
    names: Annotated[list[str] | None, _option("NAME", "What to call a row; once for each RUN.", "--name")] = None,
    overwrite: Overwrite = False,
    **settings: Any,
) -> None:
    """Score runs again without fitting, and other methods beside them, in one table.

    \b
    runs/fern       a finished run, or a folder of runs such as a batch
    rival.ply       a mesh (or .obj, .glb), rendered as a run's is
    rival.pfm       the centre view's disparity (or .npy)
    renders/        pictures or depth maps, named after their views
    submission/     disp_maps/ and runtimes/, as the HCI benchmark takes them

    Other methods are scored on the data set and split of the first run. Without a run, give --data and --holdout.
    """
    from lfopt.api.evaluate import evaluation

    backend, device = settings.pop("backend") or "auto", settings.pop("device")
    _, table = evaluation(runs, data, names or None, out, submission, overwrite, backend, device, settings)
    print(table.markdown(), end="")
    if written := [str(path) for path in (out, submission) if path]:
        print(f"\nWrote {' and '.join(written)}")
