"""Runs the manual's Python, and the scripts in scripts/examples, on tiny inputs."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageSequence

import lfopt
from lfopt.api.optimize import fit_proxy
from lfopt.calibration import write_bundle
from lfopt.formats import png_bytes, transforms_json
from lfopt.meshing.plane import flat_mesh
from lfopt.proxy import FitSettings
from lfopt.proxy.inputs import Inputs
from scripts.bench.problems import calibration
from tests.calibration.bundle.test_bundle import disturbed, true_bundle
from tests.docs.pages import CHECKOUT, PAGES, WALKTHROUGHS, blocks

EXAMPLES = CHECKOUT / "scripts" / "examples"
FIELD = lfopt.synthetic_field("relief", size=48, height=36, views=9)
CAMERA = FIELD.views[0].camera
MESH = flat_mesh(CAMERA, 4.0, 6)


def write_capture(folder, field=FIELD):
    (folder / "images").mkdir(parents=True)
    for view in field.views:
        (folder / "images" / f"{view.name}.png").write_bytes(png_bytes(view.read()))
    poses = transforms_json({f"images/{view.name}.png": view.camera for view in field.views})
    (folder / "transforms.json").write_text(poses, encoding="utf-8")


def write_run(folder):
    write_capture(folder.with_name(f"{folder.name}-capture"))
    lfopt.optimize(f"{folder}-capture", out=folder, holdout=8, max_vertices=200, iterations=1, report=False)


def write_beads(path):
    random = np.random.default_rng(0)
    images = random.normal(calibration.wand_pixels(calibration.directions_of(calibration.random_angles(random))), 0.1)
    beads = [[i, s, *at] for i, image in enumerate(images) for s, at in zip(calibration.POSITIONS, image, strict=True)]
    np.savetxt(path, beads, delimiter=",")


def write_matches(path):
    np.savetxt(path, np.hstack(calibration.random_matches(np.random.default_rng(0), 20, 0.5)[:2]), delimiter=",")


# What a page's code takes the reader to have: by a pattern of the code, what writes the path in its group.
INPUTS = {
    r'"(my-capture|DATA/[\w-]+)"': write_capture,
    r'"(scan\.\w+)"': lambda path: lfopt.write_mesh(MESH, path),
    r'open_run\("([^"]+)"': write_run,
    r'"(beads\.csv)"': write_beads,
    r'"(matches\.csv)"': write_matches,
    r'"(project)"': lambda path: write_bundle(disturbed(true_bundle()), path / "sparse" / "0", "colmap-text"),
}


def names_that_snippets_assume():
    cameras = {name: np.array([getattr(view.camera, name) for view in FIELD.views]) for name in ("K", "R", "t")}
    images = [view.read() for view in FIELD.views]
    return {"lfopt": lfopt, "field": FIELD, "mesh": MESH, "camera": CAMERA, "images": images, **cameras}


def python_of(page):
    return [block for block in blocks(page) if block.language == "python"]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_of(page) and page not in WALKTHROUGHS], ids=lambda page: page.name
)
def test_a_pages_python_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, earlier = names_that_snippets_assume(), ""
    if page.name == "code-map.md":  # it is for those who work on the inside
        names |= inner_names()
    for block in python_of(page):
        program = compile(block.code, str(page), "exec")
        if not block.runs:
            continue
        for pattern, write in INPUTS.items():
            for found in re.finditer(pattern, block.code):
                if f'"{found[1]}"' not in earlier + block.code[: found.start()]:
                    write(Path(found[1]))
        exec(program, names)
        earlier += block.code


def inner_names():
    from lfopt.lumigraph import open_backend
    from lfopt.proxy.options import GridStereoOptions, StageOptions

    inner = [open_backend, GridStereoOptions, StageOptions, FitSettings, Inputs, fit_proxy]
    return {each.__name__: each for each in inner}


@pytest.fixture
def run_example(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    return run


def test_every_example_has_its_test():
    assert {f"test_{path.stem}" for path in EXAMPLES.glob("*.py")} <= globals().keys()


@pytest.mark.slow
def test_fit_with_adam(run_example):
    first, last = map(float, re.findall(r"error ([\d.]+)", run_example("fit_with_adam", "--steps", "20")))
    assert last < 0.8 * first


def test_improve_mesh(run_example):
    write_capture(Path("capture"))
    lfopt.write_mesh(MESH, "scan.ply")
    output = run_example("improve_mesh", "capture", "scan.ply", "better.ply", "--max-vertices", "100")
    before, after = map(float, re.findall(r"([\d.]+) dB", output))
    assert after > before + 1 and len(lfopt.read_mesh("better.ply").vertices) <= 100


@pytest.mark.slow
def test_the_readmes_animation_shows_moving_views_beside_the_mesh(run_example):
    write_run(Path("demo"))
    run_example("../readme_animation", "demo", "--frames", "4", "--width", "48", "--out", "demo.webp")
    with Image.open("demo.webp") as animation:
        frames = np.array([frame.convert("RGB") for frame in ImageSequence.Iterator(animation)], float)
    views, meshes = frames[:, :36, :48], frames[:, :36, -48:]
    assert len(frames) == 4 and np.abs(views[0] - views[2]).mean() > 2
    assert np.ptp(views, axis=-1).mean() > 2 * np.ptp(meshes, axis=-1).mean()  # the mesh is nearly grey


def before_and_after(file, panels):
    with Image.open(file) as picture:
        return np.array_split(np.asarray(picture, float), panels, axis=1)


def test_the_scripting_pages_examples_are_short():
    files = re.findall(r"examples/(\w+\.py)", (CHECKOUT / "docs" / "scripting.md").read_text(encoding="utf-8"))
    assert len(files) == 5
    assert max(len((EXAMPLES / file).read_text(encoding="utf-8").splitlines()) for file in files) < 60


@pytest.mark.slow
def test_three_rules(run_example):
    shares = list(map(float, re.findall(r": ([\d.]+) of the cost", run_example("three_rules", "--size", "48"))))
    assert len(shares) == 3 and max(shares) < 0.8 and min(shares[1:]) < shares[0]
    start, *solved = (panel[60:].mean() for panel in before_and_after("three_rules.png", 4))
    assert max(solved) < start


def test_few_parameters(run_example):
    before, after = map(float, re.findall(r"([\d.]+) off the true", run_example("few_parameters", "--size", "96")))
    assert after < 0.05 * before
    blurred, sharp = (np.abs(np.diff(panel, axis=0)).mean() for panel in before_and_after("few_parameters.png", 2))
    assert sharp > blurred


def test_pinned_and_symmetric(run_example):
    output = run_example("pinned_and_symmetric", "--size", "48", "--side", "8")
    alone, symmetric = map(float, re.findall(r"moved by 0, and the asymmetry is ([\d.]+)", output))
    assert symmetric < 0.3 * alone
    flat, _, relief = (panel[15:].std() for panel in before_and_after("pinned_and_symmetric.png", 3))
    assert flat < 1 < relief


@pytest.mark.slow
def test_sphere_to_masks(run_example):
    before, after, _ = map(float, re.findall(r"union ([\d.]+)", run_example("sphere_to_masks")))
    assert before < 0.6 and after > 0.97
    with Image.open("sphere_to_masks.png") as picture:
        sphere, fitted, target = np.split(np.asarray(picture, float), 3)
    assert np.abs(fitted - target).mean() < 0.3 * np.abs(sphere - target).mean()


@pytest.mark.slow
def test_recover_pose(run_example):
    before, after = map(float, re.findall(r"off by ([\d.]+)", run_example("recover_pose")))
    assert before > 1 and after < 0.05
    wrong, right = (panel[len(panel) // 2 :].mean() for panel in before_and_after("recover_pose.png", 2))
    assert right < 0.2 * wrong
