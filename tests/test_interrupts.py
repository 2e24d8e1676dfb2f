"""Real signals, raised at chosen moments."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import lfopt
from lfopt.interrupts import check_interrupt, deferred_interrupts
from lfopt.threads import THREADS_VARIABLE, thread_map, thread_stream
from tests.runs.helpers import PATIENCE, write_scene


@pytest.fixture(autouse=True)
def python_handles_interrupts():
    """A test runner in the background has them ignored."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


def press():
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("kept", [True, False])
def test_a_fit_stops_after_the_code_that_ctrl_c_lands_in(tmp_path, kept):
    scene, out, events = write_scene(tmp_path / "scene.toml", iterations=6), tmp_path / "run", []

    class Handle:
        def __init__(self):
            press()
            events.append("built")

        def __del__(self):
            events.append("released")

    def progress(state):
        if state.cost is not None and state.done >= 2:
            Handle()

    with pytest.raises(KeyboardInterrupt):
        lfopt.optimize(scene, out=out if kept else None, progress=progress)
    assert events == ["built", "released"]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    two_steps = lfopt.optimize(scene, iterations=2).mesh
    if kept:
        np.testing.assert_array_equal(lfopt.read_mesh(out / "mesh.ply").vertices, two_steps.vertices)


def test_ctrl_c_in_a_finaliser_is_not_lost():
    released = []

    class Handle:
        def __del__(self):
            press()
            released.append(True)

    with pytest.raises(KeyboardInterrupt), deferred_interrupts():
        Handle()
    assert released


def test_a_second_ctrl_c_acts_at_once():
    survived = 0
    with pytest.raises(KeyboardInterrupt), deferred_interrupts():
        for _ in range(3):
            press()
            survived += 1
    assert survived == 1


@pytest.mark.parametrize("threads", [1, 2])
def test_work_that_has_not_begun_is_dropped(threads, monkeypatch):
    monkeypatch.setenv(THREADS_VARIABLE, str(threads))
    pressed, begun = threading.Event(), []

    def work(item):
        begun.append(item)
        assert pressed.wait(PATIENCE)

    with pytest.raises(KeyboardInterrupt), deferred_interrupts():
        stream = thread_stream(work, range(50))
        press()
        pressed.set()
        list(stream)
    assert len(begun) <= threads


def test_a_programs_other_threads_go_on():
    def other_job():
        check_interrupt()
        return thread_map(abs, [-1, -2])

    with pytest.raises(KeyboardInterrupt), deferred_interrupts(), ThreadPoolExecutor(1) as pool:
        press()
        job = pool.submit(other_job)
    assert job.exception() is None and job.result() == [1, 2]


def test_a_programs_own_handler_stays():
    heard = []
    signal.signal(signal.SIGINT, lambda number, frame: heard.append(number))
    with deferred_interrupts():
        press()
    press()
    assert heard == [signal.SIGINT] * 2
