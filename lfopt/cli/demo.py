"""`lfopt demo`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from lfopt.cli.flags import NoReport, Overwrite, with_settings
from lfopt.cli.optimize import optimize

SCENE = Path(__file__).with_name("demo.toml")
DEFAULT_OUT = Path("runs/demo")


@with_settings("backend", "device")
def demo(
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help=f"The run folder; {DEFAULT_OUT}, numbered if that exists.")
    ] = None,
    overwrite: Overwrite = False,
    no_report: NoReport = False,
    **settings: Any,
) -> None:
    """Fit a proxy to a built-in still life. Needs no data."""
    if out is None:
        out, number = DEFAULT_OUT, 1
        while out.exists() and not overwrite:
            number += 1
            out = DEFAULT_OUT.with_name(f"{DEFAULT_OUT.name}-{number}")
    optimize(SCENE, out, overwrite=overwrite, no_report=no_report, **settings)
