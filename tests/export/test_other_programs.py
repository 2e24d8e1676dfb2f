"""Every mesh that lfopt writes, in three.js in a real browser and in Khronos's validator."""

import base64
import io
import json
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
from PIL import Image

import lfopt
from lfopt.export.texturing.baking import bake_texture
from lfopt.export.texturing.options import TextureOptions
from lfopt.formats.print_files import stl_bytes, three_mf_bytes
from lfopt.lumigraph import rasterize
from lfopt.metrics.image import psnr
from tests.report.conftest import browser  # noqa: F401 (a fixture)
from tests.report.made_runs import made_result

WEB = Path(__file__).parent / "web"
SITE = "http://localhost/"  # answered from the disk by Playwright, with no socket
MAP_ORIGIN = np.array([500_000.0, 4_000_000.0, 300.0])

pytestmark = pytest.mark.skipif(
    not (WEB / "node_modules").is_dir() or not shutil.which("node"),
    reason="needs Node.js, and `npm install` in tests/export/web",
)


@pytest.fixture(scope="module")
def result():
    result = made_result(lfopt.synthetic_field("spheres", "forward", size=128, height=96, views=6), stride=1)
    mesh = replace(result.mesh, depth_sigma=np.full(len(result.mesh.vertices), 0.1))
    return replace(result, fit=replace(result.fit, mesh=mesh))


@pytest.fixture(scope="module")
def view(result):
    return result.field.view(result.fit.reference)


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    folder = result.save(tmp_path_factory.mktemp("web") / "run", report=False)
    for suffix in (".glb", ".obj", ".ply"):
        lfopt.write_model(result, folder / f"my modèle{suffix}", coordinates="dataset")
        lfopt.write_mesh(result.mesh, folder / f"plain{suffix}")
    lfopt.write_model(result, folder / "upright.glb")
    lfopt.write_model(result, folder / "sized.glb", height=80)
    lfopt.write_model(result, folder / "light field.glb", lumigraph=True)
    lfopt.write_model(result, folder / "small.glb", max_size="60kB")
    # The writers take any mesh, though `write_model` gives them only solids.
    texture = bake_texture(result.mesh, result.fitted_views, TextureOptions())
    (folder / "print.3mf").write_bytes(three_mf_bytes(result.mesh, texture))
    (folder / "print.stl").write_bytes(stl_bytes(result.mesh))
    lfopt.write_mesh(lfopt.Mesh(result.mesh.vertices + MAP_ORIGIN, result.mesh.faces), folder / "map.glb")
    return folder


@pytest.fixture(scope="module")
def draw(browser, folder, view):  # noqa: F811
    """Draws a file as RGBA, from the view's camera moved by `shift`, or else from the file's own."""
    page, complaints = browser.new_page(offline=True), []
    page.on("pageerror", complaints.append)
    page.on("console", lambda note: (note.type == "error" or "THREE" in note.text) and complaints.append(note.text))

    def serve(route):
        name = unquote(route.request.url.removeprefix(SITE))
        route.fulfill(path=WEB / name if (WEB / name).is_file() else folder / name)

    page.route(f"{SITE}**", serve)
    page.goto(f"{SITE}index.html")
    camera = view.camera
    lens = {"width": camera.width, "height": camera.height}
    lens["fov"] = 2 * np.degrees(np.arctan(camera.height / 2 / camera.focal))

    def picture(name, shift=None):
        pose = np.eye(4)
        pose[:3] = np.column_stack([camera.R.T * (1, -1, -1), camera.centre + (0 if shift is None else shift)])
        uri = page.evaluate("ask => draw(ask)", lens | {"url": name, "pose": shift is not None and list(pose.flat)})
        assert not complaints
        return np.asarray(Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2]))))

    return picture


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["mesh.ply", "initial.ply", "plain.ply", "plain.obj", "plain.glb", "map.glb", "print.stl"]
)
def test_three_js_draws_a_plain_mesh_where_lfopt_does(draw, result, view, name):
    covered = rasterize(result.initial if name == "initial.ply" else result.mesh, view.camera).triangle >= 0
    drawn = draw(name, MAP_ORIGIN if name == "map.glb" else 0)[..., 3] > 0
    assert 0.5 < covered.mean() < 1
    assert np.mean(drawn != covered) < 0.002


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "shift", "least"),
    [
        ("my modèle.glb", 0, 28),
        ("my modèle.obj", 0, 28),
        ("my modèle.ply", 0, 25),
        ("my modèle.glb", None, 28),
        ("upright.glb", None, 28),
        ("sized.glb", None, 28),
        ("light field.glb", None, 28),
        ("small.glb", None, 26),
        ("print.3mf", 0, 28),
    ],
)
def test_three_js_shows_a_model_in_the_photographs_colours(draw, view, name, shift, least):
    picture = draw(name, shift)
    assert picture[..., 3].mean() > 200
    assert psnr(picture[..., :3], view.read(), picture[..., 3]) > least


def test_the_validator_has_no_error_or_warning_for_any_glb(folder, tmp_path):
    files = sorted(folder.glob("*.glb"))
    (tmp_path / "cut.glb").write_bytes(files[0].read_bytes()[:-8])
    output = subprocess.check_output(["node", WEB / "validate.cjs", tmp_path / "cut.glb", *files])
    cut, *whole = ([note["code"] for note in notes if note["severity"] < 2] for notes in json.loads(output))
    assert cut
    assert whole == [[]] * 7
