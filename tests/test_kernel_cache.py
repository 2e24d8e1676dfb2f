"""A cached kernel is never stale, and a cache that cannot be used costs only time."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

STEPS = """
from typing import NamedTuple

import numpy as np

from lfopt.jit import inlined

OFFSET, TABLE = 1, np.array([10, 20])

class Pair(NamedTuple):
    first: int
    second: int

@inlined
def _innermost(x, factor=2):
    return factor * x + OFFSET

@inlined
def by_name(x):
    return _innermost(x) + TABLE[0]

@inlined
def by_module(x):
    return 100 * x
"""
KERNELS = """
from lfopt.jit import kernel
from toy import steps
from toy.steps import by_name

@kernel
def total(pair):
    return by_name(pair.first) + steps.by_module(pair.second)
"""


class Toy:
    """A package whose one kernel takes its steps from another file."""

    def __init__(self, folder):
        self.folder = folder / "toy"
        self.folder.mkdir()
        for name, text in {"__init__": "", "steps": STEPS, "kernels": KERNELS}.items():
            (self.folder / f"{name}.py").write_text(text)

    def edit(self, old, new):
        assert STEPS.count(old) == 1
        (self.folder / "steps.py").write_text(STEPS.replace(old, new))

    def forget(self):
        for name in ("toy", "toy.steps", "toy.kernels"):
            sys.modules.pop(name, None)
        importlib.invalidate_caches()

    def run(self):
        """Imports the package anew. Returns the kernel's result, and whether it came from the cache."""
        self.forget()
        kernels = importlib.import_module("toy.kernels")
        pair = kernels.steps.Pair(first=3, second=4)
        result = kernels.total(pair)
        assert result == kernels.total.py_func(pair)
        return result, bool(kernels.total.stats.cache_hits)

    def entries(self):
        return sorted(self.folder.glob("__pycache__/*"))


@pytest.fixture
def toy(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    package = Toy(tmp_path)
    assert package.run() == (417, False)
    yield package
    package.forget()


def test_unchanged_code_is_loaded_whatever_its_comments(toy):
    assert toy.run() == (417, True)
    toy.edit("OFFSET, TABLE", "# A comment moves every line.\nOFFSET, TABLE")
    assert toy.run() == (417, True)


@pytest.mark.parametrize(
    ("old", "new", "result"),
    [
        ("factor * x + OFFSET", "factor * x - OFFSET", 415),
        ("factor=2", "factor=3", 420),
        ("= 1, np", "= 2, np", 418),
        ("[10, 20]", "[11, 20]", 418),
        ("100 * x", "200 * x", 817),
        ("first: int\n    second: int", "second: int\n    first: int", 417),
    ],
)
def test_an_edit_in_another_file_compiles_the_kernel_again(toy, old, new, result):
    toy.edit(old, new)
    assert toy.run() == (result, False)
    assert toy.run() == (result, True)


def test_an_entry_replaces_the_one_that_it_outdates(toy):
    toy.edit("100 * x", "200 * x")
    toy.run()
    assert len(toy.entries()) == 1


@pytest.mark.parametrize("damage", ["empty", "truncated", "one bit"])
def test_a_damaged_entry_is_compiled_again_and_mended(toy, damage):
    (entry,) = toy.entries()
    content = np.fromfile(entry, np.uint8)
    content[len(content) // 3] ^= 1
    content[: {"empty": 0, "truncated": 500, "one bit": None}[damage]].tofile(entry)
    assert [toy.run(), toy.run()] == [(417, False), (417, True)]


@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), PermissionError(13, "Permission denied")])
def test_a_cache_that_cannot_be_written_keeps_nothing_stale(toy, monkeypatch, error):
    def fail(path, content):
        path.touch()
        raise error

    toy.edit("100 * x", "200 * x")
    monkeypatch.setattr(Path, "write_bytes", fail)
    assert [toy.run(), toy.run()] == [(817, False), (817, False)]
    assert len(toy.entries()) == 1


def test_a_kernel_runs_where_no_folder_is_writable(toy, monkeypatch):
    def refuse(locator):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)
    assert toy.run() == (417, False)


KEYS = """
import importlib, pathlib, lfopt
from lfopt.kernel_cache import KernelCache
root = pathlib.Path(lfopt.__file__).parent
for file in sorted(root.rglob("*.py")):
    if "kernel\\ndef " in file.read_text(encoding="utf-8"):
        module = importlib.import_module(".".join(file.relative_to(root.parent).with_suffix("").parts))
        for name, value in vars(module).items():
            if isinstance(getattr(value, "_cache", None), KernelCache):
                print(module.__name__, name, value._cache.sources.hex())
"""


@pytest.mark.slow
def test_the_keys_of_all_kernels_are_the_same_in_every_process():
    """A key that held an address or the order of a set would never be met again."""
    first, second = (
        subprocess.check_output([sys.executable, "-c", KEYS], env=os.environ | {"PYTHONHASHSEED": seed}).splitlines()
        for seed in "12"
    )
    assert first == second and len(first) > 50
