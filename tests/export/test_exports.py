"""Refocusing, the textured model and movies."""

import io
import json
from dataclasses import replace

import numpy as np
import pytest
import trimesh
from PIL import Image, ImageSequence

from lfopt.errors import InputError
from lfopt.export import movies
from lfopt.export.arrangement import find_arrangement
from lfopt.export.gltf import glb_bytes, upright_axes
from lfopt.export.refocus import SyntheticAperture
from lfopt.lumigraph import barycentrics, rasterize
from lfopt.metrics.image import psnr
from lfopt.scene import Mesh, View
from lfopt.synthetic import synthetic_field
from tests.lumigraph.twins import random_views, sample
from tests.report.made_runs import true_mesh


def test_refocusing_is_the_mean_of_the_views_that_see_the_plane():
    cameras, images = random_views(np.random.default_rng(3), 6)
    views = [View(str(i), cameras[i], lambda image=images[i]: image) for i in range(1, 6)]
    points = cameras[0].unproject(cameras[0].pixel_centres(), 1.7)
    seen = np.array([view.camera.sees(points) for view in views])[..., None]
    colours = np.array([sample(view.read(), view.camera, points) for view in views])
    expected = (seen * colours).sum(0) / np.maximum(seen.sum(0), 1)
    assert np.abs(SyntheticAperture(views).picture(cameras[0], 1.7) - expected).max() < 1.01


def test_only_the_depth_in_focus_is_sharp_unless_the_aperture_is_one_view():
    field = synthetic_field("spheres", "grid", size=96, views=25, spread=0.6)
    view = field.central_view()
    depth = field.true_depth[view.name]()
    near, far = depth < np.percentile(depth, 4), depth >= np.percentile(depth, 85)
    close, distant = (
        SyntheticAperture(field.views).picture(view.camera, np.median(depth[part])) for part in (near, far)
    )
    assert psnr(close, view.read(), near) > psnr(distant, view.read(), near) + 5
    assert psnr(distant, view.read(), far) > psnr(close, view.read(), far) + 5
    assert psnr(SyntheticAperture(field.views, 1).picture(view.camera, 2.0), view.read()) > 45


@pytest.mark.parametrize("rig", ["grid", "orbit"])
def test_the_model_stands_upright_and_wears_the_photographs(rig):
    field = synthetic_field("spheres", rig, size=128, height=96, views=9)
    view = field.central_view()
    mesh = true_mesh(field, view, 1)
    arrangement = find_arrangement([each.camera for each in field.views], view.camera, mesh)
    content = glb_bytes(mesh, field.views, view.camera, arrangement)
    model = trimesh.load(io.BytesIO(content), "glb", process=False).to_geometry()
    np.testing.assert_allclose(model.area_faces, np.linalg.norm(mesh.area_normals(), axis=1) / 2, rtol=1e-3)

    # A grid's world has y down, and the orbit's has y up.
    heights = mesh.vertices[mesh.faces, 1].ravel() * (-1 if rig == "grid" else 1)
    assert np.ptp(model.triangles[..., 1].ravel() - heights) < 0.01
    across, _, towards = model.area_faces @ model.face_normals
    assert towards > 5 * abs(across)

    axes = upright_axes(view.camera, arrangement.up)
    R = view.camera.R @ axes.T
    camera = replace(view.camera, R=R, t=-R @ axes @ (view.camera.centre - arrangement.pivot(view.camera)))
    exported = Mesh(model.vertices, model.faces)
    fragments = rasterize(exported, camera)
    corners = model.visual.uv[model.faces[fragments.triangle]]
    uv = np.einsum("ijk,ijkx->ijx", barycentrics(exported, camera, fragments), corners)
    colours = trimesh.visual.uv_to_interpolated_color(uv.reshape(-1, 2), model.visual.material.baseColorTexture)
    assert psnr(colours.reshape(96, 128, 4)[..., :3], view.read(), fragments.triangle >= 0) > 23

    tree = json.loads(content[20 : 20 + int.from_bytes(content[12:16], "little")])
    assert tree["images"][0]["mimeType"] == "image/jpeg"
    assert "KHR_materials_unlit" in tree["materials"][0]["extensions"]


@pytest.fixture(scope="module")
def frames():
    return [view.read() for view in synthetic_field("spheres", size=65, height=47, views=4).views]


def test_a_gif_loops_through_its_frames(frames):
    gif = Image.open(io.BytesIO(movies.gif_bytes(iter(frames), 20)))
    assert (gif.info["loop"], gif.info["duration"]) == (0, 50)
    for frame, read in zip(frames, ImageSequence.Iterator(gif), strict=True):
        assert psnr(np.asarray(read.convert("RGB")), frame) > 30


def test_an_mp4_of_odd_size_keeps_its_frames_unscaled(frames, tmp_path):
    ffmpeg = pytest.importorskip("imageio_ffmpeg")
    (tmp_path / "movie.mp4").write_bytes(movies.mp4_bytes(iter(frames), 12))
    about, *read = ffmpeg.read_frames(tmp_path / "movie.mp4")
    assert (about["size"], about["fps"]) == ((66, 48), 12)
    for frame, pixels in zip(frames, read, strict=True):
        assert psnr(np.frombuffer(pixels, np.uint8).reshape(48, 66, 3)[:47, :65], frame) > 25


def test_an_mp4_without_ffmpeg_names_the_extra(frames, monkeypatch):
    monkeypatch.setattr(movies, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"lfopt\[video\]"):
        movies.mp4_bytes(frames, 25)
