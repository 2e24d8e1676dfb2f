"""Messages and progress on standard error."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lfopt.cli.wording import with_flags

ShowProgress = Callable[[str, int, int, str], None]
"""Takes a stage's name, how many of how many steps are done (0 of 0 if unknown), and a remark."""


def say(message: str) -> None:
    # Looked up at each call, since a progress bar swaps the stream to keep itself below the messages.
    print(with_flags(message), file=sys.stderr, flush=True)


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


def show_log() -> None:
    """Sends the library's log to standard error."""
    log = logging.getLogger("lfopt")
    log.setLevel(logging.INFO)
    if not any(isinstance(handler, _Messages) for handler in log.handlers):
        log.addHandler(_Messages())


def time_left(seconds: float | None, is_compiling: bool = False) -> str:
    """No more exact than such an estimate is. It does not foresee the compiling."""
    if seconds is None:
        return ""
    rounded = max(round(seconds), 1) if seconds < 10 else 5 * round(seconds / 5)
    amount = f"{rounded} s" if seconds < 90 else f"{round(seconds / 60)} min"
    return f"about {amount} left" + (", besides compiling" if is_compiling else "")


@contextmanager
def progress_bar() -> Iterator[ShowProgress]:
    """A live bar on a terminal. In a log file, one line for each stage."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = [SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()]
    bar = Progress(*columns, TextColumn("{task.fields[remark]}", markup=False), console=console, transient=True)
    current, named = "", set()

    def show(stage: str, done: int, total: int, remark: str) -> None:
        nonlocal current
        if stage != current:
            current = stage
            for task in bar.task_ids:
                bar.remove_task(task)
            bar.add_task(stage, total=total or None, remark="")
            if not console.is_interactive and stage not in named:
                named.add(stage)
                say(f"{stage}..." + (f" {remark}" if remark else ""))
        remark = f"{done}/{total}  {remark}" if total else remark
        bar.update(bar.task_ids[0], completed=done, total=total or None, remark=remark)

    if console.is_interactive:
        with bar:
            yield show
    else:
        yield show
