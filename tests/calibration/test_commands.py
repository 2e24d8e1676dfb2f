import json

import numpy as np
import pytest
from typer.testing import CliRunner

from lfopt.calibration import read_bundle, write_bundle
from lfopt.cli.calibrate import app
from lfopt.errors import InputError
from scripts.bench.problems import calibration as scenes
from tests.calibration.bundle.test_bundle import disturbed, true_bundle


def run(*arguments):
    result = CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_wand(tmp_path):
    random = np.random.default_rng(0)
    pixels = random.normal(scenes.wand_pixels(scenes.directions_of(scenes.random_angles(random))), 0.1)
    rows = [[i, s, *at] for i, image in enumerate(pixels) for s, at in zip(scenes.POSITIONS, image, strict=True)]
    np.savetxt(tmp_path / "beads.csv", rows, delimiter=";")
    assert "the errors fit a noise" in run("wand", tmp_path / "beads.csv", "--out", tmp_path, "--sigma", 0.1)
    facts = json.loads((tmp_path / "wand.json").read_text())
    assert abs(facts["fx"] - 842) < 3 * facts["standard_deviations"]["fx"] < 15


def test_resect_says_that_it_mirrored_and_keeps_what_is_there(tmp_path):
    points, pixels, *_ = scenes.random_matches(np.random.default_rng(0), 10, 0)
    table, out = tmp_path / "matches.txt", tmp_path / "new" / "camera.json"
    np.savetxt(table, np.c_[-points, pixels])
    assert "left-handed" in run("resect", table, "--out", out, "--search")
    np.testing.assert_allclose(json.loads(out.read_text())["cameras"][0]["K"], scenes.MATCH_K, atol=1e-6)
    for arguments, message in [([out], "exists"), ([table, "--overwrite"], "is the input"), ([table / "a"], "folder")]:
        with pytest.raises(InputError, match=message):
            run("resect", table, "--out", *arguments)
    assert "Wrote" in run("resect", table, "--out", out, "--overwrite")


@pytest.mark.parametrize("flags", [[], ["--to", "colmap-text", "--loss", "huber", "--low-memory", "--method", "nmlm2"]])
def test_bundle(tmp_path, flags):
    write_bundle(disturbed(true_bundle()), tmp_path / "problem.txt", "bal")
    assert "to 0.000 px" in run("bundle", tmp_path / "problem.txt", "--out", tmp_path / "out", *flags)
    assert (tmp_path / "out").is_dir() == bool(flags)
    assert np.abs(read_bundle(tmp_path / "out").errors()).max() < 1e-6
