import os
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

import lfopt
from lfopt import children
from lfopt.batching import cluster, processes
from lfopt.batching.processes import share_out
from lfopt.batching.row import Row
from lfopt.batching.summary import summary_files
from lfopt.batching.tasks import find_tasks
from tests.runs.helpers import (
    PATIENCE,
    QUICK,
    QUICK_FLAGS,
    SLOW,
    SLOW_SCENE,
    checkpointed_steps,
    heed_interrupts,
    metrics,
    run,
    started,
    summary,
    wait_for,
    write_data_set,
    write_scene,
)

LOCAL = {
    "host": "127.0.0.1",
    "scheduler_port": 0,
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}
posix_only = pytest.mark.skipif(os.name != "posix", reason="the test sends POSIX signals")


@pytest.fixture(scope="module")
def slow_scenes(tmp_path_factory):
    """Three scene files, the first of them slow, and the mesh that each gives when run alone."""
    folder = tmp_path_factory.mktemp("scenes")
    paths = [write_scene(folder / "a.toml", SLOW_SCENE, **SLOW)]
    paths += [
        write_scene(folder / f"{name}.toml", {"scene": scene}) for name, scene in [("b", "plane"), ("c", "relief")]
    ]
    runs = tmp_path_factory.mktemp("alone")
    for path in paths:
        lfopt.optimize(path, out=runs / path.stem, report=False)
    return folder, meshes(runs)


def meshes(folder):
    return {path.parent.name: path.read_bytes() for path in folder.glob("*/mesh.ply")}


def test_scenes_are_found_once_and_never_share_a_name(tmp_path):
    for path in ("x/fern", "y/Fern", "lone"):
        write_data_set(tmp_path / path)
    write_scene(tmp_path / "lone.toml")
    write_scene(tmp_path / "summary.csv.toml")
    write_scene(tmp_path / "swept.toml", sweep={"method": ["mlm", "nmlm1"]})
    (tmp_path / "pyproject.toml").write_text('[project]\nname = "other"')
    (tmp_path / "x" / "loop").symlink_to(tmp_path)
    for loose in (tmp_path / "lone" / "images").iterdir():
        shutil.copy(loose, tmp_path)
    lfopt.optimize(tmp_path / "lone.toml", out=tmp_path / "earlier", report=False)
    names = [task.name for task in find_tasks([tmp_path, tmp_path / "lone"], {}, tmp_path / "out")]
    assert sorted(names) == [
        *("lone", "lone-2", "summary.csv-2", "swept_method-mlm", "swept_method-nmlm1", "x-fern", "y-Fern")
    ]


def test_names_stay_text_in_the_table_and_on_the_page(tmp_path):
    figures = dict.fromkeys(["psnr_before", "psnr_after", "ssim_after", "seconds"], -1.0)
    rows = [Row(f"{start}1+1", "done", vertices=4, **figures) for start in "=+-@"]
    rows += [Row("<b id=x>#", "done", vertices=4, **figures), Row("bad", "failed", error="<script>")]
    (tmp_path / "summary.csv").write_bytes(summary_files(rows, tmp_path)["summary.csv"])
    table = summary(tmp_path)
    assert list(table)[:4] == ["'=1+1", "'+1+1", "'-1+1", "'@1+1"]
    assert table["'=1+1"]["psnr_after"] == "-1"
    page = summary_files(rows, tmp_path)["index.html"].decode()
    assert "<b id" not in page and "<script" not in page and "./%3Cb%20id%3Dx%3E%23/" in page


def test_cores_and_gpus_are_shared_out():
    shares = share_out(3, 8, ["0", "1"])
    assert [share["LFOPT_THREADS"] for share in shares] == ["3", "3", "2"]
    assert [share["CUDA_VISIBLE_DEVICES"] for share in shares] == ["0", "1", "0"]
    assert [share["LFOPT_THREADS"] for share in share_out(3, 2, [])] == ["1", "1", "1"]


@pytest.mark.slow
def test_a_corrupt_scene_costs_its_row_and_a_second_batch_does_only_what_changed(tmp_path):
    data, out = tmp_path / "data", tmp_path / "data" / "out"
    for name in ("good", "corrupt", "reshot"):
        write_data_set(data / name)
    image = data / "corrupt" / "images" / "view002.png"
    image.write_bytes(image.read_bytes()[:900])
    write_scene(data / "swept.toml", sweep={"memory": [0, 8]})
    (data / "typo.toml").write_text("memory = ")

    finished = run("batch", data, "--out", out, "--jobs", 2, *QUICK_FLAGS)
    assert finished.returncode == 1 and "Traceback" not in finished.stderr
    rows = summary(out)
    failed = {name: row["error"] for name, row in rows.items() if row["status"] != "done"}
    assert len(rows) == 6 and failed.keys() == {"corrupt", "typo"}
    assert "view002.png" in failed["corrupt"] and "typo.toml" in failed["typo"]
    assert rows["swept_memory-8"]["memory"] == "8"
    assert float(rows["good"]["psnr_after"]) == pytest.approx(metrics(out / "good")["fitted"]["psnr_after"])
    page = (out / "index.html").read_text(encoding="utf-8")
    for name in ("good/report.html", "good/thumbnails/before.jpg", "good/thumbnails/after.jpg"):
        assert f'"./{name}"' in page and (out / name).is_file()

    written = (out / "good" / "metrics.json").stat().st_mtime_ns
    write_data_set(data / "corrupt")
    write_data_set(data / "reshot", "plane")
    write_scene(data / "swept.toml", sweep={"memory": [0]}, delta=0.02)
    (data / "typo.toml").unlink()
    actions = {row.scene: row.action for row in lfopt.batch(data, out, report=False, **QUICK)}
    assert actions == {"good": "skipped", "corrupt": "new", "reshot": "redone", "swept_memory-0": "redone"}
    assert (out / "good" / "metrics.json").stat().st_mtime_ns == written


@pytest.mark.slow
@posix_only
def test_a_killed_worker_costs_its_scene_which_the_next_batch_resumes(slow_scenes, tmp_path):
    scenes, expected = slow_scenes
    with started("batch", scenes, "--out", tmp_path, "--no-report") as process:
        wait_for(lambda: checkpointed_steps(tmp_path / "a"), process)
        (worker,) = psutil.Process(process.pid).children()
        worker.kill()
        assert process.wait(PATIENCE) == 1
    rows = summary(tmp_path)
    assert [row["status"] for row in rows.values()] == ["failed", "done", "done"]
    assert "SIGKILL" in rows["a"]["error"]
    assert [row.action for row in lfopt.batch(scenes, tmp_path, report=False)] == ["resumed", "skipped", "skipped"]
    assert meshes(tmp_path) == expected


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_when_a_batch_is_stopped_its_worker_saves_and_ends(slow_scenes, tmp_path, name):
    stop = signal.Signals[name]
    with started("batch", slow_scenes[0], "--out", tmp_path, preexec_fn=heed_interrupts) as process:
        wait_for(lambda: checkpointed_steps(tmp_path / "a"), process)
        (worker,) = psutil.Process(process.pid).children()
        process.send_signal(stop)
        assert process.wait(PATIENCE) == (130 if stop == signal.SIGINT else -stop)
    wait_for(lambda: has_ended(worker))
    assert (tmp_path / "a" / "mesh.ply").is_file() and not (tmp_path / "a" / "metrics.json").exists()
    assert {row["status"] for row in summary(tmp_path).values()} == {"unfinished"}


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_summary_that_is_open_in_excel_gets_a_stand_in(tmp_path, monkeypatch, caplog):
    scene, out, replace = write_scene(tmp_path / "a.toml"), tmp_path / "out", Path.replace

    def as_on_windows(source, target):
        if Path(target).name == "summary.csv" and Path(target).exists():
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    answers = iter([{"status": "failed", "error": "first"}, {"status": "failed", "error": "second"}])
    monkeypatch.setattr(processes.WorkerProcess, "run", lambda worker, order: next(answers))
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", as_on_windows)
        assert [row.error for row in lfopt.batch(scene, out)] == ["first"]
    assert "first" in (out / "summary.new.csv").read_text(encoding="utf-8")
    assert caplog.text.count("read summary.new.csv") == 1
    lfopt.batch(scene, out)
    assert summary(out)["a"]["error"] == "second" and not (out / "summary.new.csv").exists()


def test_on_windows_a_worker_gets_a_process_group_of_its_own(monkeypatch):
    monkeypatch.setattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0x200, raising=False)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        keywords = children._out_of_reach_of_ctrl_c()
    assert keywords == {"creationflags": 0x200}


@pytest.mark.slow
@posix_only
def test_under_dask_a_scene_outlives_ctrl_c_and_a_lost_worker(slow_scenes, tmp_path):
    distributed = pytest.importorskip("distributed")
    scenes, expected = slow_scenes
    out = tmp_path / "out"
    with ExitStack() as stack:
        dask = stack.enter_context(distributed.LocalCluster(n_workers=0, processes=True, **LOCAL))
        address = dask.scheduler_address
        worker_flags = ["--host", "127.0.0.1", "--nthreads", 1, "--no-nanny", "--no-dashboard"]
        worker_flags += ["--dashboard-address", "127.0.0.1:0", "--local-directory", tmp_path]
        command = [sys.executable, "-m", "distributed.cli.dask_worker"]
        variables = {"LFOPT_THREADS": "1", "MALLOC_TRIM_THRESHOLD_": "65536"}  # as a nanny would set it
        options = {"command": command, "stderr": None, "env": os.environ | variables}
        workers = [stack.enter_context(started(address, *worker_flags, **options)) for _ in range(2)]
        wait_for(lambda: len(dask.scheduler.workers) == 2, workers[0])

        def holder():
            children = [(worker, child) for worker in workers for child in psutil.Process(worker.pid).children()]
            return next(((worker, child) for worker, child in children if holds(child, out / "a")), None)

        def start_batch():
            arguments = "batch", scenes, "--out", out, "--scheduler", address, "--no-report"
            batch = stack.enter_context(started(*arguments, preexec_fn=heed_interrupts))
            wait_for(lambda: checkpointed_steps(out / "a"), batch)
            return batch, *wait_for(holder, batch)

        batch, _, scene_process = start_batch()
        assert "MALLOC_TRIM_THRESHOLD_" not in scene_process.environ()
        batch.send_signal(signal.SIGINT)
        assert batch.wait(PATIENCE) == 130
        wait_for(lambda: has_ended(scene_process))
        assert (out / "a" / "mesh.ply").is_file() and not (out / "a" / "metrics.json").exists()

        batch, victim, scene_process = start_batch()
        victim.kill()
        scene_process.kill()  # as when a whole node is lost
        assert batch.wait(PATIENCE) == 0
    assert summary(out)["a"]["action"] == "resumed"
    assert meshes(out) == expected


@pytest.mark.slow
def test_under_dask_one_process_takes_scene_after_scene_and_then_ends(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    for name in ("a", "b"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "transforms.json").write_text("{")
    send, used = processes.WorkerProcess._send, []
    monkeypatch.setattr(processes.WorkerProcess, "_send", lambda *both: used.append(send(*both)) or used[-1])
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **LOCAL) as dask:
        rows = lfopt.batch(tmp_path, tmp_path / "out", scheduler=dask.scheduler_address)
    assert ["transforms.json" in row.error for row in rows] == [True, True]
    assert len(used) == 2 and used[0] is used[1]
    assert used[0].wait(PATIENCE) == 0


def test_a_scheduler_that_does_not_answer_is_explained(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as ours, pytest.raises(lfopt.InputError, match="Cannot reach a Dask scheduler"):
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        lfopt.batch(write_scene(tmp_path / "a.toml"), tmp_path / "out", scheduler=address)
    assert not (tmp_path / "out").exists()


def holds(process, folder):
    try:
        return any(file.path.startswith(str(folder.resolve() / ".lfopt")) for file in process.open_files())
    except psutil.Error:  # it has just finished a quicker scene
        return False
