"""Makes Ctrl-C take effect between pieces of work.

Python raises `KeyboardInterrupt` wherever it happens to be. Compiled code and finalisers swallow it, and in Numba's
loader, a zip file or a lock it leaves objects half built.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_pressed = False


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _on_signal(number: int, frame: FrameType | None) -> None:
    global _pressed
    _raise_if_pressed()
    _pressed = True


def _raise_if_pressed() -> None:
    if _pressed:
        raise KeyboardInterrupt


def check_interrupt() -> None:
    """Raises a deferred Ctrl-C. As in Python itself, only the main thread gets it."""
    if _on_main_thread():
        _raise_if_pressed()


def interruptible(work: Callable[[Item], Outcome]) -> Callable[[Item], Outcome]:
    """`work`, which raises the caller's deferred Ctrl-C instead of starting, on whichever thread it is to run."""

    def unless_interrupted(item: Item) -> Outcome:
        _raise_if_pressed()
        return work(item)

    return unless_interrupted if _on_main_thread() else work


@contextmanager
def deferred_interrupts() -> Iterator[None]:
    """Holds Ctrl-C back until the next check, or the end of the block. A second one acts at once."""
    global _pressed
    # A program with a handler of its own keeps it.
    if not _on_main_thread() or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, _on_signal)
    try:
        yield
    finally:
        try:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            _raise_if_pressed()  # also over another error: compiled code can turn a second Ctrl-C into one
        finally:
            _pressed = False
