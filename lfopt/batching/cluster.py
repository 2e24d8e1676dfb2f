"""Runs scenes on Dask distributed. Orders carry paths, so the workers need the same file system."""

import logging
import os
import threading
import uuid
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from lfopt.batching.processes import Answer, Answers, Order, WorkerProcess, share_out
from lfopt.errors import InputError
from lfopt.threads import THREADS_VARIABLE, thread_count

log = logging.getLogger(__name__)

CONNECT_SECONDS = 15  # time for a scheduler to answer; a wrong address takes this long to fail
ASKING_SECONDS = 0.5  # between a task's questions whether it is still wanted
IDLE_SECONDS = 2.0  # that a process waits for Dask's next task, before it ends and frees its memory


def connect(address: str) -> Any:
    """A client of the scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask. Install it with: pip install 'lfopt[cluster]'") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check that it runs, and that the address looks "
            "like tcp://HOST:8786."
        ) from None
    if not client.nthreads():
        log.info("The scheduler has no workers yet. Waiting for them.")
    return client


def run_on_cluster(orders: Sequence[Order], client: Any) -> Answers:
    """Runs the orders as Dask tasks. Dask hands the task of a lost worker to another, which resumes it."""
    from distributed import as_completed

    keys = [f"lfopt-{uuid.uuid4().hex}" for _ in orders]
    futures = [client.submit(run_order, order, key, key=key) for order, key in zip(orders, keys, strict=True)]
    indices = {key: index for index, key in enumerate(keys)}
    with client.as_current():
        finishing = as_completed(futures)
    for future in finishing:
        try:
            answer = future.result()
        except Exception as error:  # lost workers, a lost scheduler, or a worker without lfopt
            answer = {"status": "failed", "error": f"Dask could not run the scene: {type(error).__name__}: {error}"}
        yield indices[future.key], answer


def run_order(order: Order, key: str) -> Answer:
    """The Dask task. The scene runs in a process apart, so that a crash cannot take the Dask worker with it."""
    from distributed import get_client, get_worker

    client, host = get_client(), get_worker().address
    slots = 1 if os.environ.get(THREADS_VARIABLE) else client.nthreads([host])[host]
    worker = _idle.take() or WorkerProcess(share_out(slots, thread_count(), [])[-1])
    answered = threading.Event()

    def stop_if_cancelled() -> None:
        # Dask cannot stop a task's thread. Its scheduler only forgets the task, when the client is stopped or dies.
        with suppress(Exception):  # a scheduler that is lost has cancelled it too
            while not answered.wait(ASKING_SECONDS):
                if key not in client.processing([host]).get(host, ()):
                    break
            else:
                return
        worker.dismiss()

    watcher = threading.Thread(target=stop_if_cancelled, daemon=True)
    watcher.start()
    try:
        return worker.run(order)
    finally:
        answered.set()
        watcher.join()
        _idle.keep(worker)


class _IdleWorkers:
    """Processes that wait a moment for the next scene, which then need not import lfopt and load its kernels."""

    def __init__(self) -> None:
        self._expiries: dict[WorkerProcess, threading.Timer] = {}
        self._guard = threading.Lock()

    def take(self) -> WorkerProcess | None:
        with self._guard:
            if not self._expiries:
                return None
            worker, expiry = self._expiries.popitem()
            expiry.cancel()
            return worker

    def keep(self, worker: WorkerProcess) -> None:
        if worker.dismissed:
            worker.close()
            return
        expiry = threading.Timer(IDLE_SECONDS, self._expire, [worker])
        expiry.daemon = True
        with self._guard:
            self._expiries[worker] = expiry
            expiry.start()

    def _expire(self, worker: WorkerProcess) -> None:
        with self._guard:
            still_idle = self._expiries.pop(worker, None) is not None
        if still_idle:
            worker.close()


_idle = _IdleWorkers()
