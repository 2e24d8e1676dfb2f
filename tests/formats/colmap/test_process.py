"""COLMAP's own process, and the systems on which there is none."""

import os
import platform
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import psutil
import pytest
from packaging.requirements import Requirement

import lfopt
from lfopt.formats import read_field
from tests.formats.colmap.scenes import arc, photograph, save

STAND_IN = """
import os, sys, time
from pathlib import Path
from unittest.mock import MagicMock

def __getattr__(name):
    return MagicMock()

def set_random_seed(seed):
    {}
"""
SCRIPT = """
import sys, lfopt
print("begun", flush=True)
print(len(lfopt.load("photos").views), "pycolmap" in sys.modules)
"""
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


@pytest.fixture
def photos(tmp_path, monkeypatch):
    monkeypatch.setenv("LFOPT_CACHE", str(tmp_path / "cache"))
    (tmp_path / "script.py").write_text(SCRIPT)
    return save(tmp_path / "photos", [photograph(camera)[0] for camera in arc([1] * 4, 24)])


def cached(photos):
    return [path for path in (photos.parent / "cache/poses").iterdir() if path.is_dir()]


def wait_until(happened):
    for _ in range(1200):
        if happened():
            return
        time.sleep(0.05)
    pytest.fail("It never happened.")


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        pytest.param("print('Check failed: x', flush=True); os.abort()", "SIGABRT.*Check failed: x", marks=posix_only),
        ("raise MemoryError('std::bad_alloc')", "MemoryError: std::bad_alloc"),
    ],
)
def test_a_crash_is_an_error_with_its_last_words(fault, cause, photos, tmp_path, monkeypatch):
    (tmp_path / "pycolmap.py").write_text(STAND_IN.format(fault))
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(lfopt.LfoptError, match=f"photos: no poses were recovered.*{cause}.*sparse/0"):
        read_field(photos)
    assert not cached(photos)


@posix_only
@pytest.mark.slow
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_colmap_ends_with_its_caller(name, photos, tmp_path):
    (tmp_path / "pycolmap.py").write_text(STAND_IN.format("Path('at-work').touch(); time.sleep(600)"))
    (tmp_path / "script.py").write_text(f"import signal; signal.signal(2, signal.default_int_handler){SCRIPT}")
    with subprocess.Popen([sys.executable, "script.py"], cwd=tmp_path, stderr=subprocess.PIPE) as script:
        try:
            wait_until((tmp_path / "at-work").exists)
            (child,) = psutil.Process(script.pid).children()
            script.send_signal(getattr(signal, name))
            said = script.communicate(timeout=60)[1]
        finally:
            script.kill()

    def has_ended():
        try:
            return child.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(has_ended)
    assert name == "SIGKILL" or (b"KeyboardInterrupt" in said and not cached(photos))


@pytest.mark.slow
def test_a_script_needs_no_guard_and_never_loads_pycolmap(photos, tmp_path):
    pytest.importorskip("pycolmap")
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.splitlines() == ["begun", "4 False"]


@pytest.mark.slow
def test_a_batchs_worker_recovers_the_poses_of_a_card(photos, tmp_path):
    pytest.importorskip("pycolmap")
    (tmp_path / "scenes/card/DCIM").mkdir(parents=True)
    photos.rename(tmp_path / "scenes/card/DCIM/100CANON")
    quick = {"preset": "paper", "grid": 3, "iterations": 1, "downscale": 4, "report": False}
    lfopt.batch(tmp_path / "scenes", tmp_path / "runs", **quick)
    assert len(lfopt.open_run(tmp_path / "runs/card").field.views) == 4


@pytest.mark.parametrize(
    ("system", "machine", "darwin", "macos", "lacking"),
    [
        ("linux", "x86_64", 0, "", None),
        ("win32", "AMD64", 0, "", None),
        ("darwin", "arm64", 23, "14.0", None),
        ("darwin", "arm64", 25, "26.1", None),
        ("darwin", "arm64", 22, "13.6", "macOS before 14"),
        ("darwin", "x86_64", 24, "15.2", "Intel Macs"),
        ("linux", "aarch64", 0, "", "on aarch64"),
        ("win32", "ARM64", 0, "", "on ARM64"),
    ],
)
def test_the_extra_is_advised_just_where_it_brings_pycolmap(
    system, machine, darwin, macos, lacking, photos, monkeypatch
):
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    there = {"sys_platform": system, "platform_machine": machine}
    there["platform_version"] = f"Darwin Kernel Version {darwin}.1.0: root:xnu" if darwin else "#1 SMP 6.1.0-13"
    brought = [Requirement(line).marker.evaluate(there) for line in project["optional-dependencies"]["sfm"]]
    assert sum(brought) == (lacking is None)
    monkeypatch.setitem(sys.modules, "pycolmap", None)
    monkeypatch.setattr("lfopt.formats.colmap.recovery.sys", type("System", (), {"platform": system}))
    monkeypatch.setattr(platform, "machine", lambda: machine)
    monkeypatch.setattr(platform, "mac_ver", lambda: (macos, (), machine))
    with pytest.raises(lfopt.InputError, match=f"no wheels for .*{lacking}.*sparse/0" if lacking else r"lfopt\[sfm\]"):
        read_field(photos)
