"""The `lfopt` command. Commands import the library only when they run, so that `--help` is quick."""

import atexit
import errno
import gc
import os
import sys
from typing import Annotated

import typer

import lfopt
from lfopt.cli import calibrate
from lfopt.cli.backends import backends
from lfopt.cli.batch import batch
from lfopt.cli.compare import compare
from lfopt.cli.demo import demo
from lfopt.cli.evaluate import evaluate
from lfopt.cli.info import info
from lfopt.cli.optimize import optimize
from lfopt.cli.render import render
from lfopt.cli.terminal import say, show_log
from lfopt.errors import InputError, LfoptError

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130  # exit codes; the last is the shells' for SIGINT
BAD_PATH = {errno.EACCES, errno.ELOOP, errno.ENAMETOOLONG}
OBJECTS_BETWEEN_COLLECTIONS = 50_000  # new objects; far above Python's default, to speed up imports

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
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    show_log()


def main() -> None:
    """Runs the command, and turns an expected error into one message and its exit code."""
    # lfopt's own threads fill the cores. Those of BLAS would only spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Numba and SciPy load many lasting objects. Searching them for cycles, then and at exit, would take half a second.
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a console in a legacy code page has no λ
    try:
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
        say("Error: out of memory. Try a larger --downscale or a smaller --max-vertices.")
        sys.exit(FAILED)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
