import inspect
import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import trimesh
from skimage.metrics import peak_signal_noise_ratio

import lfopt
from lfopt.api.settings import KEYS
from lfopt.formats import read_pfm
from lfopt.scene import View
from tests.runs.helpers import QUICK, metrics, write_data_set, write_scene

FORMAT_1 = Path(__file__).parents[1] / "released" / "7a03d65" / "finished"


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("api")
    scene = write_scene(folder / "grid.toml", {"rig": "grid", "size": 64, "views": 9}, iterations=10, holdout=5)
    result = lfopt.optimize(scene)
    return result, result.save(folder / "run")


def test_importing_is_light_and_every_public_name_exists():
    code = "import sys, lfopt.cli; print(sorted({'numpy', 'numba', 'torch', 'scipy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[]"
    assert dir(lfopt) == sorted([*lfopt.__all__, "calibration", "solver"])
    code = "import lfopt; lfopt.solver.least_squares, lfopt.calibration.resect"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert all(callable(getattr(lfopt, name)) for name in lfopt.__all__)


def test_the_run_folder_keeps_its_contract(saved):
    result, folder = saved
    stored = metrics(folder)
    assert stored == result.metrics
    assert (stored["format"], stored["backend"], stored["vertices"]) == (1, "cpu", 16)
    assert stored["cost"]["after"] < 0.8 * stored["cost"]["before"]
    assert stored["history"][0].keys() >= {"iteration", "cost", "damping", "seconds"}
    for group in ("fitted", "held_out"):
        assert stored[group].keys() >= {"psnr_before", "psnr_after", "ssim_before", "ssim_after", "psnr_flat"}
    assert {path.name for path in (folder / "views").iterdir()} == {"view000", "view005", "view004"}
    assert (folder / "report.html").is_file() and not (folder / "checkpoint.npz").exists()
    np.testing.assert_array_equal(lfopt.read_mesh(folder / "initial.ply").vertices, result.initial.vertices)
    depth = read_pfm(folder / "depth.pfm")
    np.testing.assert_allclose(read_pfm(folder / "disparity.pfm"), 1.4 * 64 * 0.15 * (1 / depth - 1 / 4), atol=1e-5)
    error = 1.4 * 64 * 0.15 * (1 / depth - 1 / result.field.true_depth["view004"]())[15:-15, 15:-15]
    assert stored["ground_truth"]["mse100_after"] == pytest.approx(100 * np.mean(error**2), rel=1e-4)


def test_scores_are_those_of_the_saved_pictures(saved):
    _, folder = saved
    pictures = [
        [iio.imread(folder / "views" / name / f"{kind}.png") for kind in ("original", "after", "difference_after")]
        for name in ("view000", "view005")
    ]
    expected = np.mean([peak_signal_noise_ratio(original, after) for original, after, _ in pictures])
    assert metrics(folder)["held_out"]["psnr_after"] == pytest.approx(expected)
    original, after, difference = pictures[0]
    np.testing.assert_allclose(difference, (4 * np.abs(after - original.astype(float)).mean(2)).clip(0, 255), atol=0.51)


def test_no_view_helps_to_render_itself_and_held_out_views_render_nothing(saved):
    result, _ = saved
    fitted = replace(result.field, views=result.fitted_views)
    for scored in result.scored_views:
        camera = result.field.view(scored.name).camera
        exclude = None if scored.held_out else scored.name
        expected = lfopt.render(fitted, result.mesh, camera, exclude=exclude, sources=6, occlusion=False)
        covered = result.renderers["after"].depth(camera) > 0
        np.testing.assert_allclose(scored.pictures["after"][covered], expected[covered], atol=0.51)
        assert scored.scores["psnr_after"] < 60


def test_held_out_images_do_not_touch_the_mesh_even_through_the_survey(tmp_path):
    data = write_data_set(tmp_path / "data")  # gives no depth range
    first = lfopt.optimize(lfopt.load(data), holdout=3, **QUICK)
    for name in first.held_out:
        iio.imwrite(data / "images" / f"{name}.png", np.zeros((48, 48, 3), np.uint8))
    np.testing.assert_array_equal(lfopt.optimize(data, holdout=3, **QUICK).mesh.vertices, first.mesh.vertices)


def test_settings_toml_repeats_a_run_made_in_python(tmp_path):
    field = lfopt.load(write_data_set(tmp_path / "data"), downscale=2)
    start = lfopt.optimize(field, **QUICK).mesh
    result = lfopt.optimize(field, mesh=start, memory=np.int64(2), **QUICK)
    again = lfopt.optimize(result.save(tmp_path / "run", report=False) / "settings.toml")
    np.testing.assert_array_equal(again.initial.vertices, start.vertices)
    np.testing.assert_array_equal(again.mesh.vertices, result.mesh.vertices)
    assert not (tmp_path / "run" / "report.html").exists()


def test_a_moved_data_set_is_explained_and_can_be_given(tmp_path):
    result = lfopt.optimize(write_data_set(tmp_path / "data"), out=tmp_path / "run", report=False, **QUICK)
    shutil.move(tmp_path / "data", tmp_path / "moved")
    run = lfopt.open_run(tmp_path / "run")
    np.testing.assert_array_equal(run.mesh.vertices, result.mesh.vertices)
    with pytest.raises(lfopt.InputError, match=r"has moved.*`data="):
        _ = run.field
    assert len(lfopt.open_run(tmp_path / "run", tmp_path / "moved").field.views) == 5


def test_a_run_on_views_in_memory_asks_for_them_again(tmp_path):
    source = lfopt.synthetic_field("relief", size=32, views=3)
    field = replace(source, views=[View(f"../{view.name}", view.camera, view.read) for view in source.views])
    folder = lfopt.optimize(field, **QUICK).save(tmp_path / "run", report=False)
    with pytest.raises(lfopt.InputError, match="in memory"):
        _ = lfopt.open_run(folder).field
    with pytest.raises(lfopt.InputError, match="lacks the views"):
        _ = lfopt.open_run(folder, source).field
    run = lfopt.open_run(folder, field)
    assert run.field is field
    assert run.picture(run.reference, "after").resolve(strict=True).is_relative_to(folder.resolve() / "views")


def test_refined_cameras_are_saved_as_a_data_set_and_used_again(tmp_path):
    result = lfopt.optimize(write_scene(tmp_path / "scene.toml"))
    moved = {view.name: replace(view.camera, t=view.camera.t + 0.01) for view in result.field.views}
    result = replace(
        result,
        fit=replace(result.fit, cameras=moved),
        field=replace(result.field, views=[replace(view, camera=moved[view.name]) for view in result.field.views]),
        settings=replace(result.settings, fit=replace(result.settings.fit, refine_cameras=True)),
    )
    folder = result.save(tmp_path / "run", report=False)
    for field in (lfopt.load(folder / "cameras"), lfopt.open_run(folder).field):
        for view, expected in zip(field.views, result.field.views, strict=True):
            np.testing.assert_allclose(view.camera.matrix, expected.camera.matrix, atol=1e-9)
            np.testing.assert_array_equal(view.read(), expected.read())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"hold_out": 8}, "Did you mean holdout"),
        ({"downscale": 2}, "Give it to load"),
        ({"resume": True}, "Name it with out"),
        ({"holdout": 2, "target": "view002"}, "is held out"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises(lfopt.InputError, match=message):
        lfopt.optimize(lfopt.synthetic_field("relief", size=32, views=5), **QUICK, **arguments)


def test_a_later_format_or_an_unfinished_run_is_refused(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "run")
    (folder / "metrics.json").write_text('{"format": 2}')
    with pytest.raises(lfopt.InputError, match="Upgrade"):
        lfopt.open_run(folder)
    (folder / "metrics.json").unlink()
    with pytest.raises(lfopt.InputError, match=r"unfinished.*resume=True"):
        lfopt.open_run(folder)


def test_a_holdout_that_leaves_one_view_is_named_as_the_cause():
    with pytest.raises(lfopt.InputError, match="Holding out 2 of the 3 views"):
        lfopt.optimize(lfopt.synthetic_field("plane", size=32, views=3), holdout=2)


def test_an_argument_of_another_kind_is_named(saved):
    result, folder = saved
    view = result.field.views[0]
    mistakes = {
        "field must be": lambda: lfopt.render(folder, result.mesh, view.camera),
        "mesh must be a Mesh": lambda: lfopt.render(result.field, folder / "mesh.ply", view.camera),
        "camera must be .* not View": lambda: lfopt.render(result.field, result.mesh, view),
        "camera must be .* not str": lambda: result.render(view.name),
        "mesh must be .* not tuple": lambda: lfopt.optimize(result.field, mesh=(np.eye(3), [[0, 1, 2]])),
    }
    for message, call in mistakes.items():
        with pytest.raises(lfopt.InputError, match=message):
            call()


@pytest.mark.parametrize("opened", [Path, lfopt.load])
def test_saving_a_result_and_optimising_into_a_folder_record_the_same_input(opened, tmp_path):
    data = write_data_set(tmp_path / "data")  # gives no depth range, so the survey changes the field
    result = lfopt.optimize(opened(data), out=tmp_path / "direct", report=False, **QUICK)
    result.save(tmp_path / "saved", report=False)
    direct, saved = (json.loads((tmp_path / name / ".lfopt/ledger.json").read_bytes()) for name in ("direct", "saved"))
    assert saved["identity"] == direct["identity"]
    with pytest.raises(lfopt.InputError, match="already finished"):
        lfopt.optimize(data, out=tmp_path / "saved", resume=True, **QUICK)


def test_the_readme_example_shows_a_view_that_depends_on_the_mesh(tmp_path, monkeypatch):
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    monkeypatch.chdir(write_data_set(tmp_path / "my-capture").parent)
    names = {}
    exec(readme.partition("```python")[2].partition("```")[0], names)
    photo = names["field"].views[0].rgba()[..., :3]
    assert 20 < peak_signal_noise_ratio(photo.astype(np.float32), names["image"], data_range=255) < 55


@pytest.mark.parametrize("suffix", [".obj", ".ply", ".glb"])
def test_a_written_mesh_opens_in_trimesh_and_replaces_no_file_unasked(saved, suffix, tmp_path):
    mesh, path = saved[0].mesh, tmp_path / f"proxy{suffix}"
    lfopt.write_mesh(saved[0].initial, str(path))
    with pytest.raises(lfopt.InputError, match="overwrite=True"):
        lfopt.write_mesh(mesh, path)
    lfopt.write_mesh(mesh, path, overwrite=True)
    np.testing.assert_allclose(trimesh.load(path, force="mesh").triangles, mesh.vertices[mesh.faces], atol=1e-6)
    with pytest.raises(lfopt.InputError, match=r"proxy\.stl.*must end in"):
        lfopt.write_mesh(mesh, tmp_path / "proxy.stl")


def test_the_classes_of_views_and_saved_runs_are_public(saved):
    result, folder = saved
    assert type(result.field.views[0]) is lfopt.View and type(lfopt.open_run(folder)) is lfopt.SavedRun


def test_optimize_shows_documents_and_passes_on_every_setting():
    keywords = inspect.signature(lfopt.optimize).parameters
    for key in set(KEYS) - {"data", "synthetic", "reading"}:
        assert key in keywords and f"  {key}: " in lfopt.optimize.__doc__
        with pytest.raises(lfopt.InputError, match=rf"{key}(\[0\])? must be"):
            lfopt.optimize("nowhere", **{key: [1.5]})
