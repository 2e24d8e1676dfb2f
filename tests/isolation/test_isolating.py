"""From a walk round a thing to its solid."""

import csv
import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import trimesh
from PIL import Image

import lfopt
from lfopt import InputError
from lfopt.synthetic import synthetic_field
from lfopt.synthetic.scenes import FLOOR
from tests.cli.test_commands import command  # noqa: F401 (a fixture)
from tests.isolation.captures import BALL, BALL_RADIUS, CUP_HEIGHT, HEIGHT, RADIUS, true_mask, walk
from tests.released.write_runs import turned, write_data_set

pytestmark = pytest.mark.slow
SMALL = {"max_vertices": 2000, "iterations": 4}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("can")
    lfopt.optimize(write_data_set(root / "data", walk("can")), out=root / "run", isolate="auto", holdout=6, **SMALL)
    return root


def assert_solid(mesh, low, high, tolerance=0.05):
    solid = trimesh.Trimesh(mesh.vertices.astype(np.float32), mesh.faces)
    assert solid.is_volume and solid.body_count == 1
    np.testing.assert_allclose(solid.bounds, [low, high], atol=tolerance)
    return solid


def assert_is_the_can(mesh, bulge=0.0):
    """The top is seen almost edge-on, and its middle may rise towards the visual hull by a further `bulge`."""
    top = FLOOR + HEIGHT + np.clip(mesh.vertices[:, 1].max() - FLOOR - HEIGHT, 0, bulge)
    solid = assert_solid(mesh, (-RADIUS, FLOOR, -RADIUS), (RADIUS, top, RADIUS))
    assert solid.volume == pytest.approx(np.pi * RADIUS**2 * HEIGHT, rel=0.06) and solid.euler_number == 2


def test_the_can_comes_alone_and_its_scores_say_so(folder):
    run = lfopt.open_run(folder / "run")
    assert_is_the_can(run.mesh)
    assert len(run.mesh.vertices) <= SMALL["max_vertices"] and run.metrics["protocol"]["isolated"]
    base = run.metrics["subject"]
    np.testing.assert_allclose([*base["up"], base["level"]], [0, 1, 0, FLOOR], atol=0.02)
    assert base["unseen_percent"] == pytest.approx(100 * RADIUS / (2 * RADIUS + 2 * HEIGHT), abs=3)  # the bottom
    page = (folder / "run" / "report.html").read_text(encoding="utf-8")
    assert 'id="object"' in page and "own pixels only" in page


def test_every_view_has_a_true_mask_in_the_folder(folder):
    for view in walk("can").views:
        mask = np.asarray(Image.open(folder / "run" / "masks" / f"{view.name}.png")) > 127
        truth = true_mask("can", view.camera)
        assert np.count_nonzero(mask & truth) > 0.92 * np.count_nonzero(mask | truth)


def test_the_opened_run_scores_as_it_did_and_prints_to_size(folder, command, tmp_path):  # noqa: F811
    stored = json.loads((folder / "run" / "metrics.json").read_text())["held_out"]["psnr_after"]
    assert command("evaluate", folder / "run", "--out", "scores.csv")[0] == 0
    row = next(csv.DictReader((tmp_path / "scores.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert float(row["psnr"]) == pytest.approx(stored, abs=0.01)
    assert command("render", folder / "run", "--out", "can.stl", "--height", 70)[0] == 0
    printed = trimesh.load(tmp_path / "can.stl")
    assert printed.is_volume
    np.testing.assert_allclose(printed.bounds, [[-22.5, -22.5, 0], [22.5, 22.5, 70]], atol=1.5)


def test_a_damaged_cut_is_named(folder, tmp_path):
    run = shutil.copytree(folder / "run", tmp_path / "run")
    (run / "cut.npz").write_bytes((run / "cut.npz").read_bytes()[:200])
    with pytest.raises(InputError, match=r"cut\.npz is damaged"):
        _ = lfopt.open_run(run, folder / "data").field


def test_corrected_masks_are_obeyed_and_survive_in_their_own_folder(folder, tmp_path):
    """The user paints the can's upper half out."""
    run = shutil.copytree(folder / "run", tmp_path / "run")
    turns = np.linspace(0, 2 * np.pi, 200)
    rim = np.column_stack([RADIUS * np.cos(turns), np.full(200, FLOOR + HEIGHT / 2), RADIUS * np.sin(turns)])
    for view in walk("can").views:
        mask = np.array(Image.open(path := run / "masks" / f"{view.name}.png"))
        mask[: round(view.camera.project(rim)[0][:, 1].min())] = 0
        Image.fromarray(mask).convert("RGB").save(path)
    painted = {path: path.read_bytes() for path in (run / "masks").iterdir()}
    result = lfopt.optimize(folder / "data", out=run, overwrite=True, report=False, isolate=run / "masks", **SMALL)
    assert {path: path.read_bytes() for path in (run / "masks").iterdir()} == painted
    assert lfopt.open_run(run.rename(tmp_path / "moved")).settings.isolate == str(
        tmp_path.resolve() / "moved" / "masks"
    )
    assert FLOOR + 0.45 * HEIGHT < result.mesh.vertices[:, 1].max() < FLOOR + 0.75 * HEIGHT


def test_neither_held_out_pictures_nor_an_interruption_change_the_mesh(folder, tmp_path):
    data = shutil.copytree(folder / "data", tmp_path / "data")
    for path in sorted((data / "images").iterdir())[::6]:
        Image.open(path).transpose(Image.Transpose.FLIP_LEFT_RIGHT).save(path)

    def press(state):
        if state.cost is not None and state.done == 2:
            raise KeyboardInterrupt

    settings = {"out": tmp_path / "run", "isolate": "auto", "holdout": 6, "report": False, **SMALL}
    with pytest.raises(KeyboardInterrupt):
        lfopt.optimize(data, progress=press, **settings)
    lfopt.optimize(data, resume=True, **settings)
    assert (tmp_path / "run" / "mesh.ply").read_bytes() == (folder / "run" / "mesh.ply").read_bytes()


@pytest.mark.parametrize("form", ["pixel", "rectangle", "box"])
def test_a_hint_takes_the_ball_beside_the_can(form):
    view = walk("can").views[4]
    middle, depth = view.camera.project(BALL)
    reach = 1.3 * BALL_RADIUS * view.camera.focal / depth
    hints = {
        "pixel": (view.name, *middle),
        "rectangle": (view.name, *(middle - reach), *(middle + reach)),
        "box": (*(BALL - 0.45), *(BALL + 0.45)),
    }
    mesh = lfopt.optimize(walk("can"), isolate=hints[form], max_vertices=500, iterations=2).mesh
    assert_solid(mesh, BALL - BALL_RADIUS, BALL + BALL_RADIUS, 0.08)


def test_a_pixel_of_the_floor_is_refused():
    with pytest.raises(InputError, match="shows no object that stands free"):
        lfopt.optimize(walk("can"), isolate="view00:20,110")


def test_a_cup_keeps_its_hollow_and_its_handle():
    mesh = lfopt.optimize(walk("cup", 160), isolate="auto", max_vertices=3000, iterations=4).mesh
    solid = assert_solid(mesh, (-1.16, FLOOR, -0.59), (0.59, FLOOR + CUP_HEIGHT, 0.59))
    on_axis = np.hypot(*mesh.vertices[:, [0, 2]].T) < 0.3
    assert solid.euler_number == 0 and mesh.vertices[on_axis, 1].max() < FLOOR + 0.75 * CUP_HEIGHT


def test_a_room_has_no_subject_and_the_message_names_the_other_ways():
    with pytest.raises(InputError, match=r"do not go round.*:X,Y.*:X0,Y0,X1,Y1.*X0,Y0,Z0"):
        lfopt.optimize(synthetic_field("room", "inside", 96, 16), isolate="auto")


def test_cut_outs_keep_their_own_masks():
    def cut_out(view):
        return replace(view, read=np.dstack([view.read(), 255 * true_mask("can", view.camera)]).astype(np.uint8).copy)

    field = replace(walk("can"), views=[cut_out(view) for view in walk("can").views], cutouts=True)
    result = lfopt.optimize(field, isolate="auto", background="white", **SMALL)
    assert_is_the_can(result.mesh, bulge=0.07)
    np.testing.assert_array_equal(result.field.views[3].rgba(), field.views[3].rgba())


def test_views_from_one_side_get_a_warning():
    views = walk("can", 128, 36).views[:6]
    result = lfopt.optimize(replace(walk("can"), views=views), isolate="auto", max_vertices=500, iterations=1)
    assert any(re.search(r"over only 4\d°", warning) for warning in result.warnings)


def test_a_view_with_a_wrong_pose_is_not_blended():
    views = list(walk("can").views)
    views[9] = replace(views[9], camera=turned(views[9].camera, (0, 3, 0)))
    result = lfopt.optimize(replace(walk("can"), views=views), isolate="auto", **SMALL)
    assert_is_the_can(result.mesh, bulge=0.03)
    assert [view.name for view in result.fitted_views] == [view.name for view in views if view is not views[9]]
