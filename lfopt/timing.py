"""How long each stage of a run takes, with compiling apart, so that a first run's times are those of any other."""

import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

Timing = dict[str, float]
"""Seconds by the names in `STAGES`."""

FIT_STAGES = ("reading", "survey", "cameras", "depth", "surface", "optimising")
STAGES = (*FIT_STAGES, "scoring", "compiling")
LONGEST_LOADING = 2.0  # seconds for all kernels of a run


class _CompilerClock:
    """Runs while any thread compiles a kernel, or loads a compiled one."""

    def __init__(self) -> None:
        self._guard, self._users, self._began, self._seconds = threading.Lock(), 0, 0.0, 0.0

    def start(self) -> None:
        with self._guard:
            self._began = self._began if self._users else time.perf_counter()
            self._users += 1

    def stop(self) -> None:
        with self._guard:
            self._seconds += time.perf_counter() - self._began if self._users == 1 else 0.0
            self._users = max(self._users - 1, 0)  # one may have begun before this clock was listening

    def read(self) -> tuple[float, float]:
        """Two clocks: one that stands still during compiling, and one that runs only then."""
        with self._guard:
            now = time.perf_counter()
            if self._users:
                return self._began - self._seconds, self._seconds + now - self._began
            return now - self._seconds, self._seconds


compiler_clock = _CompilerClock()


def working_seconds() -> float:
    """As `time.perf_counter`, less the time spent compiling."""
    return compiler_clock.read()[0]


def compiling_seconds() -> float:
    """Of this process so far."""
    return compiler_clock.read()[1]


def is_first_run(since: float = 0.0) -> bool:
    """Whether kernels have been compiled, and not just loaded, `since` that reading of `compiling_seconds`."""
    return compiling_seconds() - since > LONGEST_LOADING


def fit_seconds(timing: Mapping[str, float]) -> float:
    return sum(timing.get(stage, 0.0) for stage in FIT_STAGES)


class Stopwatch:
    """Adds to the `earlier` times. A stage inside another stops the outer one's watch."""

    def __init__(self, *earlier: Mapping[str, float]) -> None:
        self._timing = {stage: sum((each.get(stage, 0.0) for each in earlier), 0.0) for stage in STAGES}
        self._stage: str | None = None
        self._mark = compiler_clock.read()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self.read()
        outer, self._stage = self._stage, name
        try:
            yield
        finally:
            self.read()
            self._stage = outer

    def read(self) -> Timing:
        (working, compiling), self._mark = self._mark, compiler_clock.read()
        if self._stage is not None:
            self._timing[self._stage] += self._mark[0] - working
            self._timing["compiling"] += self._mark[1] - compiling
        return dict(self._timing)
