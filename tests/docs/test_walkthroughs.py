"""Follows each walk-through as it is written, on tiny stand-ins for the reader's video and photographs."""

import csv
import os
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import trimesh

import lfopt
from lfopt.cli import main
from lfopt.scene import Camera
from lfopt.synthetic.caster import cast_image
from lfopt.synthetic.rigs import DOWN, orbit_rig
from lfopt.synthetic.solids import SOLID
from tests.docs.pages import CHECKOUT, WALKTHROUGHS, blocks
from tests.docs.test_examples import write_capture
from tests.formats.video.films import film
from tests.isolation.captures import HEIGHT, RADIUS, SURROUNDINGS, THINGS


@pytest.fixture
def follow(tmp_path, monkeypatch, capsys):
    """Runs a page's commands and Python in order, and returns the names that its Python defined.

    Each line of a `text` block must have been printed by the block before it. In such a line, … stands for anything.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LFOPT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(os, "environ", os.environ.copy())

    def command(line):
        monkeypatch.setattr(sys, "argv", shlex.split(line, comments=True))
        assert sys.argv[0] == "lfopt", f"mark this as not run: {line}"
        with pytest.raises(SystemExit) as ending:
            main()
        assert not ending.value.code, f"{line}\n{capsys.readouterr().err}"

    def run(name):
        page, names = CHECKOUT / "docs" / f"walkthrough-{name}.md", {}
        for block in (block for block in blocks(page) if block.runs):
            lines = block.code.strip().splitlines()
            if block.language == "text":
                printed = "\n".join(capsys.readouterr())
                for line in lines:
                    assert re.search(".*".join(map(re.escape, line.split("…"))), printed), f"{line}\n{printed}"
                continue
            capsys.readouterr()
            if block.language == "python":
                exec(compile(block.code, str(page), "exec"), names)
            elif block.language == "sh":
                for line in lines:
                    command(line)
        return names

    return run


def test_every_walkthrough_has_its_test():
    assert len(WALKTHROUGHS) == 4
    assert {page.stem.replace("walkthrough-", "test_") for page in WALKTHROUGHS} <= globals().keys()


def film_a_can(path, size=176, views=20):
    """A walk round the can, with an aim that wanders as a hand's does."""
    solids, random = np.array([*THINGS["can"], *SURROUNDINGS], SOLID), np.random.default_rng(0)
    cameras = [
        Camera.looking_at(steady.centre, random.uniform(-0.25, 0.25, 3), DOWN, steady.K, size, size)
        for steady in orbit_rig(size, size, views, 30)
    ]
    film(path, [cast_image(solids, camera, False)[..., :3] for camera in cameras])


@pytest.mark.slow
def test_print(follow):
    pytest.importorskip("pycolmap")
    film_a_can("walk.mp4")
    follow("print")
    solid, diameter = trimesh.load("toy.stl"), 80 * 2 * RADIUS / HEIGHT
    assert solid.is_watertight and solid.bounds[:, 2] == pytest.approx([0, 80], abs=1e-3)
    assert solid.extents[:2] == pytest.approx([diameter, diameter], rel=0.05)
    assert "The object" in Path("runs/toy/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_web(follow):
    write_capture(Path("my-capture"))
    follow("web")
    files = {file.name: file.stat().st_size for file in Path("site").iterdir()}
    assert files.keys() == {"index.html", "scene.glb", "lfopt.js", "lfopt.d.ts"} and sum(files.values()) <= 5e6
    (snippet,) = (block for block in blocks(CHECKOUT / "docs/walkthrough-web.md") if block.language == "html")
    assert set(re.findall(r'src="([^"]+)"', snippet.code)) == {"lfopt.js", "scene.glb"}


@pytest.mark.slow
def test_script(follow):
    names = follow("script")
    alone, flat = (names[name].metrics for name in ("alone", "flat"))
    assert (
        names["off_plane"](names["flat"].mesh.vertices).std()
        < 0.5 * names["off_plane"](names["alone"].mesh.vertices).std()
    )
    assert flat["ground_truth"]["depth_error_percent_after"] < 0.75 * alone["ground_truth"]["depth_error_percent_after"]
    assert flat["held_out"]["psnr_after"] == pytest.approx(alone["held_out"]["psnr_after"], abs=0.1)
    assert len(lfopt.read_mesh("runs/wall/mesh.ply").vertices) == 100


@pytest.mark.slow
def test_batch(follow):
    for name, scene in (("garden", "spheres"), ("kitchen", "relief")):
        write_capture(Path("captures", name), lfopt.synthetic_field(scene, size=48, height=36, views=9))
    follow("batch")
    with Path("runs/all/summary.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["scene"] for row in rows] == ["garden", "kitchen"]
    for row in rows:
        psnr = lfopt.open_run(Path("runs/all", row["scene"])).metrics["held_out"]["psnr_after"]
        assert all(f"{psnr:.2f}" in Path("runs/all", name).read_text("utf-8") for name in ("summary.md", "summary.tex"))
