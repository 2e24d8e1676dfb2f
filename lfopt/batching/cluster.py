"""Runs scenes on Dask distributed. Orders carry paths, so the workers need the same file system."""

import logging
import os
from collections.abc import Sequence
from typing import Any

from lfopt.batching.processes import Answer, Answers, Order, WorkerProcess, share_out
from lfopt.errors import InputError
from lfopt.threads import THREADS_VARIABLE, thread_count

log = logging.getLogger(__name__)

CONNECT_SECONDS = 15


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

    futures = [client.submit(run_order, order, pure=False) for order in orders]
    indices = {future.key: index for index, future in enumerate(futures)}
    for future in as_completed(futures, loop=client.loop):
        try:
            answer = future.result()
        except Exception as error:  # lost workers, a lost scheduler, or a worker without lfopt
            answer = {"status": "failed", "error": f"Dask could not run the scene: {type(error).__name__}: {error}"}
        yield indices[future.key], answer


def run_order(order: Order) -> Answer:
    """The Dask task. The scene gets a process of its own, so that a crash cannot take the Dask worker with it."""
    from distributed import get_worker

    slots = 1 if os.environ.get(THREADS_VARIABLE) else get_worker().state.nthreads
    worker = WorkerProcess(share_out(slots, thread_count(), [])[-1])
    try:
        return worker.run(order)
    finally:
        worker.close()
