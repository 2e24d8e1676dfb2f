"""`lfopt compare`."""

from pathlib import Path
from typing import Annotated

import typer

from lfopt.cli.flags import Overwrite


def compare(
    runs: Annotated[
        list[Path],
        typer.Argument(metavar="RUN RUN...", help="The folders of finished runs, or of the rows of evaluate."),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The HTML page to write.")],
    overwrite: Overwrite = False,
) -> None:
    """Put runs side by side in one page: pictures, figures and convergence curves."""
    from lfopt.api.compare import compare_runs

    compare_runs(runs, out, overwrite=overwrite)
    print(f"Wrote {out}")
