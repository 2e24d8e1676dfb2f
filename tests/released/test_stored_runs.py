"""The folders beside this file were written by release 7a03d65, and must never be written again.

Only the path of the data set in each settings.toml was made relative, and saved-from-python lacks its pictures.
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

STORED = Path(__file__).parent


def copied(name, folder):
    shutil.copytree(STORED / "data", folder / "data")
    return shutil.copytree(STORED / name, folder / name)


def test_a_finished_run_opens():
    run = lfopt.open_run(STORED / "finished")
    assert (run.metrics["format"], len(run.mesh.vertices), len(run.initial.faces)) == (1, 16, 18)
    assert (run.reference, run.held_out, run.settings.fit.preset) == ("view001", ("view000",), "paper")
    image = lfopt.render(
        run.field, run.mesh, run.field.view("view001").camera, exclude="view001", sources=4, occlusion=False
    )
    assert peak_signal_noise_ratio(iio.imread(run.picture("view001", "after")), image, data_range=255) > 30


def test_a_new_run_has_every_key_of_the_released_metrics(tmp_path):
    def keys(value, above=""):
        items = (
            value.items()
            if isinstance(value, dict)
            else [("[]", value[0])]
            if isinstance(value, list) and value
            else []
        )
        return {above}.union(*(keys(item, f"{above}/{key}") for key, item in items))

    released = json.loads((STORED / "finished" / "metrics.json").read_text(encoding="utf-8"))
    assert not keys(released) - keys(lfopt.optimize(STORED / "finished" / "settings.toml").metrics)


@pytest.mark.parametrize("kind", ["default", "grid", "paper"])
def test_an_unfinished_run_goes_on_from_its_mesh(kind, tmp_path):
    """It need not end where an unbroken run would, since the method may have changed.

    A whole surface has other unknowns than in the release, so it goes on from the mesh that its level was given.
    """
    folder = copied(f"unfinished-{kind}", tmp_path)
    stopped_at = lfopt.read_mesh(folder / "mesh.ply").vertices
    with np.load(folder / "checkpoint.npz") as checkpoint:
        seconds = float(checkpoint["seconds"])
        if kind == "default":
            stopped_at = checkpoint["fit_level_vertices"]
    seen = []
    result = lfopt.optimize(folder / "settings.toml", out=folder, resume=True, report=False, progress=seen.append)

    first = next(progress.mesh() for progress in seen if progress.mesh)
    gaps = KDTree(first.vertices).query(stopped_at)[0]
    assert np.median(gaps) < 1e-4 * np.ptp(stopped_at), "it started afresh"
    assert result.metrics["seconds"] > seconds
    assert result.metrics["fitted"]["psnr_after"] > 25
    assert len(lfopt.open_run(folder).mesh.vertices) == len(result.mesh.vertices)
    assert not (folder / "checkpoint.npz").exists()


def test_a_result_that_the_release_saved_is_known_as_finished_until_an_image_changes(tmp_path):
    folder = copied("saved-from-python", tmp_path)
    with pytest.raises(lfopt.InputError, match="already finished"):
        lfopt.optimize(folder / "settings.toml", out=folder, resume=True)
    image = tmp_path / "data" / "images" / "view003.png"
    iio.imwrite(image, iio.imread(image) // 2)
    with pytest.raises(lfopt.InputError, match="changed: the data set's images"):
        lfopt.optimize(folder / "settings.toml", out=folder, resume=True)
