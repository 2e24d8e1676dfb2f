"""The real command, stopped by real signals."""

import signal
import sys

import pytest

import lfopt
from tests.runs.helpers import (
    SLOW,
    SLOW_SCENE,
    checkpointed_steps,
    heed_interrupts,
    metrics,
    run,
    started,
    wait_for,
    write_scene,
)

SETTINGS = {"paper": SLOW, "default": {"preset": "default", "grid": None, "iterations": 12, "max_vertices": 2000}}
# The command with a checkpoint at every step, so that the moments do not depend on the machine's speed.
EAGER = """
import lfopt.cli, lfopt.runs.writer as writer
writer.SHORTEST_INTERVAL, writer.TIME_SHARE = 0, float("inf")
lfopt.cli.main()
"""


def without_times(history):
    return [{key: value for key, value in step.items() if key != "seconds"} for step in history]


@pytest.mark.slow
@pytest.mark.parametrize("preset", SETTINGS)
def test_a_run_killed_at_several_moments_resumes_to_the_same_mesh(tmp_path, preset):
    scene, out = write_scene(tmp_path / "scene.toml", SLOW_SCENE, **SETTINGS[preset]), tmp_path / "run"
    unbroken = lfopt.optimize(scene).save(tmp_path / "unbroken", report=False)
    moments = {
        "before any work": lambda: (out / ".lfopt").exists(),
        "at the first checkpoint": lambda: checkpointed_steps(out) > 0,
        "past the middle": lambda: checkpointed_steps(out) > 0.55 * len(metrics(unbroken)["history"]),
        "while saving": lambda: (out / "mesh.ply").exists(),
    }
    for moment, has_come in moments.items():
        with started("optimize", scene, "--out", out, "--resume", command=[sys.executable, "-c", EAGER]) as process:
            wait_for(has_come, process)
            process.send_signal(signal.SIGKILL)
            assert process.wait() == -signal.SIGKILL
        assert not (out / "metrics.json").exists(), moment
    finished = run("optimize", scene, "--out", out, "--resume", "--no-report")
    assert finished.returncode == 0 and "Resuming" in finished.stderr
    assert (out / "mesh.ply").read_bytes() == (unbroken / "mesh.ply").read_bytes()
    assert without_times(metrics(out)["history"]) == without_times(metrics(unbroken)["history"])


@pytest.mark.slow
def test_a_second_process_is_kept_out_and_ctrl_c_saves_the_best_mesh(tmp_path):
    scene, out = write_scene(tmp_path / "scene.toml", SLOW_SCENE, **SLOW), tmp_path / "run"

    with started("optimize", scene, "--out", out, preexec_fn=heed_interrupts) as process:
        wait_for(lambda: checkpointed_steps(out), process)
        with pytest.raises(lfopt.InputError, match="Another lfopt process"):
            lfopt.optimize(scene, out=out, overwrite=True)
        process.send_signal(signal.SIGINT)
        messages = process.communicate()[1]
    assert process.returncode == 130
    assert "--resume" in messages and "Traceback" not in messages
    assert len(lfopt.read_mesh(out / "mesh.ply").vertices) == SLOW["grid"] ** 2
    assert not (out / "metrics.json").exists()
