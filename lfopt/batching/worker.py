"""The process that runs scenes: one order a line in, as JSON, and log lines and one answer out.

The end of its input means that its master has stopped or died. It then acts as on Ctrl-C, and saves what it has.
"""

import _thread
import json
import logging
import queue
import signal
import threading
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from lfopt.api.job import Job
from lfopt.api.optimize import run_into
from lfopt.api.settings import Settings
from lfopt.batching.row import figures_of
from lfopt.children import send, take_pipes
from lfopt.errors import LfoptError
from lfopt.runs.checkpoints import CHECKPOINT, is_readable_checkpoint
from lfopt.runs.files import REPORT
from lfopt.runs.folder import claim
from lfopt.runs.metrics_file import read_metrics

LOCK_PATIENCE = 20  # seconds for the worker of a killed batch to save and let go


def run_scene(path: Path, settings: dict[str, Any], overwrite: bool, report: bool) -> dict[str, Any]:
    """Brings one run folder up to date, and returns its columns of the summary."""
    with claim(path, LOCK_PATIENCE) as folder:
        job = Job.of(Settings.from_table(settings), resumed=None if overwrite else folder)
        writer = job.writer(folder)
        if folder.identity is None:
            action = "new"
        elif overwrite or writer.changes:
            action = "redone"
        elif writer.finished:
            action = "redone" if report and not folder.has(REPORT) else "skipped"
        else:
            action = "resumed" if is_readable_checkpoint(path / CHECKPOINT) else "redone"
        if action != "skipped":
            run_into(writer, job, resume=action == "resumed", overwrite=action == "redone", report=report)
        metrics = read_metrics(path)
    return {"status": "done", "action": action, **figures_of(metrics)}


def _answer(order: dict[str, Any]) -> dict[str, Any]:
    try:
        return run_scene(Path(order["folder"]), order["settings"], order["overwrite"], order["report"])
    except LfoptError as error:
        return {"status": "failed", "error": str(error)}
    except Exception as error:  # a bug, or a full memory, in one scene must not stop the others
        place = traceback.extract_tb(error.__traceback__)[-1]
        return {"status": "failed", "error": f"{error!r} in {Path(place.filename).name}, line {place.lineno}"}


class _Forwarder(logging.Handler):
    def __init__(self, channel: TextIO) -> None:
        super().__init__()
        self.channel = channel

    def emit(self, record: logging.LogRecord) -> None:
        # Each scene's routine messages would drown the batch's. A long pause needs explaining.
        if record.levelno >= logging.WARNING or record.name == "lfopt.jit" or hasattr(record, "explains_pause"):
            send(self.channel, {"log": record.getMessage(), "level": record.levelno})


def _listen(lines: BinaryIO, orders: queue.SimpleQueue) -> None:
    with lines:
        for line in lines:
            orders.put(line)
    _thread.interrupt_main()
    orders.put(None)


def main() -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs inherit it as ignored
    lines, channel = take_pipes()
    log = logging.getLogger("lfopt")
    log.setLevel(logging.INFO)
    log.addHandler(_Forwarder(channel))
    orders: queue.SimpleQueue = queue.SimpleQueue()
    with suppress(KeyboardInterrupt):
        threading.Thread(target=_listen, args=(lines, orders), daemon=True).start()
        while line := orders.get():
            send(channel, _answer(json.loads(line)))


if __name__ == "__main__":
    main()
