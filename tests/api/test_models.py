"""`lfopt.write_model`."""

from dataclasses import replace

import numpy as np
import pytest
import trimesh

import lfopt
from lfopt.metrics.image import psnr
from scripts.bench.models import draw_model
from tests.report.made_runs import made_result


def result_of(rig):
    return made_result(lfopt.synthetic_field("spheres", rig, size=96, height=72, views=9), holdout=3)


@pytest.fixture(scope="module")
def result():
    return result_of("forward")


@pytest.mark.parametrize("suffix", [".glb", ".obj", ".ply"])
def test_in_the_data_sets_frame_a_model_is_the_mesh_and_reads_back_in_one_piece(result, tmp_path, suffix):
    path, *others = lfopt.write_model(result, tmp_path / f"a{suffix}", coordinates="dataset")
    assert sorted(tmp_path.iterdir()) == sorted([path, *others]) and len(others) == 2 * (suffix == ".obj")
    mesh = lfopt.read_mesh(path)
    assert np.array_equal(mesh.faces, result.mesh.faces)
    np.testing.assert_allclose(mesh.vertices, result.mesh.vertices, atol=1e-6)


@pytest.mark.parametrize("suffix", [".glb", ".obj"])
def test_a_model_of_the_size_asked_shows_a_held_out_view(result, tmp_path, suffix):
    lfopt.write_model(result, tmp_path / f"a{suffix}", coordinates="dataset", texture_size=np.int64(300))
    model = trimesh.load_mesh(tmp_path / f"a{suffix}", process=False)
    material = model.visual.material
    assert (material.image if suffix == ".obj" else material.baseColorTexture).size == (300, 300)
    view = result.field.view(result.held_out[1])
    picture, covered = draw_model(model, view.camera)
    assert psnr(picture, view.read(), covered) > 26


def test_held_out_photographs_are_never_read(result, tmp_path):
    views = [replace(view, read=pytest.fail) if view.name in result.held_out else view for view in result.field.views]
    blind = replace(result, field=replace(result.field, views=views))
    paths = [lfopt.write_model(each, tmp_path / name)[0] for each, name in ((result, "a.glb"), (blind, "b.glb"))]
    assert paths[0].read_bytes() == paths[1].read_bytes()


@pytest.mark.parametrize("rig", ["grid", "orbit"])
def test_an_upright_model_has_y_up_and_faces_forwards(rig, tmp_path):
    result = result_of(rig)
    model = trimesh.load_mesh(lfopt.write_model(result, tmp_path / "a.ply")[0], process=False)
    np.testing.assert_allclose(model.area_faces, np.linalg.norm(result.mesh.area_normals(), axis=1) / 2, rtol=1e-3)
    # A grid's world has y down, and the orbit's has y up.
    assert np.ptp(model.vertices[:, 1] - result.mesh.vertices[:, 1] * (-1 if rig == "grid" else 1)) < 0.05
    across, _, towards = model.area_faces @ model.face_normals
    assert towards > 5 * abs(across)
    assert (np.abs(model.bounds.mean(0)) < 0.55 * model.extents).all()


@pytest.mark.parametrize(
    ("name", "keywords", "message"),
    [
        ("a.fbx", {}, "must end in"),
        ("a.glb", {"coordinates": "world"}, "upright or dataset"),
        ("a.glb", {"texture_size": 10**6}, "from 64 to 16,384"),
        ("a.glb", {"texture_size": 512.5}, "whole number"),
        ("a.ply", {"texture_size": 512}, "not a texture"),
        ("a.glb", {"view": "view04"}, "Try view004"),
        ("mine.obj", {}, r"mine\.mtl exists"),
    ],
)
def test_mistakes_get_a_message_and_change_nothing(result, tmp_path, name, keywords, message):
    (tmp_path / "mine.mtl").write_text("mine")
    with pytest.raises(lfopt.InputError, match=message):
        lfopt.write_model(result, tmp_path / name, **keywords)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
