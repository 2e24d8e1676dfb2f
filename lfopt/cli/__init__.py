"""The `lfopt` command. Commands import the library only when they run, so that `--help` is quick."""

import atexit
import errno
import gc
import os
import signal
import sys
from itertools import pairwise
from typing import Annotated

import typer

import lfopt
from lfopt.cli import calibrate, wording
from lfopt.cli.backends import backends
from lfopt.cli.batch import batch
from lfopt.cli.compare import compare
from lfopt.cli.demo import demo
from lfopt.cli.evaluate import evaluate
from lfopt.cli.info import info
from lfopt.cli.optimize import optimize
from lfopt.cli.render import render
from lfopt.cli.streams import forgiving_streams
from lfopt.cli.terminal import say, show_log
from lfopt.errors import InputError, LfoptError

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130  # exit codes; the last is the shells' for SIGINT
BAD_PATH = {errno.EACCES, errno.ELOOP, errno.ENAMETOOLONG}
OBJECTS_BETWEEN_COLLECTIONS = 500_000  # new objects; more than the imports make

app = typer.Typer(
    help="Turns photographs into a small triangle mesh through which a light-field renderer reproduces new views.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for command in (demo, info, optimize, render, evaluate, compare, batch, backends):
    app.command()(command)
app.add_typer(calibrate.app, name="calibrate")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"lfopt {lfopt.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    show_log()
    commands = context.command.commands  # type: ignore[attr-defined]
    own, of_fit = (
        {flag for parameter in commands[name].params for flag in parameter.opts}
        for name in (context.invoked_subcommand, "optimize")
    )
    wording.flags_of_optimize_alone = of_fit - own if context.invoked_subcommand != "calibrate" else set()


def main() -> None:
    """Runs the command."""
    # lfopt's own threads fill the cores. Those of BLAS would only spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Numba and SciPy load many lasting objects. Searching them for cycles, then and at exit, would take half a second.
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # a fit outlives its terminal
    output = forgiving_streams()
    try:
        _run()
    except SystemExit as ending:
        output.flush()
        if ending.code or output.failure is None or isinstance(output.failure, BrokenPipeError):
            raise
        say(f"Error: the work is done, but standard output could not be written: {output.failure.strerror}.")
        sys.exit(FAILED)


def _run() -> None:
    """Turns an expected error into one message and its exit code."""
    try:
        words = sys.argv[1:]
        if "--out=" in words or ("--out", "") in pairwise(words):  # Typer would hand on the working folder
            raise InputError("--out has no name. Give one, or . for the working folder.")
        app(prog_name="lfopt")
    except LfoptError as error:
        say(f"Error: {error}")
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)
    except OSError as error:
        if error.errno not in BAD_PATH or error.filename is None:
            raise
        # Even a test of whether such a path exists raises, so the error is caught here for all callers.
        say(f"Error: {error.filename}: {error.strerror}. Check the path and its access rights.")
        sys.exit(BAD_INPUT)
    except MemoryError:
        say("Error: out of memory. Close other programs, raise `downscale=...` or lower `max_vertices=...`.")
        sys.exit(FAILED)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
