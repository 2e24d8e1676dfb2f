"""Times the steps that a torch backend takes over: the calls through `Backend` and `Matcher`, and nothing else.

Code that calls the CPU's kernels by itself stays on the host with any backend, and is not counted.
"""

import time
from collections.abc import Callable, Iterator
from inspect import isclass, isfunction
from typing import Any

from lfopt.lumigraph import backend
from lfopt.stereo.matcher import Matcher


def _methods(protocol: type) -> set[str]:
    return {name for name, member in vars(protocol).items() if isfunction(member) and not name.startswith("_")}


# Both sides implement each of these, so every method here has a twin on the device.
INTERFACES = [
    _methods(each)
    for each in (Matcher, *vars(backend).values())
    if isclass(each) and getattr(each, "_is_protocol", False) and _methods(each)
]


class DeviceClock:
    """`seconds` is the CPU time of those steps. It is meant for a run on one thread."""

    def __init__(self, now: Callable[[], float] = time.thread_time) -> None:
        self.seconds, self._now, self._since, self._running = 0.0, now, 0.0, False

    def watching(self, value: Any) -> Any:
        """A stand-in for an implementation of an interface, or for the work that one has put off; else the value."""
        has = set(dir(type(value)))
        if steps := {name for names in INTERFACES if names <= has for name in names}:
            return _Watched(value, {name: self.watching(getattr(value, name)) for name in steps})
        if isinstance(value, Iterator):
            return self._drained(value)
        if not callable(value):
            return value

        def step(*arguments: Any, **keywords: Any) -> Any:
            keywords = {name: self._on_host(each) for name, each in keywords.items()}
            return self.watching(self._call(True, value, *map(self._on_host, arguments), **keywords))

        return step

    def _drained(self, items: Iterator[Any]) -> Iterator[Any]:
        end = object()
        while (item := self._call(True, next, items, end)) is not end:
            yield item

    def _on_host(self, argument: Any) -> Any:
        """A caller's function runs on the host, though a step calls it."""
        if not callable(argument):
            return argument
        return lambda *arguments, **keywords: self._call(False, argument, *arguments, **keywords)

    def _call(self, running: bool, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        before = self._switch(running)
        try:
            return function(*arguments, **keywords)
        finally:
            self._switch(before)

    def _switch(self, running: bool) -> bool:
        before, now = self._running, self._now()
        self.seconds += before * (now - self._since)
        self._since, self._running = now, running
        return before


class _Watched:
    def __init__(self, original: Any, steps: dict[str, Any]) -> None:
        vars(self).update(steps, _original=original)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)
