"""Python processes that do part of lfopt's work, and talk in lines of JSON.

Each runs a module afresh. Unlike `multiprocessing`, that never runs the user's script again, so the script needs no
`__main__` guard, and it is allowed inside any kind of worker.
"""

import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, BinaryIO, TextIO

LAST_WORDS = 400  # bytes from the end of a dead child's output, which should name the cause
POLL_SECONDS = 0.2  # the longest that Ctrl-C goes unnoticed while a child is awaited


def start_child(module: str, output: IO[bytes], environment: Mapping[str, str]) -> subprocess.Popen[bytes]:
    """Runs `module` with this process's import path. Ctrl-C does not reach it, so its parent decides how it ends."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=output,
        env={**environment, "PYTHONPATH": os.pathsep.join(str(path) or os.curdir for path in sys.path)},
        **_out_of_reach_of_ctrl_c(),
    )


def _out_of_reach_of_ctrl_c() -> dict[str, Any]:
    """Keywords of `Popen`."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}


def give_order(child: subprocess.Popen[bytes], order: Mapping[str, Any]) -> None:
    with suppress(OSError):  # it has just died, which the reader will find
        assert child.stdin is not None
        child.stdin.write(json.dumps(order, default=str).encode() + b"\n")
        child.stdin.flush()


def cause_of_death(who: str, code: int, output: IO[bytes], to_save_memory: str) -> str:
    """How a child ended with this exit `code`, and the last of its `output`."""
    output.seek(max(0, output.seek(0, os.SEEK_END) - LAST_WORDS))
    words = " ".join(output.read().decode(errors="replace").split())
    name = {-number: number.name for number in signal.Signals}.get(code)
    cause = f"{who} was killed by {name}." if name else f"{who} ended with exit code {code}."
    if name == "SIGKILL":
        cause += f" It may have run out of memory: {to_save_memory}."
    return f"{cause} Its last output: {words}" if words else cause


def take_pipes() -> tuple[BinaryIO, TextIO]:
    """In a child, the pipes from and to its parent, moved off the standard streams.

    Whatever a library prints then stays out of the answers. On Windows, loading SciPy hangs while a thread waits on
    standard input.
    """
    orders = os.fdopen(os.dup(0), "rb", buffering=0)  # unbuffered: a buffer's lock would hang the exit
    answers = os.fdopen(os.dup(1), "w")
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    os.dup2(2, 1)
    return orders, answers


def end_with_parent(orders: BinaryIO) -> None:
    """In a child that has read its last order: ends it as soon as the parent is gone."""

    def watch() -> None:
        orders.read()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def send(answers: TextIO, message: Mapping[str, Any]) -> None:
    with suppress(OSError):  # the parent is gone, and the end of the orders will say so
        answers.write(json.dumps(message) + "\n")
        answers.flush()
