"""Each folder beside this file was written by the release that it is named after, and must never be written again.

Only the path of the data set in each settings.toml was made relative, and saved-from-python lacks its pictures.
write_runs.py wrote those of 270dede, and says where each run was stopped.
"""

import json
import shutil
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
from scipy.spatial import KDTree
from skimage.metrics import peak_signal_noise_ratio

import lfopt
from tests.released.write_runs import LOADED_SETTINGS

STORED = Path(__file__).parent
RELEASES = ["7a03d65", "270dede"]
# For each unfinished run, the PSNR of its fitted views after 270dede resumed it.
UNFINISHED = {
    "7a03d65/unfinished-default": 35.0,
    "7a03d65/unfinished-grid": 47.2,
    "7a03d65/unfinished-paper": 34.6,
    "270dede/unfinished-default": 32.3,
    "270dede/unfinished-given": 33.1,
    "270dede/unfinished-grid": 36.3,
    "270dede/unfinished-paper": 30.8,
    "270dede/unfinished-refined": 33.1,
    "270dede/unfinished-loaded": 35.9,
}
LEEWAY = 0.5  # dB. A run need not end where its release would have, since the method may have changed.


def copied(name, folder):
    """A copy of a stored run, with its release's data sets beside it."""
    for data in (STORED / name).parent.glob("data*"):
        shutil.copytree(data, folder / data.name)
    return shutil.copytree(STORED / name, folder / Path(name).name)


def resumed(folder, progress=None):
    """Goes on as a user of the release would. The settings of a loaded field's best effort did not repeat its run."""
    how = {"out": folder, "resume": True, "report": False, "progress": progress}
    if folder.name == "unfinished-loaded":
        return lfopt.optimize(lfopt.load(folder.parent / "data-large"), **LOADED_SETTINGS, **how)
    return lfopt.optimize(folder / "settings.toml", **how)


def checkpoint_of(name):
    with np.load(STORED / name / "checkpoint.npz") as file:
        return dict(file)


def keys(value, above=""):
    """The paths to all that a JSON value holds, with the first item of a list standing for the rest."""
    if isinstance(value, list) and value:
        value = {"[]": value[0]}
    items = value.items() if isinstance(value, dict) else ()
    return {above}.union(*(keys(item, f"{above}/{key}") for key, item in items))


def test_a_finished_run_of_7a03d65_opens():
    run = lfopt.open_run(STORED / "7a03d65" / "finished")
    assert (run.metrics["format"], len(run.mesh.vertices), len(run.initial.faces)) == (1, 16, 18)
    assert (run.reference, run.held_out, run.settings.fit.preset) == ("view001", ("view000",), "paper")
    image = lfopt.render(
        run.field, run.mesh, run.field.view("view001").camera, exclude="view001", sources=4, occlusion=False
    )
    assert peak_signal_noise_ratio(iio.imread(run.picture("view001", "after")), image, data_range=255) > 30


def test_a_finished_run_of_270dede_opens_whole():
    folder = STORED / "270dede" / "finished"
    run = lfopt.open_run(folder)
    assert run.metrics == json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
    assert (len(run.mesh.vertices), len(run.mesh.faces)) == (run.metrics["vertices"], run.metrics["faces"])
    assert len(run.mesh.depth_sigma) == len(run.mesh.vertices) and len(run.initial.vertices) == 100
    assert (run.held_out, len(run.fitted_views), run.settings.fit.preset) == (("view000",), 4, "default")


@pytest.mark.parametrize("release", RELEASES)
def test_a_finished_run_renders_the_pictures_that_it_stored(release):
    run = lfopt.open_run(STORED / release / "finished")
    for name in (view["name"] for view in run.metrics["views"]):
        image = run.render(run.field.view(name).camera, exclude=name)
        assert peak_signal_noise_ratio(iio.imread(run.picture(name, "after")), image, data_range=255) > 45


@pytest.mark.parametrize("release", RELEASES)
def test_a_new_run_has_every_file_and_every_key_of_the_metrics(release, tmp_path):
    def files(folder):  # which views are shown may change
        return {path.name for path in folder.rglob("*") if path.is_file()}

    stored = STORED / release / "finished"
    lfopt.optimize(stored / "settings.toml", out=tmp_path / "run", report=False)
    assert not files(stored) - files(tmp_path / "run")
    assert not keys(lfopt.open_run(stored).metrics) - keys(lfopt.open_run(tmp_path / "run").metrics)


@pytest.mark.parametrize("name", UNFINISHED)
def test_an_unfinished_run_goes_on_from_its_mesh(name, tmp_path):
    """An interrupt at the first step leaves the mesh that the run went on from."""

    def interrupt(progress):
        if progress.cost is not None:
            raise KeyboardInterrupt

    folder = copied(name, tmp_path)
    stopped_at = lfopt.read_mesh(folder / "mesh.ply").vertices
    if name == "7a03d65/unfinished-default":  # its unknowns are gone, so it goes on from what its level was given
        stopped_at = checkpoint_of(name)["fit_level_vertices"]
    (folder / "mesh.ply").unlink()
    with pytest.raises(KeyboardInterrupt):
        resumed(folder, interrupt)

    gaps = KDTree(lfopt.read_mesh(folder / "mesh.ply").vertices).query(stopped_at)[0]
    assert gaps.max() < 1e-5 * np.ptp(stopped_at)


@pytest.mark.parametrize("name", UNFINISHED)
def test_an_unfinished_run_finishes_and_keeps_its_past(name, tmp_path):
    folder, checkpoint = copied(name, tmp_path), checkpoint_of(name)
    result = resumed(folder)
    run = lfopt.open_run(folder)
    assert len(run.mesh.vertices) == len(result.mesh.vertices) and not (folder / "checkpoint.npz").exists()
    assert run.metrics["seconds"] > checkpoint["seconds"]
    assert KDTree(checkpoint["fit_initial_vertices"]).query(result.initial.vertices)[0].max() == 0

    costs = [*checkpoint["fit_history"][:, 2]]
    if checkpoint["format"] > 1:  # the default preset's costs changed after format 1, so its level begins anew
        costs += [*checkpoint["fit_solver_history"][:, 1]]
    assert [step["cost"] for step in run.metrics["history"][: len(costs)]] == costs
    assert len(run.metrics["history"]) > len(costs)
    assert run.metrics["fitted"]["psnr_after"] > UNFINISHED[name] - LEEWAY


def test_a_resumed_run_keeps_the_cameras_that_it_had_refined(tmp_path):
    name = "270dede/unfinished-refined"
    folder = copied(name, tmp_path)
    resumed(folder)
    poses = [np.column_stack([view.camera.R, view.camera.t]) for view in lfopt.open_run(folder).field.views]
    np.testing.assert_allclose(poses, checkpoint_of(name)["fit_poses"], atol=1e-9)


def test_a_result_that_7a03d65_saved_is_known_as_finished_until_an_image_changes(tmp_path):
    folder = copied("7a03d65/saved-from-python", tmp_path)
    with pytest.raises(lfopt.InputError, match="already finished"):
        lfopt.optimize(folder / "settings.toml", out=folder, resume=True)
    image = tmp_path / "data" / "images" / "view003.png"
    iio.imwrite(image, iio.imread(image) // 2)
    with pytest.raises(lfopt.InputError, match="changed: the data set's images"):
        lfopt.optimize(folder / "settings.toml", out=folder, resume=True)
