import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

import lfopt
from lfopt.cli import demo as demo_command
from lfopt.cli import main
from lfopt.formats import mesh_bytes
from tests.runs.helpers import COMMAND, QUICK_FLAGS, metrics, write_data_set, write_scene


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs the command in this process and in `tmp_path`, and returns its exit code, output and messages."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["lfopt", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        return ending.value.code, *capsys.readouterr()

    return call


def test_help_lists_every_command(command):
    code, output, _ = command("--help")
    assert code == 0
    assert all(
        f"  {name} " in output for name in ("demo", "info", "optimize", "render", "compare", "batch", "calibrate")
    )


def test_info_describes_a_data_set(command, tmp_path):
    write_data_set(tmp_path / "data")
    facts = json.loads(command("info", "data", "--json", "--downscale", 2)[1])
    assert [facts[key] for key in ("format", "views", "width", "height")] == ["transforms", 5, 24, 24]
    assert "48 × 48" in command("info", "data/transforms.json")[1]


def test_optimize_names_its_backend_and_a_finished_run_stays(command, tmp_path):
    write_scene(tmp_path / "scene.toml")
    arguments = ["optimize", "scene.toml", "--out", "run", "--grid", 5, "--no-report"]
    code, output, messages = command(*arguments)
    assert code == 0 and "cpu backend" in output and "Optimising" in messages
    assert metrics(tmp_path / "run")["vertices"] == 25
    assert command(*arguments)[0] == 2
    code, _, messages = command(*arguments, "--resume")
    assert code == 0 and "already finished" in messages
    assert command(*arguments, "--overwrite")[0] == 0
    code, _, messages = command("info", "run")
    assert code == 2 and "settings.toml" in messages


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["optimize", "missing"], "no such file or folder"),
        (["optimize", "missing.toml"], "missing.toml"),
        (["optimize", "single"], "at least two views"),
        (["optimize", "data", "--target", "view9"], "no view named 'view9'"),
        (["optimize", "data", "--mesh", "behind.ply"], "No camera sees the mesh"),
        (["optimize", "data", "--method", "newton"], "mlm, nmlm1, nmlm2"),
        (["optimize", "data", "--delta", "nan"], "delta"),
        (["optimize", "data", "--resume", "--overwrite"], "one of the two"),
        (["batch", "missing"], "no such file or folder"),
        (["batch", "empty"], "no data set or scene file"),
        (["batch", "data", "--jobs", "0"], "jobs must be"),
        (["batch", "data", "--memory", "-1"], "memory must be"),
    ],
)
def test_a_mistake_gets_one_message_exit_code_2_and_no_folder(command, tmp_path, arguments, message):
    write_data_set(tmp_path / "data")
    (tmp_path / "empty").mkdir()
    for image in sorted((write_data_set(tmp_path / "single") / "images").iterdir())[1:]:
        image.unlink()
    (tmp_path / "behind.ply").write_bytes(mesh_bytes(lfopt.Mesh(np.eye(3) + np.array([0, 0, 50]), [[0, 1, 2]]), ".ply"))
    code, output, messages = command(*arguments, "--out", "runs/one", *QUICK_FLAGS)
    assert (code, output) == (2, "")
    assert messages.count("Error: ") == 1 and message in messages.splitlines()[-1]
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    "words", [["optimize"], ["batch"], ["render"], ["calibrate", "resect"], ["calibrate", "bundle"]]
)
@pytest.mark.parametrize("suffix", ["", ".toml"])
def test_a_path_that_the_system_refuses_gets_its_cause(command, words, suffix):
    code, _, messages = command(*words, "x" * 300 + suffix, "--out", "result")
    assert code == 2 and messages.count("Error: ") == 1 and "too long" in messages


@pytest.mark.slow
def test_the_demo_holds_views_out_and_never_replaces_an_earlier_one(command, tmp_path, monkeypatch):
    module = sys.modules[demo_command.__module__]
    small = tmp_path / "small.toml"
    small.write_text(f"data = '{module.SCENE}'\ndownscale = 6\n")
    monkeypatch.setattr(module, "SCENE", small)
    (tmp_path / "runs" / "demo").mkdir(parents=True)
    assert command("demo", "--no-report")[0] == 0
    scores = metrics(tmp_path / "runs" / "demo-2")["held_out"]
    assert scores["psnr_after"] > scores["psnr_flat"] + 4


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar(tmp_path):
    ours, theirs = pty.openpty()
    arguments = ["optimize", write_scene(tmp_path / "scene.toml"), "--out", tmp_path / "run", "--no-report"]
    environment = os.environ | {"TERM": "xterm", "PYTHONUTF8": "1"}
    with subprocess.Popen([*COMMAND, *arguments], stdout=subprocess.DEVNULL, stderr=theirs, env=environment) as process:
        os.close(theirs)
        shown = b""
        with os.fdopen(ours, "rb", buffering=0) as terminal, suppress(OSError):  # Linux's end of a terminal
            while piece := terminal.read(4096):
                shown += piece
    assert process.returncode == 0
    assert "Optimising" in shown.decode() and "━" in shown.decode()


def test_one_mistake_is_explained_to_each_caller_in_its_own_words(command, tmp_path):
    scene = write_scene(tmp_path / "scene.toml")
    with pytest.raises(lfopt.InputError, match="`resume=True` goes on with a run, and `overwrite=True` replaces"):
        lfopt.optimize(scene, out="run", resume=True, overwrite=True)
    code, _, messages = command("optimize", scene, "--out", "run", "--resume", "--overwrite")
    assert code == 2 and "--resume goes on with a run, and --overwrite replaces" in messages
