"""The stopwatch, on a clock that the test turns."""

import itertools
import time

import numba
import pytest

import lfopt.jit  # noqa: F401 (it listens to the compiler)
from lfopt import timing
from lfopt.timing import Stopwatch, compiler_clock, fit_seconds


@pytest.fixture
def wait(monkeypatch):
    now = [time.perf_counter()]
    monkeypatch.setattr(timing, "time", type("Clock", (), {"perf_counter": staticmethod(lambda: now[0])}))
    return lambda seconds: now.__setitem__(0, now[0] + seconds)


def test_each_second_is_counted_once_and_compiling_apart(wait):
    stopwatch = Stopwatch({"reading": 1.0}, {"reading": 2.0, "compiling": 100.0})
    wait(1000)
    with stopwatch.stage("cameras"):
        wait(4)
        with stopwatch.stage("depth"):
            wait(8)
            compiler_clock.start()
            wait(16)
            compiler_clock.start()  # a kernel's step, or another thread
            assert stopwatch.read()["compiling"] == pytest.approx(116)
            wait(32)
            compiler_clock.stop()
            compiler_clock.stop()
        wait(64)
    wait(1000)
    times = {stage: seconds for stage, seconds in stopwatch.read().items() if seconds}
    assert times == pytest.approx({"reading": 3, "cameras": 68, "depth": 8, "compiling": 148})
    assert fit_seconds(times | {"scoring": 5}) == pytest.approx(79)


def test_numba_starts_and_stops_the_compilers_clock(monkeypatch):
    ticks = itertools.count(time.perf_counter())
    monkeypatch.setattr(timing, "time", type("Clock", (), {"perf_counter": staticmethod(lambda: next(ticks))}))
    double, spent = numba.njit(lambda x: 2 * x), []
    for _ in range(2):
        with (stopwatch := Stopwatch()).stage("depth"):
            double(1)
        spent.append(stopwatch.read()["compiling"])
    assert spent[0] > 0 and spent[1] == 0
