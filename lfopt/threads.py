"""One pool of threads for work that releases the GIL.

Work is cut up without regard to the number of threads, so results do not depend on it.
"""

import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import cache, reduce
from operator import iadd
from pathlib import Path
from typing import Any, TypeVar

from lfopt.errors import InputError
from lfopt.interrupts import interruptible

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

THREADS_VARIABLE = "LFOPT_THREADS"
SUMMED_PARTS = 4  # a fixed number, so that rounding does not depend on the threads; each part has its own arrays
RUN_ROWS = 16_384  # of an array, which one task takes; NumPy's temporaries then stay in the cache
_WORKER_NAME = "lfopt-worker"


def thread_count() -> int:
    """`LFOPT_THREADS` if set, else the number of cores that this process may use, within a container's quota."""
    asked = os.environ.get(THREADS_VARIABLE)
    if not asked:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return math.ceil(min(cores, cpu_quota()))
    if not asked.isdecimal() or int(asked) < 1:
        raise InputError(f"{THREADS_VARIABLE} is {asked!r}; set it to a whole number from 1, or unset it.")
    return int(asked)


@cache
def cpu_quota(system: Path = Path("/")) -> float:
    """The cores' worth of time that Linux's control groups, of either version, allow this process; or infinity."""
    quota, root = math.inf, system / "sys/fs/cgroup"
    with suppress(OSError, ValueError):
        for line in (system / "proc/self/cgroup").read_text(encoding="utf-8").splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers:
                mount, names = root, ["cpu.max"]
            elif "cpu" in controllers.split(","):
                mount, names = root / "cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
            else:
                continue
            # Every group above limits it too, and a container may see its own group as the topmost.
            for each in (own := Path(group.lstrip("/")), *own.parents):
                with suppress(OSError, ValueError):  # no such file, or `max`
                    allowed, period = map(int, b" ".join((mount / each / name).read_bytes() for name in names).split())
                    quota = min(quota, allowed / period) if min(allowed, period) > 0 else quota
    return quota


class _SingleThreadedBlas:
    """Holds BLAS to one thread while any block is inside it, and gives the caller's setting back after the last."""

    def __init__(self) -> None:
        self._inside, self._limit, self._guard = 0, ExitStack(), threading.Lock()

    def __enter__(self) -> None:
        from threadpoolctl import threadpool_limits

        with self._guard:
            self._limit.enter_context(threadpool_limits(1, "blas"))  # each time, for libraries loaded since
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._guard:
            self._inside -= 1
            if not self._inside:
                self._limit.close()


single_threaded_blas = _SingleThreadedBlas()


@cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process because threads do not survive a fork.
    return ThreadPoolExecutor(size, thread_name_prefix=_WORKER_NAME)


def on_worker() -> bool:
    return threading.current_thread().name.startswith(_WORKER_NAME)


def thread_stream(work: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
    """Yields `work` of every item, in order. A nested call runs on its caller's thread."""
    work, items = interruptible(work), list(items)
    if len(items) < 2 or thread_count() == 1 or on_worker():
        return map(work, items)
    return _pool(thread_count(), os.getpid()).map(work, items)


def thread_map(work: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """All of `thread_stream` at once."""
    return list(thread_stream(work, items))


def thread_sums(add: Callable[..., None], items: Sequence[Any], *shapes: tuple[int, ...]) -> list[Any]:
    """Arrays of these `shapes`, to which `add(item, *arrays)` has added every item."""
    import numpy as np  # here, since the command's help loads this file and must not wait for NumPy

    def summed(part: int) -> list[Any]:
        sums = [np.zeros(shape) for shape in shapes]
        for item in items[part::SUMMED_PARTS]:
            add(item, *sums)
        return sums

    parts = thread_map(summed, range(min(SUMMED_PARTS, max(len(items), 1))))
    return [reduce(iadd, arrays) for arrays in zip(*parts, strict=True)]


def thread_rows(work: Callable[..., Any], *arrays: Any) -> Any:
    """The array `work(*arrays)`, for NumPy code that treats each row of the arrays on its own."""
    import numpy as np

    firsts = range(0, max(len(arrays[0]), 1), RUN_ROWS)
    return np.concatenate(thread_map(lambda first: work(*(each[first : first + RUN_ROWS] for each in arrays)), firsts))


def for_ranges(kernel: Callable[..., object], count: int, *arguments: object) -> None:
    """Calls `kernel(start, stop, *arguments)` on ranges that tile `count` independent items."""
    parts = 1 if on_worker() or thread_count() == 1 else max(1, min(2 * thread_count(), count))
    thread_map(lambda part: kernel(count * part // parts, count * (part + 1) // parts, *arguments), range(parts))
