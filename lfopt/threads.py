"""One pool of threads for work that releases the GIL.

Work is cut up without regard to the number of threads, so results do not depend on it.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, reduce
from operator import iadd
from typing import Any, TypeVar

from lfopt.errors import InputError
from lfopt.interrupts import interruptible

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

THREADS_VARIABLE = "LFOPT_THREADS"
SUMMED_PARTS = 4  # a fixed number, so that rounding does not depend on the threads; each part has its own arrays
_WORKER_NAME = "lfopt-worker"


def thread_count() -> int:
    """`LFOPT_THREADS` if set, else the number of cores that this process may use."""
    asked = os.environ.get(THREADS_VARIABLE)
    if not asked:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not asked.isdecimal() or int(asked) < 1:
        raise InputError(f"{THREADS_VARIABLE} is {asked!r}; set it to a whole number from 1, or unset it.")
    return int(asked)


@cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process because threads do not survive a fork.
    return ThreadPoolExecutor(size, thread_name_prefix=_WORKER_NAME)


def _on_worker() -> bool:
    return threading.current_thread().name.startswith(_WORKER_NAME)


def thread_stream(work: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
    """Yields `work` of every item, in order. A nested call runs on its caller's thread."""
    work, items = interruptible(work), list(items)
    if len(items) < 2 or thread_count() == 1 or _on_worker():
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


def for_ranges(kernel: Callable[..., object], count: int, *arguments: object) -> None:
    """Calls `kernel(start, stop, *arguments)` on ranges that tile `count` independent items."""
    parts = 1 if _on_worker() or thread_count() == 1 else max(1, min(2 * thread_count(), count))
    thread_map(lambda part: kernel(count * part // parts, count * (part + 1) // parts, *arguments), range(parts))
