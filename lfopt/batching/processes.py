"""Runs scenes in worker processes, so that one that crashes costs only itself."""

import json
import logging
import os
import queue
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from lfopt.children import POLL_SECONDS, cause_of_death, give_order, start_child
from lfopt.threads import THREADS_VARIABLE, thread_count

log = logging.getLogger(__name__)

Order = dict[str, Any]
Answer = dict[str, Any]
Answers = Generator[tuple[int, Answer], None, None]
"""The index of each order with its answer, as they finish. Closing it stops the work."""

GPU_VARIABLE = "CUDA_VISIBLE_DEVICES"
UNFINISHED = {"status": "unfinished"}
SECONDS_TO_SAVE = 15  # that a dismissed worker gets to write its checkpoint before it is killed
# Dask sets this for its workers. Freed memory then goes back to the system at once, and each new array faults it in.
DASK_TRIMMING = ("MALLOC_TRIM_THRESHOLD_", "65536")


class WorkerProcess:
    """A process that is started when first needed, and again after it has died."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        inherited = dict(variable for variable in os.environ.items() if variable != DASK_TRIMMING)
        self._environment = {**inherited, "OPENBLAS_NUM_THREADS": "1", **environment}
        self._process: subprocess.Popen[bytes] | None = None
        self._output = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (closed by `close`)
        self._guard = threading.Lock()
        self.dismissed = False

    def run(self, order: Order) -> Answer:
        """Waits for the answer to one order."""
        process = self._send(order)
        if process is None or process.stdout is None:
            return UNFINISHED
        for line in process.stdout:
            if not line.endswith(b"\n"):
                break
            message = json.loads(line)
            if "log" not in message:
                return message
            log.log(message["level"], "%s: %s", Path(order["folder"]).name, message["log"])
        code = process.wait()
        with self._guard:
            return UNFINISHED if self.dismissed else {"status": "failed", "error": self._cause_of_death(code)}

    def dismiss(self) -> None:
        """Tells the process to save what it has and end."""
        with self._guard, suppress(OSError):
            self.dismissed = True
            if self._process is not None and self._process.stdin is not None:
                self._process.stdin.close()

    def close(self) -> None:
        """Dismisses the process, and waits until it has ended."""
        self.dismiss()
        if self._process is not None:
            try:
                self._process.wait(SECONDS_TO_SAVE)
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.wait()
        self._close_pipes()
        self._output.close()

    def _close_pipes(self) -> None:
        for pipe in (self._process.stdin, self._process.stdout) if self._process else ():
            with suppress(OSError):
                pipe.close()  # type: ignore[union-attr]

    def _send(self, order: Order) -> subprocess.Popen[bytes] | None:
        with self._guard:
            if self.dismissed:
                return None
            if self._process is None or self._process.poll() is not None:
                self._close_pipes()
                # It must be interrupted only once, through `dismiss`: a second time would spoil its save.
                self._process = start_child("lfopt.batching.worker", self._output, self._environment)
            self._output.seek(0)
            self._output.truncate()
            give_order(self._process, order)
            return self._process

    def _cause_of_death(self, code: int) -> str:
        return cause_of_death("The worker", code, self._output, "lower `jobs=...`, or raise `downscale=...`")


def run_locally(orders: Sequence[Order], jobs: int) -> Answers:
    """Runs the orders on `jobs` processes of this machine."""
    on_named_devices = any(":" in order["settings"].get("device", "") for order in orders)
    shares = share_out(min(jobs, len(orders)), thread_count(), [] if on_named_devices else visible_gpus())
    workers = [WorkerProcess(share) for share in shares]
    idle: queue.SimpleQueue[WorkerProcess] = queue.SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def run(order: Order) -> Answer:
        worker = idle.get()
        try:
            return worker.run(order)
        finally:
            idle.put(worker)

    with ThreadPoolExecutor(len(workers)) as pool:
        try:
            indices = {pool.submit(run, order): index for index, order in enumerate(orders)}
            for future in _as_completed(list(indices)):
                yield indices[future], future.result()
        finally:
            for worker in workers:
                worker.dismiss()
            for worker in workers:
                worker.close()


def _as_completed(futures: Sequence[Future[Answer]]) -> Iterator[Future[Answer]]:
    """Polls, since on Windows Ctrl-C does not interrupt a wait."""
    finished: queue.SimpleQueue[Future[Answer]] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(finished.put)
    remaining = len(futures)
    while remaining:
        with suppress(queue.Empty):
            yield finished.get(timeout=POLL_SECONDS)
            remaining -= 1


def share_out(jobs: int, cores: int, gpus: Sequence[str]) -> list[dict[str, str]]:
    """Each job's environment: an even share of the cores, and the GPUs in turn."""
    shares = []
    for job in range(jobs):
        threads = str(max(1, cores // jobs + (job < cores % jobs)))
        share = {THREADS_VARIABLE: threads, "OMP_NUM_THREADS": threads}
        shares.append(share | {GPU_VARIABLE: gpus[job % len(gpus)]} if gpus else share)
    return shares


def visible_gpus() -> list[str]:
    """The NVIDIA devices that this process may use, found without importing torch."""
    if GPU_VARIABLE in os.environ:
        return os.environ[GPU_VARIABLE].replace(",", " ").split()
    if shutil.which("nvidia-smi") is None:
        return []
    query = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
    try:
        return subprocess.run(query, capture_output=True, text=True, check=True, timeout=30).stdout.split()
    except (OSError, subprocess.SubprocessError):
        return []
