"""`lfopt.write_model` and `lfopt render` with a light field or a size."""

import json
import logging
import re
import struct
from dataclasses import replace

import numpy as np
import pytest
import trimesh
from typer.testing import CliRunner

import lfopt
from lfopt.api.settings import Settings
from lfopt.cli import app
from lfopt.export.asset.extension import NAME, read_lumigraph
from lfopt.export.asset.sizes import byte_count
from lfopt.lumigraph.own_depths import OwnDepth
from lfopt.meshing.plane import flat_mesh
from lfopt.metrics.image import psnr
from lfopt.report.site import site_files
from scripts.bench.models import draw_model
from tests.api.test_solid_models import BOX, FLOOR, TILT, saved_run
from tests.report.made_runs import made_result

pytestmark = pytest.mark.slow

MAP_ORIGIN = np.array([500_000.0, 4_000_000.0, 300.0])


def field_of(rig="forward"):
    return lfopt.synthetic_field("spheres", rig, size=96, height=72, views=9)


@pytest.fixture(scope="module")
def result():
    return made_result(field_of(), holdout=4, soft=True)


def document_of(path):
    content = path.read_bytes()
    return json.loads(content[20 : 20 + struct.unpack_from("<I", content, 12)[0]])


def likeness(run, path, renderer=None):
    """The least PSNR between what the file and the run render from the held-out cameras, or else from all."""
    scene, views = read_lumigraph(path.read_bytes()), [*map(run.field.view, run.held_out)] or run.field.views
    ours, theirs = scene.renderer(), renderer or run
    return min(psnr(ours.render(scene.from_data_set.camera(it.camera)), theirs.render(it.camera)) for it in views)


@pytest.mark.parametrize("keywords", [{}, {"height": 80}, {"coordinates": "dataset"}])
def test_the_file_alone_renders_as_the_run_does_in_any_frame(result, tmp_path, keywords):
    (path,) = lfopt.write_model(result, tmp_path / "a.glb", lumigraph=True, **keywords)
    assert likeness(result, path) > 40
    document, model = document_of(path), trimesh.load_mesh(path, process=False)
    assert NAME in document["extensionsUsed"] and "extensionsRequired" not in document
    np.testing.assert_allclose(read_lumigraph(path.read_bytes()).mesh.vertices.min(0), model.bounds[0], atol=1e-3)
    if "height" in keywords:
        assert model.extents[1] == pytest.approx(0.08)


@pytest.mark.parametrize("soft", [False, True])
def test_a_grid_renders_as_its_run_does(tmp_path, soft):
    result = made_result(field_of("grid"), holdout=4, soft=soft)
    assert likeness(result, lfopt.write_model(result, tmp_path / "a.glb", lumigraph=True)[0]) > 40


def test_a_scene_that_renders_almost_exactly_loses_almost_nothing(tmp_path):
    field = field_of("grid")
    fine = np.random.default_rng(0).integers(0, 256, (72, 96, 3), np.uint8)
    # Equal photographs through a plane at infinity render exactly, and noise is the hardest to compress.
    views = [replace(it, camera=replace(it.camera, K=field.views[0].camera.K), read=lambda: fine) for it in field.views]
    far = flat_mesh(views[4].camera, 1e5, 8)
    result = made_result(replace(field, views=views), holdout=8, mesh=far, initial=far)
    assert likeness(result, lfopt.write_model(result, tmp_path / "a.glb", lumigraph=True)[0]) > 60


def test_a_sky_and_own_depths_go_along_when_the_model_is_turned_and_scaled(result, tmp_path):
    run = lfopt.open_run(result.save(tmp_path / "run", report=False), result.field)
    camera = run.field.view(run.reference).camera
    low = camera.project(run.mesh.vertices)[0][:, 1] > 20
    blend = run.metrics["blend"] | {"zenith": (-camera.R[1]).tolist()}
    run = replace(run, metrics=run.metrics | {"blend": blend})
    levels = np.zeros((36, 48), np.int8)
    levels[15:25, 10:30] = 10
    own = {view.name: OwnDepth(levels, 0.01) for view in run.fitted_views}
    vars(run).update(mesh=result.mesh.with_faces(low[result.mesh.faces].all(1)), _own_depths=own)
    (path,) = lfopt.write_model(run, tmp_path / "a.glb", lumigraph=True, height=80)
    assert likeness(run, path) > 40
    whole = run._renderer
    without_own = type(whole)(whole.views, whole.mesh, whole.blend)
    for lacking in whole.with_blend(replace(whole.blend, zenith=None)), without_own:
        assert likeness(run, path, lacking) < 35


def test_the_mesh_before_lm_can_be_the_proxy(result, tmp_path):
    (path,) = lfopt.write_model(result, tmp_path / "a.glb", lumigraph=True, before=True)
    assert likeness(result, path, result.renderers["before"]) > 40 > likeness(result, path)


def test_map_coordinates_keep_their_precision(result, tmp_path):
    cameras = {it.name: replace(it.camera, t=it.camera.t - it.camera.R @ MAP_ORIGIN) for it in result.field.views}
    result = made_result(result.field.with_cameras(cameras), holdout=4)
    (path,) = lfopt.write_model(result, tmp_path / "a.glb", lumigraph=True, coordinates="dataset")
    assert likeness(result, path) > 40
    document = document_of(path)
    node, extras = document["nodes"][0], document["asset"]["extras"]
    assert np.abs(np.array(node["translation"]) - MAP_ORIGIN).max() < 10
    np.testing.assert_allclose(extras["fromDataSet"], node["extensions"][NAME]["fromDataSet"])
    np.testing.assert_allclose(extras["fromDataSet"][12:15], -np.array(node["translation"]))


def test_an_isolated_objects_photographs_are_cropped_and_it_stands_at_its_height(tmp_path):
    small = lfopt.Mesh(BOX.vertices / 2, BOX.faces)
    run = saved_run(tmp_path / "run", small)
    blend = run.metrics["blend"] | {"fill": False, "cutouts": True}
    run = replace(run, metrics=run.metrics | {"subject": {"up": TILT[:, 1].tolist(), "level": FLOOR}, "blend": blend})
    (path,) = lfopt.write_model(run, tmp_path / "a.glb", lumigraph=True, height=80)
    scene = read_lumigraph(path.read_bytes())
    assert all(view.camera.width * view.camera.height < 128 * 96 / 3 for view in scene.views)
    assert likeness(run, path) > 40
    np.testing.assert_allclose(np.quantile(scene.mesh.vertices[:, 1], [0, 1]), [0, 0.08], atol=1e-4)


@pytest.mark.parametrize("lumigraph", [False, True])
def test_a_size_is_kept_and_the_least_that_is_named_works(result, tmp_path, lumigraph):
    def written(size):
        return lfopt.write_model(result, tmp_path / f"{size}.glb", lumigraph=lumigraph, max_size=size)[0].stat().st_size

    with pytest.raises(lfopt.InputError, match="does not fit into 1,000 bytes") as refusal:
        written("1kB")
    assert not any(tmp_path.iterdir())
    least = re.search("max_size='(.*)'", str(refusal.value))[1]
    assert 0.98 * byte_count(least) <= written(least) <= byte_count(least)
    with pytest.raises(lfopt.InputError, match=least):
        written(int(0.98 * byte_count(least)))
    for size in 30_000, 55_555:
        assert 0.7 * size < written(size) <= size


def test_a_small_asset_still_shows_the_scene_with_and_without_its_extension(result, tmp_path):
    (path,) = lfopt.write_model(result, tmp_path / "a.glb", lumigraph=True, max_size="50kB", coordinates="dataset")
    assert likeness(result, path) > 33
    view = result.field.view(result.held_out[1])
    picture, covered = draw_model(trimesh.load_mesh(path, process=False), view.camera)
    assert covered.mean() > 0.8 and psnr(picture, view.read(), covered) > 23


def test_held_out_photographs_change_the_score_and_nothing_else(result, tmp_path, caplog):
    black = np.zeros((72, 96, 3), np.uint8)
    views = [replace(it, read=lambda: black) if it.name in result.held_out else it for it in result.field.views]
    runs = {"a.glb": result, "b.glb": replace(result, field=replace(result.field, views=views))}
    with caplog.at_level(logging.INFO, "lfopt"):
        one, other = (lfopt.write_model(it, tmp_path / n, lumigraph=True, max_size="40kB")[0] for n, it in runs.items())
    assert one.read_bytes() == other.read_bytes()
    assert not {view["name"] for view in document_of(one)["nodes"][0]["extensions"][NAME]["views"]} & {*result.held_out}
    true, false = map(float, re.findall(r"PSNR (\S+) dB", caplog.text))
    assert true > false + 10


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    recipe = {"scene": "spheres", "rig": "forward", "size": 96, "height": 72, "views": 9}
    result = made_result(lfopt.synthetic_field(**recipe), 4, settings=Settings(synthetic=recipe, holdout=4), soft=True)
    return result.save(tmp_path_factory.mktemp("asset") / "run", report=False)


def command(*words):
    return CliRunner().invoke(app, ["render", *map(str, words)])


def test_the_command_prints_the_size_and_the_files_own_score(folder, tmp_path):
    said = command(folder, "--out", tmp_path / "a.glb", "--lumigraph", "--max-size", "30kB").stdout
    pattern = r"\((.* kB); PSNR (\S+) dB on 3 held-out views, where the run has (\S+);"
    size, ours, theirs = re.search(pattern, said).groups()
    content, run = (tmp_path / "a.glb").read_bytes(), lfopt.open_run(folder)
    assert len(content) <= byte_count(size) <= min(30_000, 1.01 * len(content))
    scene, views = read_lumigraph(content), [run.field.view(name) for name in run.held_out]
    scores = [psnr(scene.renderer().render(scene.from_data_set.camera(it.camera)), it.read()) for it in views]
    assert float(ours) == pytest.approx(np.mean(scores), abs=0.03)
    assert float(theirs) == pytest.approx(np.mean([psnr(run.render(it.camera), it.read()) for it in views]), abs=0.03)
    assert ours != theirs


def test_a_site_keeps_to_the_size_as_a_whole_and_replaces_nothing_unasked(folder, tmp_path):
    site = tmp_path / "my.site"
    size = sum(map(len, site_files(b"", "spheres").values())) + 40_000
    assert "PSNR" in command(folder, "--out", site, "--web", "--max-size", size).stdout
    files = {path.name: path.read_bytes() for path in site.iterdir()}
    assert files.keys() == {"index.html", "lfopt.js", "lfopt.d.ts", "scene.glb"}
    assert size - 10_000 < sum(map(len, files.values())) <= size
    assert read_lumigraph(files["scene.glb"]).views
    (site / "CNAME").write_text("mine", encoding="utf-8")
    with pytest.raises(lfopt.InputError, match="overwrite"):
        lfopt.write_model(folder, site, web=True)
    assert sorted(lfopt.write_model(folder, site, web=True, overwrite=True)) == sorted(site / name for name in files)
    assert (site / "scene.glb").read_bytes() != files["scene.glb"] and (site / "CNAME").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("a.obj --lumigraph", "is for a GLB"),
        ("a.png --max-size 5MB", "is for a GLB"),
        ("frames --lumigraph", "is for a GLB"),
        ("a.glb --max-size big", "such as 5MB"),
        ("a.glb --web", "writes a folder"),
        ("site --web --path orbit", "not a picture"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(folder, tmp_path, words, message):
    name, *flags = words.split()
    assert message in str(command(folder, "--out", tmp_path / name, *flags).exception)
    assert not any(tmp_path.iterdir())
