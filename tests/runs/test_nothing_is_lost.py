"""Faults late in a fit, awkward starts, and streams that fail."""

import os
import signal
import subprocess

import numpy as np
import pytest

import lfopt
from lfopt.meshing.plane import flat_mesh
from lfopt.proxy import rounds
from tests.runs.helpers import (
    COMMAND,
    PATIENCE,
    QUICK,
    SLOW,
    SLOW_SCENE,
    checkpointed_steps,
    metrics,
    run,
    started,
    wait_for,
    write_scene,
)

linux_only = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs Linux's full device and signals")  # noqa: PTH110


def test_the_mesh_is_saved_before_its_uncertainty_whose_failure_is_a_warning(tmp_path, monkeypatch):
    saved = []

    def fail(round, mesh):
        saved.append(lfopt.read_mesh(tmp_path / "run" / "mesh.ply"))
        raise np.linalg.LinAlgError("it is singular")

    monkeypatch.setattr(rounds, "depth_sigma", fail)
    result = lfopt.optimize(write_scene(tmp_path / "scene.toml"), out=tmp_path / "run")
    assert np.allclose(saved[0].vertices, result.mesh.vertices, atol=1e-5) and result.mesh.depth_sigma is None
    assert "it is singular" in metrics(tmp_path / "run")["warnings"][-1]


def test_an_error_in_the_middle_leaves_a_mesh_and_a_run_to_resume(tmp_path):
    def fail(mesh, step):
        assert step.iteration < 2, "a mistake in a script"

    scene = write_scene(tmp_path / "scene.toml")
    with pytest.raises(AssertionError, match="a mistake"):
        lfopt.optimize(scene, out=tmp_path / "run", callback=fail)
    assert len(lfopt.read_mesh(tmp_path / "run" / "mesh.ply").vertices) == QUICK["grid"] ** 2
    resumed = lfopt.optimize(scene, out=tmp_path / "run", resume=True, report=False)
    assert np.array_equal(resumed.mesh.vertices, lfopt.optimize(scene).mesh.vertices)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("settings", [{}, {"keep_topology": True}, {"preset": "paper"}], ids=str)
@pytest.mark.parametrize("rig", ["forward", "grid"])
@pytest.mark.parametrize("fault", ["at a camera", "no length", "no area"])
def test_a_degenerate_start_is_fitted(fault, rig, settings):
    field = lfopt.synthetic_field("relief", rig, 48, 9)
    camera = field.central_view().camera
    flat = flat_mesh(camera.widened(6), 3.6, 6)
    vertices = flat.vertices.copy()
    places = {"at a camera": camera.centre, "no length": vertices[15], "no area": vertices[[8, 15]].mean(0)}
    vertices[14] = places[fault]
    result = lfopt.optimize(field, mesh=lfopt.Mesh(vertices, flat.faces), max_vertices=200, iterations=3, **settings)
    assert np.isfinite(result.mesh.depth_sigma).all() and (result.mesh.depth_sigma > 0).all()
    if fault != "at a camera":  # that spike hides all else from its camera, which no short step mends
        assert result.fit.cost_after < 0.9 * result.fit.cost_before


@linux_only
@pytest.mark.slow
@pytest.mark.parametrize(
    ("redirection", "code", "said"),
    [("2>&-", 0, ""), ("2>/dev/full", 0, ""), (">&- 2>&-", 0, ""), (">/dev/full", 1, "No space left")],
)
def test_a_stream_that_fails_costs_no_fit(tmp_path, redirection, code, said):
    command = [*COMMAND, "optimize", write_scene(tmp_path / "scene.toml"), "--out", tmp_path / "run", "--no-report"]
    ended = subprocess.run(["sh", "-c", f'"$@" {redirection}', "sh", *command], capture_output=True, text=True)
    assert ended.returncode == code and said in ended.stderr and "Traceback" not in ended.stderr
    assert "Surveying" not in ended.stdout
    assert metrics(tmp_path / "run")["vertices"] == QUICK["grid"] ** 2


@linux_only
@pytest.mark.slow
def test_a_fit_outlives_its_terminal(tmp_path):
    window, terminal = os.openpty()
    arguments = "optimize", write_scene(tmp_path / "scene.toml", SLOW_SCENE, **SLOW), "--out", tmp_path / "run"
    options = {"stdout": terminal, "stderr": terminal, "env": os.environ | {"TERM": "xterm"}}
    with started(*arguments, "--no-report", **options) as process:
        os.close(terminal)
        wait_for(lambda: os.read(window, 1 << 16) and checkpointed_steps(tmp_path / "run"), process)
        os.close(window)
        process.send_signal(signal.SIGHUP)
        process.wait(PATIENCE)
    assert metrics(tmp_path / "run")["vertices"] == SLOW["grid"] ** 2


@pytest.mark.parametrize("out", [["--out", ""], ["--out="]])
def test_an_empty_out_is_not_the_working_folder(tmp_path, monkeypatch, out):
    scene = write_scene(tmp_path / "scene.toml")
    monkeypatch.chdir(tmp_path)
    ended = run("optimize", scene, *out)
    assert ended.returncode == 2 and "--out has no name" in ended.stderr
    for call in (lambda: lfopt.optimize(scene, out=""), lambda: lfopt.batch(scene, "")):
        with pytest.raises(lfopt.InputError, match="has no name"):
            call()
    assert [*tmp_path.iterdir()] == [scene]


@pytest.mark.parametrize(("name", "value"), [("downscale", 0), ("downscale", False), ("delta", 1e-300)])
def test_a_setting_that_cannot_act_is_refused(tmp_path, name, value):
    with pytest.raises(lfopt.InputError, match=f"{name} must be"):
        lfopt.optimize(write_scene(tmp_path / "scene.toml"), **{name: value})
