"""Runs of the first release go on reading what they were fitted to, though the same folder now reads otherwise."""

import json
import re

import pytest

import lfopt
from tests.formats import capture as c
from tests.formats.capture import Capture

QUICK = {"preset": "paper", "grid": 3, "iterations": 2, "report": False}


@pytest.fixture
def project(tmp_path):
    """The release read sparse/0, with 3 views. Now sparse/1, with 6, is read."""
    capture = Capture.of(c.hand_held_cameras())
    c.write_colmap_text(Capture(capture.cameras[:3], capture.images[:3]), tmp_path / "data")
    return c.write_colmap_text(capture, tmp_path / "data", "sparse/1")


def as_released(run):
    """The release wrote no `reading` and measured no health."""
    settings, metrics = run / "settings.toml", run / "metrics.json"
    settings.write_text(re.sub(r"reading = 1\n", "", settings.read_text()))
    if metrics.exists():
        metrics.write_text(json.dumps({k: v for k, v in json.loads(metrics.read_text()).items() if k != "health"}))


def test_a_finished_run_opens_with_its_model_and_a_new_one_with_the_larger(project, tmp_path):
    lfopt.optimize(project, out=tmp_path / "run", reading=1, **QUICK)
    as_released(tmp_path / "run")
    assert len(lfopt.open_run(tmp_path / "run").field.views) == 3
    lfopt.optimize(project, out=tmp_path / "run", overwrite=True, **QUICK)
    assert len(lfopt.open_run(tmp_path / "run").field.views) == 6


def test_an_unfinished_run_goes_on_with_its_model(project, tmp_path):
    def stop(progress):
        if progress.mesh:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        lfopt.optimize(project, out=tmp_path / "run", reading=1, progress=stop, **QUICK)
    as_released(tmp_path / "run")
    assert len(lfopt.optimize(project, out=tmp_path / "run", resume=True, **QUICK).field.views) == 3
    assert len(lfopt.open_run(tmp_path / "run").field.views) == 3
