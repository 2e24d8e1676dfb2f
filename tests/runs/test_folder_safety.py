import errno
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import lfopt
from lfopt.errors import InputError, LfoptError
from lfopt.runs import writer
from tests.runs.helpers import QUICK, checkpointed_steps, contents, metrics, write_data_set, write_scene


@pytest.fixture
def scene(tmp_path):
    return write_scene(tmp_path / "scene.toml", iterations=6)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "runs" / "one"


def optimize(scene, out, **options):
    return lfopt.optimize(scene, out=out, report=False, **options)


def interrupt(scene, out, **options):
    def press(progress):
        if progress.cost is not None and progress.done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        optimize(scene, out, progress=press, **options)


def test_an_interrupt_keeps_the_very_latest_step(scene, out):
    interrupt(scene, out)
    np.testing.assert_array_equal(
        lfopt.read_mesh(out / "mesh.ply").vertices, lfopt.optimize(scene, iterations=2).mesh.vertices
    )
    steps = []
    resumed = optimize(scene, out, resume=True, progress=lambda state: state.cost and steps.append(state.done))
    assert min(steps) >= 2
    np.testing.assert_array_equal(resumed.mesh.vertices, lfopt.optimize(scene).mesh.vertices)


def test_resuming_refuses_changes_by_name_but_not_a_moved_data_set(tmp_path, out):
    data = write_data_set(tmp_path / "data")
    interrupt(data, out, **QUICK)
    before = contents(out)
    with pytest.raises(InputError, match=r"memory \(was 4, now 8\); delta \(was unset, now 0.02\)"):
        optimize(data, out, resume=True, memory=8, delta=0.02, **QUICK)
    with pytest.raises(InputError, match="images or poses"):
        optimize(write_data_set(tmp_path / "other", "plane"), out, resume=True, **QUICK)
    with pytest.raises(InputError, match=r"unfinished.*resume=True"):
        optimize(data, out, **QUICK)
    assert contents(out) == before
    copy = shutil.copytree(data, tmp_path / "copy")
    (copy / "notes.txt").write_text("sunny")
    optimize(copy, out, resume=True, **QUICK)
    assert lfopt.open_run(out).settings.data == copy.resolve()


@pytest.mark.parametrize("damage", ["truncated", "pickle", "later"])
def test_an_unusable_checkpoint_is_explained(scene, out, damage):
    interrupt(scene, out)
    path = out / "checkpoint.npz"
    if damage == "later":
        np.savez(path, format=3)
    else:
        path.write_bytes(path.read_bytes()[:500] if damage == "truncated" else pickle.dumps({"format": 1}))
    with pytest.raises(InputError, match="has format 3" if damage == "later" else "is damaged"):
        optimize(scene, out, resume=True)


def test_overwriting_is_asked_for_and_removes_only_what_lfopt_wrote(scene, out):
    result = optimize(scene, out, holdout=2)
    for again in (lambda: optimize(scene, out), lambda: result.save(out)):
        with pytest.raises(InputError, match="overwrite"):
            again()
    for name in ("notes.txt", "views/view002/mine.png"):
        (out / name).write_text("mine")
    optimize(scene, out, overwrite=True)
    kept = contents(out)
    assert kept["notes.txt"] == kept["views/view002/mine.png"] == b"mine"
    assert "views/view002/after.png" not in kept and not (out / "views" / "view004").exists()
    assert metrics(out)["held_out"] is None


def test_a_users_file_of_the_same_name_is_never_replaced(scene, out):
    out.mkdir(parents=True)
    (out / "mesh.ply").write_text("mine")
    with pytest.raises(InputError, match=r"mesh\.ply is in the way"):
        optimize(scene, out, overwrite=True)
    assert contents(out) == {"mesh.ply": b"mine"}


def test_bad_input_writes_nothing_and_costs_no_earlier_run(scene, out):
    with pytest.raises(InputError, match="no view named"):
        optimize(scene, out, target="nobody")
    assert not out.parent.exists()
    optimize(scene, out)
    before = contents(out)
    with pytest.raises(InputError, match="no view named"):
        optimize(scene, out, target="nobody", overwrite=True)
    assert contents(out) == before


def test_a_run_can_start_from_the_mesh_that_it_replaces(scene, out):
    first = optimize(scene, out)
    optimize(scene, out, mesh=out / "mesh.ply", overwrite=True)
    np.testing.assert_array_equal(lfopt.read_mesh(out / "start.ply").vertices, first.mesh.vertices)


def test_an_unwritable_folder_is_found_before_the_work(scene):
    for out in (scene, scene / "run"):
        with pytest.raises(InputError, match="Cannot write to"):
            optimize(scene, out, progress=lambda state: pytest.fail("the work began"))


def test_a_full_disk_leaves_the_last_checkpoint(scene, out, monkeypatch):
    def no_space(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(LfoptError, match=r"checkpoint\.npz: No space left") as caught:
        patch.setattr(writer, "SHORTEST_INTERVAL", 0)
        patch.setattr(writer, "TIME_SHARE", np.inf)
        optimize(scene, out, progress=lambda state: state.done == 2 and patch.setattr(os, "fsync", no_space))
    assert not isinstance(caught.value, InputError)
    assert checkpointed_steps(out) == 3 and not list(out.rglob("*.partial"))
    np.testing.assert_array_equal(optimize(scene, out, resume=True).mesh.vertices, lfopt.optimize(scene).mesh.vertices)


def test_every_file_arrives_by_renaming_and_metrics_last(scene, out, monkeypatch):
    arrivals, rename = [], Path.replace
    monkeypatch.setattr(Path, "replace", lambda path, target: (arrivals.append(target), rename(path, target)))
    lfopt.optimize(scene, out=out)
    assert arrivals[-1] == out / "metrics.json"
    assert {out / name for name in contents(out)} - set(arrivals) <= {out / ".lfopt" / "lock"}
