"""A given mesh that shows only a part of the scene is improved, and stays that part."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree

import lfopt
from lfopt.cli.wording import with_flags
from lfopt.lumigraph import open_backend, rasterize
from lfopt.proxy import FitSettings
from lfopt.proxy.cropped import Crop
from lfopt.proxy.inputs import CaptureImages, Inputs
from lfopt.proxy.pins import border_mask
from lfopt.scene import Mesh
from lfopt.synthetic import synthetic_field
from scripts.bench.problems.poses import true_mesh
from scripts.bench.problems.rounds import depth_errors
from tests.meshing.shapes import sphere
from tests.proxy.painted import ball_field
from tests.proxy.recipes.test_photographs import assert_clean, fit, scene, stored

CENTRE, RADIUS = (0.6, -0.12, -0.25), 0.48  # of the rearmost ball in the scene `spheres`


def ball(scale=1.0):
    return sphere(2, scale * RADIUS, CENTRE)


def off_the_ball(mesh):
    """Each vertex's distance from it, as a share of its radius."""
    return np.abs(np.linalg.norm(mesh.vertices - CENTRE, axis=1) / RADIUS - 1)


def crop_of(field, mesh):
    inputs = Inputs.of(field, FitSettings(), open_backend("cpu"), mesh)
    return Crop.found(inputs, CaptureImages(inputs))


@pytest.mark.slow
@pytest.mark.parametrize("keep_topology", [False, True])
def test_a_piece_of_a_wall_finds_its_depth_and_keeps_its_border(keep_topology):
    field = scene("relief", 96)
    truth, centre = true_mesh(field, 4), field.views[0].camera.centre
    piece = truth.with_faces((np.abs(truth.vertices[:, :2]) < 0.6).all(1)[truth.faces].all(1))
    start = Mesh(centre + 1.02 * (piece.vertices - centre), piece.faces)
    mesh = fit(field, start, max_vertices=200, keep_topology=keep_topology).mesh
    before, after = (np.sum(rasterize(each, field.views[0].camera).inverse_depth > 0) for each in (start, mesh))
    assert after == pytest.approx(before, rel=0.1)
    assert KDTree(piece.vertices[border_mask(piece)]).query(mesh.vertices[border_mask(mesh)])[0].max() < 0.12
    assert np.median(depth_errors(field, mesh)) < 0.25 * np.median(depth_errors(field, start))


@pytest.mark.slow
@pytest.mark.parametrize("closed", [False, True])
def test_a_ball_that_others_hide_grows_neither_into_them_nor_into_its_table(closed):
    start = ball(0.95)
    if not closed:
        start = start.with_faces((start.vertices[:, 1] > -0.45)[start.faces].all(1))
    mesh = fit(synthetic_field("spheres", "orbit", 96, 16), start, max_vertices=300).mesh
    assert off_the_ball(mesh).max() < 0.25  # about three pixels, on its underside; growing freely, it is over 3
    assert np.median(off_the_ball(mesh)) < 0.025
    assert_clean(mesh)


@pytest.mark.slow
def test_a_ball_before_a_wall_does_not_reach_for_the_one_that_hides_it():
    mesh = fit(scene(size=96), ball(0.95), max_vertices=300).mesh
    front = off_the_ball(mesh)[mesh.vertices[:, 2] > CENTRE[2]]
    assert np.median(front) < 0.025 and front.max() < 0.3


@pytest.mark.slow
def test_what_hides_the_mesh_is_masked_and_little_else():
    field, mesh = scene(size=96), ball()
    crop = crop_of(field, mesh)
    hidden, clear = [], []
    for view, image in zip(field.views, crop.images.of_turn(0), strict=True):
        drawn = rasterize(mesh, view.camera).inverse_depth
        behind = (drawn > 0) & (drawn * field.true_depth[view.name]() < 0.9)
        masked = image.rgba[..., 3] < 128
        hidden += [*masked[behind]]
        clear += [*masked[(drawn > 0) & ~ndimage.maximum_filter(behind, 13)]]
    assert len(hidden) > 300 and np.mean(hidden) > 0.9
    assert np.mean(clear) < 0.02


@pytest.mark.slow
def test_a_small_object_is_not_blamed_on_its_frame_and_the_scores_are_explained():
    field = scene("relief", 96)
    truth = true_mesh(field, 2)
    piece = truth.with_faces((np.abs(truth.vertices[:, :2]) < 0.24).all(1)[truth.faces].all(1))
    (warning,) = fit(field, piece, iterations=0).warnings
    assert warning.startswith("The mesh covers only 2.")
    assert with_flags(warning).endswith("to score the object alone, use --isolate auto.")


@pytest.mark.slow
def test_whole_scenes_and_hulls_are_not_cropped():
    assert crop_of(scene(), true_mesh(scene(), 4)) is None
    assert crop_of(ball_field(cutouts=True), sphere(1, 0.7)) is None
    assert crop_of(ball_field(), sphere(1, 0.7)) is None


@pytest.mark.slow
def test_a_hull_on_black_is_one_in_small_pictures_too(data):
    field = lfopt.load(data / "middlebury-templeRing", downscale=4)
    assert crop_of(field, lfopt.read_mesh(data / "starts" / "temple-hull.ply")) is None


@pytest.mark.slow
def test_resuming_equals_an_unbroken_run(tmp_path):
    field, start, offered = scene(size=96), ball(0.95), []
    settings = {"max_vertices": 200, "iterations": 4}
    unbroken = fit(
        field, start, observer=lambda now: now.checkpoint and offered.append(stored(now, tmp_path)), **settings
    )
    resumed = fit(field, start, resume=offered[len(offered) // 2], **settings)
    np.testing.assert_array_equal(resumed.mesh.vertices, unbroken.mesh.vertices)
    assert resumed.warnings == unbroken.warnings
