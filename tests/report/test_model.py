"""The mesh and the textured model in the report, in a browser."""

import base64
import io

import numpy as np
import pytest
from PIL import Image

import lfopt
from lfopt.api.result import report_html
from lfopt.api.settings import Settings
from lfopt.metrics.image import psnr
from tests.report.made_runs import made_result

SCENE = {"scene": "relief", "size": 54, "height": 96, "views": 4}


@pytest.fixture(scope="module")
def result():
    return made_result(lfopt.synthetic_field(**SCENE), stride=1, settings=Settings(synthetic=SCENE))


def model_score(page, result):
    """The PSNR of the middle of the canvas, which is square, against the reference view."""
    page.wait_for_selector("#model[data-state=ready]")
    uri = page.eval_on_selector("#model canvas", "canvas => canvas.toDataURL()")
    drawn = Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2]))).resize((96, 96), Image.Resampling.BOX)
    rgba = np.asarray(drawn)[:, 21:75]
    assert rgba[..., 3].mean() > 150
    return psnr(rgba[..., :3], result.field.view(result.fit.reference).read(), rgba[..., 3] == 255)


@pytest.mark.slow
def test_every_picture_of_a_portrait_capture_fits_a_laptops_screen_and_the_mesh_comes_second(visit, result):
    page = visit(report_html(result), java_script_enabled=False)
    page.set_viewport_size({"width": 1366, "height": 650})
    assert max(image.bounding_box()["height"] for image in page.locator("img:visible").all()) < 550
    assert page.locator("section").nth(1).locator("figcaption b").all_inner_texts() == ["Mesh before", "Mesh after"]


@pytest.mark.slow
def test_a_report_opens_a_model_and_says_when_a_file_is_none(visit, result, tmp_path):
    page = visit(report_html(result))
    lfopt.write_mesh(result.mesh, tmp_path / "plain.glb")
    page.set_input_files("#model input", tmp_path / "plain.glb")
    assert "not a textured GLB" in page.wait_for_selector("#model-notice").inner_text()
    page.set_input_files("#model input", lfopt.write_model(result, tmp_path / "a.glb", coordinates="dataset"))
    assert model_score(page, result) > 26
    page.press("#model canvas", "ArrowLeft")
    page.press("#model canvas", "+")
    assert model_score(page, result) < 22
    page.dblclick("#model canvas")
    assert model_score(page, result) > 26


@pytest.mark.slow
@pytest.mark.parametrize("report", [True, False])
def test_a_page_holds_the_model_and_the_report_if_the_run_has_one(visit, result, tmp_path, report):
    (path,) = lfopt.write_model(result.save(tmp_path / "run", report=report), tmp_path / "a.html")
    page = visit(path.read_text(encoding="utf-8"))
    assert model_score(page, result) > 26
    assert page.locator(".verdict").count() == report
