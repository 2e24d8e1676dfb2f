"""Programs written against a release keep working. Its interface.json is what interface.py printed for it."""

import json
from pathlib import Path

import pytest

import lfopt
from tests.released.interface import command_line, python_interface
from tests.runs.helpers import write_data_set

# Every setting of 7a03d65 and most of 270dede, which `optimize`, `batch` and scene files took by name.
SETTINGS = {
    "images": "images", "downscale": 2, "holdout": 5, "backend": "cpu", "preset": "paper", "method": "mlm", "memory": 2,
    "iterations": 1, "target": "view001", "sources": 2, "grid": 3, "delta": 0.02, "jacobian": "ray", "max_vertices": 50,
    "keep_topology": True, "refine_cameras": False,
    "background": "white", "layout": "transforms", "masks": "none", "orientation": "stored",
}  # fmt: skip
# Documented objects whose classes a release did not export.
VIEW = ("name", "camera", "rgba")
SAVED_RUN = ("mesh", "initial", "metrics", "held_out", "field", "settings")
PROGRESS = ("stage", "done", "total", "cost", "seconds_left")


def broken_calls(released, now):
    """The ways in which a call that fitted the `released` arguments can fail `now`."""
    positional = [name for name in released["positional"] if not name.startswith("_")]
    faults = [f"lost {name}" for name in released["keywords"] if name not in now["keywords"] and name[0] != "_"]
    faults += [f"needs {name}" for name in now["required"] if name not in released["required"] and name[0] != "_"]
    return faults if now["positional"][: len(positional)] == positional else [*faults, "reordered"]


@pytest.mark.parametrize("release", ["7a03d65", "270dede"])
def test_every_name_argument_and_flag_is_still_there(release):
    released = json.loads((Path(__file__).parent / release / "interface.json").read_text(encoding="utf-8"))
    now = python_interface() | command_line()
    assert not released.keys() - now.keys()
    faults = {name: broken_calls(taken, now[name]) for name, taken in released.items() if taken}
    assert not {name: found for name, found in faults.items() if found}


def test_the_exceptions_keep_their_bases():
    assert issubclass(lfopt.InputError, lfopt.LfoptError) and issubclass(lfopt.InputError, ValueError)


def test_every_setting_and_documented_attribute_is_still_there(tmp_path):
    data, seen = write_data_set(tmp_path / "data"), []
    result = lfopt.optimize(data, out=tmp_path / "run", report=False, progress=seen.append, device=None, **SETTINGS)
    run = lfopt.open_run(tmp_path / "run")
    assert result.settings.table().items() >= SETTINGS.items() and run.settings.table() == result.settings.table()
    for thing, names in ((result.field.views[0], VIEW), (run, SAVED_RUN), (seen[0], PROGRESS)):
        assert [name for name in names if not hasattr(thing, name)] == []


def test_an_unknown_setting_is_still_an_input_error():
    with pytest.raises(lfopt.InputError, match="Did you mean holdout"):
        lfopt.optimize("nowhere", hold_out=8)
