"""Children compile what a run will need, nothing is compiled twice, and the routes match the code."""

import inspect
import os
import subprocess
import sys

import numba
import numpy as np
import psutil
import pytest
from filelock import FileLock

from lfopt import compile_ahead
from lfopt.compile_ahead import coming_after, named, parsed, routes, written
from lfopt.jit import kernel
from scripts.kernel_routes import recorded_routes
from tests.test_lean_compiler import Arrays

RENEW = "Run `python scripts/kernel_routes.py`."


def test_types_are_read_as_they_were_written():
    frozen = np.zeros((2, 3), np.float32)
    frozen.flags.writeable = False
    value = (
        Arrays(frozen, np.zeros((4, 4), bool)[::2]),
        Arrays(frozen.T, frozen.T),
        (1, 2),
        (),
        None,
        True,
        np.uint8(1),
    )
    for each in (value, np.zeros(2, [("a b", int), ("c", float, (2, 3))])):
        assert parsed(written(numba.typeof(each))) == numba.typeof(each)


def test_only_what_follows_on_every_route_is_compiled(monkeypatch):
    monkeypatch.setattr(
        compile_ahead, "routes", lambda: {"x": [["a"], ["b"], ["c"], ["d"]], "y": [["b"], ["d"], ["a"]]}
    )
    assert [coming_after(name) for name in "abce"] == [[], [["d"]], [["d"]], []]


def test_the_routes_name_kernels_that_exist():
    for name, *arguments in (entry for route in routes().values() for entry in route):
        assert len(inspect.signature(named(name).py_func).parameters) == len(list(map(parsed, arguments))), RENEW


@pytest.mark.slow
def test_the_routes_are_those_that_runs_take():
    """A few may differ, since the data decide whether some kernels are called at all."""
    for name, route in recorded_routes().items():
        differing = set(map(str, route)) ^ set(map(str, routes()[name]))
        assert len(differing) <= len(route) // 10, RENEW


@pytest.mark.parametrize("cause", ["one thread", "frozen", "no such program"])
def test_a_run_goes_on_alone_where_no_child_can_help(monkeypatch, cause):
    monkeypatch.setattr(compile_ahead, "_children", [])
    monkeypatch.setattr(compile_ahead, "_ordered", [])
    monkeypatch.setenv("LFOPT_THREADS", "1" if cause == "one thread" else "2")
    monkeypatch.setattr(sys, "frozen", cause == "frozen", raising=False)
    if cause == "no such program":
        monkeypatch.setattr(sys, "executable", os.devnull)
    compile_ahead.compile_ahead_of(named(routes()["grid"][0][0]))
    assert not compile_ahead._children


def test_a_claimed_entry_is_left_to_its_owner_but_not_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("lfopt.kernel_cache.PATIENCE_SECONDS", 0.1)
    double, signature = kernel(lambda x: 2 * x), (numba.int64,)
    with FileLock(double._cache._file(signature).with_suffix(".claim")):
        double._cache.fill(signature)
        assert not double.overloads
        assert double(2) == 4


def test_a_kernel_that_fails_gives_up_its_claim(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    with pytest.raises(numba.TypingError):
        kernel(lambda x: x.no_such_field)(1)
    assert not [file for file in tmp_path.rglob("*") if file.is_file()]


# A script without a main guard. It meets its child at the end of the grid's route, and counts what each has compiled.
SCRIPT = """
import os, pathlib, sys, time
from lfopt import compile_ahead
from lfopt.compile_ahead import named, parsed, routes

def compiled_here(name, *arguments):
    named(name).compile(tuple(map(parsed, arguments)))
    return bool(named(name).stats.cache_misses)

first, *_, last = routes()["grid"]
assert compiled_here(*first)
(child,) = compile_ahead._children
while not any(pathlib.Path(os.environ["NUMBA_CACHE_DIR"]).rglob(f"*.{last[0].rpartition('.')[2]}.*")):
    assert child.poll() is None
    time.sleep(0.01)
print(child.pid, compiled_here(*last), flush=True)
sys.stdin.read()
"""


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["exit", "kill"])
def test_a_child_compiles_from_the_end_of_the_route_and_ends_with_its_parent(tmp_path, ending):
    (tmp_path / "script.py").write_text(SCRIPT)
    settings = {"NUMBA_CACHE_DIR": str(tmp_path), "LFOPT_THREADS": "2", "PYTHONPATH": os.pathsep.join(sys.path)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, tmp_path / "script.py"], env=os.environ | settings, **pipes) as parent:
        number, compiled_twice = parent.stdout.readline().split()
        child = psutil.Process(int(number))
        if ending == "kill":
            parent.kill()
    assert compiled_twice == b"False"
    _, alive = psutil.wait_procs([child], timeout=1)
    assert not alive or child.status() == psutil.STATUS_ZOMBIE
    assert len(list(tmp_path.rglob("*.kernel"))) < len(routes()["grid"]) / 2
