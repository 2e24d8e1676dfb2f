"""The rough model that a run offers early, and the page that shows it."""

import base64
import logging
import re

import numpy as np
import pytest

import lfopt
from lfopt.api import preview
from lfopt.export.asset.extension import read_lumigraph
from lfopt.progress import MEASURING
from lfopt.proxy import Progress
from lfopt.runs.folder import PREVIEW
from lfopt.timing import compiler_clock
from tests.accuracy.captures import capture
from tests.accuracy.test_accuracy import faults

SMALL = {"max_vertices": 300, "iterations": 1, "backend": "cpu"}


class Seen(Exception):
    pass


@pytest.fixture
def field(monkeypatch):
    monkeypatch.setattr(preview, "SHORTEST_WAIT", 0)
    return capture("edge", None)


def first_page(field, out, **keywords):
    """Ends the run as soon as there is a page. Returns it, and the progress at that moment."""

    def look(progress):
        if (out / PREVIEW).is_file():
            raise Seen((out / PREVIEW).read_text(encoding="utf-8"), progress)

    with pytest.raises(Seen) as seen:
        lfopt.optimize(field, out=out, progress=look, **SMALL | keywords)
    return seen.value.args


def test_a_true_rough_model_comes_while_depth_is_measured(field, tmp_path, caplog):
    with caplog.at_level(logging.INFO, "lfopt"):
        page, progress = first_page(field, tmp_path / "run", holdout=4)
    scene = read_lumigraph(base64.b64decode(re.search(r'id="viewer-data">([^<]+)', page)[1]))
    assert progress.stage == MEASURING
    assert faults(field, scene.mesh).median_error < 1
    assert {view.name for view in scene.views} == {view.name for view in field.split(4)[0].views}
    assert (tmp_path / "run" / PREVIEW).as_uri() in caplog.text
    assert not (tmp_path / "run").exists()  # so the same command can be given again


@pytest.mark.slow
def test_it_changes_neither_the_fit_nor_an_earlier_run(field, tmp_path):
    watched = lfopt.optimize(field, out=tmp_path, progress=lambda progress: None, **SMALL)
    assert np.array_equal(watched.mesh.vertices, lfopt.optimize(field, **SMALL).mesh.vertices)
    files = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert tmp_path / PREVIEW not in files
    first_page(field, tmp_path, overwrite=True)
    assert files == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("effort", "seconds_left", "is_built"),
    [(None, 3, False), (None, 9, True), ("quick", 9, False), ("quick", 30, True)],
)
def test_a_short_wait_gets_no_model(effort, seconds_left, is_built, monkeypatch):
    monkeypatch.setattr(compiler_clock, "_seconds", 60.0)  # as an earlier run of this process may have compiled
    asked = []
    progress = Progress(MEASURING, 0, 0, seconds_left=seconds_left, field=object(), preview=lambda: asked.append(1))
    preview.Preview(None, "Title", effort).note(progress)
    assert bool(asked) == is_built


@pytest.mark.slow
def test_a_failing_preview_costs_one_warning(field, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(preview, "_small_views", lambda field: 1 / 0)
    lfopt.optimize(field, out=tmp_path, progress=lambda progress: None, **SMALL)
    assert caplog.text.count("There is no preview") == 1
    assert (tmp_path / "report.html").is_file()
