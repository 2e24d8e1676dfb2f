"""What the default preset promises on captures that are no grids, and from given meshes."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

import lfopt
from lfopt.api.optimize import fit_proxy
from lfopt.lumigraph import open_backend, rasterize
from lfopt.meshing.self_intersections import self_intersecting_faces
from lfopt.proxy import FitSettings, StageOptions
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.options import RoundOptions
from lfopt.proxy.recipes import photographs
from lfopt.runs.checkpoints import checkpoint_bytes, read_checkpoint
from lfopt.scene import Camera, LightField, Mesh, View
from lfopt.stereo.posed_image import PosedImage
from lfopt.synthetic import synthetic_field
from scripts.bench.problems.poses import true_mesh, true_points
from tests.accuracy.captures import with_pictures
from tests.lumigraph.twins import camera_at
from tests.meshing.shapes import (
    as_trimesh,
    assert_oriented_manifold,
    folded_edges,
    folded_share,
    shaken,
    sphere,
    tangle,
)
from tests.proxy.painted import ball_field, marble, painted_views

QUICK = {"max_vertices": 300, "iterations": 4}


@cache
def scene(name="spheres", size=64, views=6):
    return synthetic_field(name, "forward", size, views)


def fit(field, start=None, options=None, resume=None, observer=None, **settings):
    inputs = Inputs.of(field, FitSettings(**settings), open_backend("cpu"), start, options)
    return fit_proxy(inputs, resume, observer or (lambda progress: None))


def errors(field, mesh):
    """The relative depth error of each pixel of the first view; 1 where the mesh misses it."""
    return np.abs(rasterize(mesh, field.views[0].camera).inverse_depth * field.true_depth["view000"]() - 1)


def assert_clean(mesh):
    assert_oriented_manifold(mesh)
    assert not self_intersecting_faces(mesh).any()
    assert folded_share(mesh) <= 0.005


def distance_from_ball(mesh):
    """The median, over the faces round the middle of the unit ball, which the cameras see well."""
    centres = mesh.vertices[mesh.faces].mean(1)
    return np.median(np.abs(np.linalg.norm(centres[np.abs(centres[:, 1]) < 0.6], axis=1) - 1))


@cache
def plain_fit():
    return fit(scene(), **QUICK)


def assert_little_harm(result):
    ours, usual = errors(scene(), result.mesh), errors(scene(), plain_fit().mesh)
    assert np.median(ours) < 1.5 * np.median(usual)
    assert np.mean(ours > 0.05) < np.mean(usual > 0.05) + 0.03
    assert_clean(result.mesh)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [16, 60, 400])
@pytest.mark.parametrize("rig", ["forward", "orbit"])
def test_the_budget_is_met_closely_by_a_clean_mesh(rig, budget):
    field = scene() if rig == "forward" else synthetic_field("spheres", rig, 64, 12)
    result = fit(field, max_vertices=budget, iterations=4)
    assert 0.95 * budget <= len(result.mesh.vertices) <= budget
    if budget > 100:
        assert_clean(result.mesh)
    else:  # decimation may have to fold the start to get this far
        assert_oriented_manifold(result.mesh)
        assert not self_intersecting_faces(result.mesh).any()
        assert len(folded_edges(result.mesh)) <= len(folded_edges(result.initial))


def test_a_slanted_plane_stays_flat():
    field = scene("plane")
    vertices = fit(field, **QUICK).mesh.vertices
    vertices = vertices[np.all([view.camera.sees(vertices) for view in field.views], axis=0)]
    assert np.linalg.svd(vertices - vertices.mean(0))[1][2] / np.sqrt(len(vertices)) < 0.004


def test_a_fit_runs_until_steps_no_longer_pay_and_says_so():
    result = fit(scene(), max_vertices=300)
    assert result.stop.startswith("More steps no longer pay")
    assert result.cost_after < result.cost_before
    assert plain_fit().stop == "The limit of 4 iterations was reached."
    assert plain_fit().history[-1].iteration == 4


@pytest.mark.slow
@pytest.mark.parametrize(("radius", "cutouts"), [(0.8, False), (1.2, False), (0.7, True), (1.25, True)])
def test_a_start_that_is_too_small_or_too_large_finds_the_ball_and_stays_closed(radius, cutouts):
    mesh = fit(ball_field(cutouts=cutouts), sphere(1, radius), max_vertices=150).mesh
    assert_clean(mesh)
    assert len(mesh.vertices) > 140
    assert as_trimesh(mesh).is_watertight
    assert distance_from_ball(mesh) < 0.015


@pytest.mark.slow
@pytest.mark.parametrize("radius", [0.85, 1.15])
def test_silhouettes_move_onto_the_alpha_with_no_padding(radius):
    field = ball_field(cutouts=True, plain=True)
    mesh = fit(field, sphere(2, radius), max_vertices=200).mesh
    drawn = np.array([rasterize(mesh, view.camera).inverse_depth > 0 for view in field.views])
    shown = np.array([view.rgba()[..., 3] > 0 for view in field.views])
    rim = len(field.views) * 2 * np.sqrt(np.pi * shown[0].sum())  # pixels
    assert (drawn != shown).sum() / rim < 0.3


STARTS = {
    "true": lambda: sphere(3, 1.003),
    "crumpled": lambda: shaken(sphere(2), 0.12),
    "inside out": lambda: Mesh(sphere(2).vertices, sphere(2).faces[:, ::-1]),
    "tangle": lambda: tangle(0),
}
# The share of its cost that a start may keep, and how far from the ball it may end. A tangle is beyond help.
MENDED = {"true": (0.95, 0.008), "crumpled": (0.55, 0.035), "inside out": (0.95, 0.016)}


@pytest.mark.slow
@pytest.mark.parametrize("keep_topology", [False, True])
@pytest.mark.parametrize("name", STARTS)
def test_a_result_is_better_and_no_dirtier_than_its_start(name, keep_topology):
    start = STARTS[name]()
    result = fit(ball_field(48, 8), start, max_vertices=700, iterations=6, keep_topology=keep_topology)
    if name in MENDED:
        share, distance = MENDED[name]
        assert result.cost_after < share * result.cost_before
        assert distance_from_ball(result.mesh) < distance
    assert self_intersecting_faces(result.mesh).mean() <= self_intersecting_faces(result.initial).mean()
    assert folded_share(result.mesh) <= folded_share(result.initial)
    if keep_topology:
        np.testing.assert_array_equal(result.mesh.faces, start.faces)
    else:
        assert_oriented_manifold(result.mesh)


def test_a_start_that_every_round_spoils_is_kept():
    field = scene("relief")
    start, flattening = true_mesh(field, 4), StageOptions(rounds=RoundOptions(stiffness=1e6))
    result = fit(field, start, flattening, iterations=3, keep_topology=True)
    assert result.stop == "No round improved on the start, so it was kept."
    np.testing.assert_array_equal(result.mesh.vertices, start.vertices)


def test_a_start_over_the_budget_is_brought_within_it():
    result = fit(ball_field(48, 8), sphere(3), max_vertices=100, iterations=4)
    assert len(result.initial.vertices) == len(result.mesh.vertices) == 100
    assert_clean(result.mesh)


@pytest.mark.parametrize(("radius", "lift", "finding"), [(0.08, 0, "covers only"), (1, 1.8, "the object's outlines")])
def test_a_start_in_other_units_or_at_another_origin_is_named(radius, lift, finding):
    start = Mesh(sphere(1, radius).vertices + np.array([0, lift, 0]), sphere(1, radius).faces)
    (warning,) = fit(ball_field(views=6, cutouts=True), start, iterations=0).warnings
    assert finding in warning
    assert "another frame" in warning


def test_a_start_at_another_depth_is_named_and_a_true_one_is_not():
    truth, centre = true_mesh(scene(), 6), scene().views[0].camera.centre
    assert not fit(scene(), truth, iterations=0).warnings
    assert (
        "lies at a depth"
        in fit(scene(), Mesh(centre + 5 * (truth.vertices - centre), truth.faces), iterations=0).warnings[0]
    )


def test_one_wrong_pose_does_little_harm_and_is_named():
    camera, turn = scene().views[3].camera, Rotation.from_rotvec([0.1, -0.08, 0.2]).as_matrix()
    result = fit(scene().with_cameras({"view003": replace(camera, R=turn @ camera.R, t=turn @ camera.t)}), **QUICK)
    assert_little_harm(result)
    assert "view003" in result.warnings[0]


def test_changing_exposure_does_little_harm():
    gains = [1, 0.7, 1.1, 0.8, 0.9, 0.65]
    result = fit(with_pictures(scene(), lambda view, rgb: (rgb * gains[view]).clip(0, 255).astype(np.uint8)), **QUICK)
    assert_little_harm(result)
    assert not result.warnings


@pytest.mark.slow
def test_near_twin_frames_do_little_harm():
    """Each view comes four times, a hundredth of a pixel apart, as when a video dwells."""
    rng = np.random.default_rng(0)
    twins = [
        View(f"{view.name}-{index}", replace(view.camera, t=view.camera.t + rng.normal(0, 5e-4, 3)), view.read)
        for view in scene().views
        for index in range(4)
    ]
    result = fit(LightField(twins, depth_range=scene().depth_range), **QUICK)
    assert_little_harm(result)
    assert not result.warnings


def test_sparse_points_are_not_needed_and_wrong_ones_do_little_harm():
    points = np.concatenate(true_points(scene()))
    points[::5] += np.random.default_rng(0).normal(0, 0.5, points[::5].shape)
    result = fit(replace(scene(), points=points), **QUICK)
    assert_little_harm(result)
    assert scene().points is None
    assert np.median(errors(scene(), plain_fit().mesh)) < 1.5 * np.median(errors(scene(), result.mesh))


def test_mixed_image_sizes_do_little_harm():
    sizes = [64, 96, 64, 48, 81, 64]
    views = [scene(size=size).views[index] for index, size in enumerate(sizes)]
    assert_little_harm(fit(LightField(views, depth_range=scene().depth_range), **QUICK))


def test_two_views_are_enough():
    field = scene("relief", views=2)
    result = fit(field, **QUICK)
    assert np.median(errors(field, result.mesh)) < 0.005
    assert_clean(result.mesh)


@pytest.mark.parametrize(("width", "height"), [(8, 8), (16, 9), (40, 2), (1, 1)])
def test_tiny_images_give_a_mesh_that_covers_them(width, height):
    def tiny(view):
        image = np.array(Image.fromarray(view.read()).resize((width, height), Image.Resampling.BOX))
        return View(view.name, view.camera.resized(width, height), lambda: image)

    field = LightField([tiny(view) for view in scene().views], depth_range=scene().depth_range)
    mesh = fit(field, **QUICK).mesh
    assert_oriented_manifold(mesh)
    assert np.isfinite(mesh.depth_sigma).all()
    assert (rasterize(mesh, field.views[0].camera).inverse_depth > 0).mean() > 0.8


def wall_from(cameras):
    def wall(centre, rays):
        return marble(5 * (centre + rays * (3 / rays[..., 2:])) + np.sin(centre + rays * (2 / rays[..., 2:])))

    return LightField(painted_views(cameras, wall), depth_range=(1, 10))


def test_too_little_overlap_is_named():
    field = wall_from([camera_at((2.9 * index, 0, 0), (0, 0, 0), 64, 64, 48) for index in range(4)])
    assert "overlap" in fit(field, **QUICK).warnings[0]


@pytest.mark.parametrize("wobble", [0, 1e-3])
def test_turning_on_the_spot_is_named(wobble):
    places = np.random.default_rng(0).normal(0, wobble, (5, 3))
    field = wall_from([camera_at(place, (0, 0.1 * index - 0.2, 0), 64, 64, 48) for index, place in enumerate(places)])
    try:
        message = " ".join(lfopt.optimize(field, backend="cpu", **QUICK).metrics["warnings"])
    except lfopt.InputError as error:
        message = str(error)
    assert re.search("on the spot|same place|one place", message)


def stored(progress, folder):
    """Its checkpoint, by way of the file."""
    (folder / "checkpoint").write_bytes(checkpoint_bytes(progress.checkpoint(), {}))
    return read_checkpoint(folder / "checkpoint")[0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["measured", "given", "in turns"])
def test_resuming_from_any_checkpoint_equals_an_unbroken_run(kind, tmp_path):
    """The given start goes through two image sizes. With many views, each round has only some of them."""
    few_at_once = StageOptions(rounds=RoundOptions(image_pixels=24 * 32**2))
    field, settings = {
        "measured": (scene(size=40, views=4), {}),
        "given": (scene("relief", 96, 2), {"grid": 4, "iterations": 3}),
        "in turns": (scene(size=32, views=26), {"options": few_at_once, "iterations": 4}),
    }[kind]
    settings = {"max_vertices": 60, "options": StageOptions(rounds=RoundOptions(steps=2, least_gain=5))} | settings
    offered = []
    unbroken = fit(field, observer=lambda now: now.checkpoint and offered.append(stored(now, tmp_path)), **settings)
    assert unbroken.history[-1].level > 0
    for checkpoint in offered:
        resumed = fit(field, resume=checkpoint, **settings)
        np.testing.assert_array_equal(resumed.mesh.vertices, unbroken.mesh.vertices)
        np.testing.assert_array_equal(resumed.mesh.faces, unbroken.mesh.faces)
        assert (resumed.stop, resumed.warnings) == (unbroken.stop, unbroken.warnings)
        assert [step.cost for step in resumed.history] == [step.cost for step in unbroken.history]


def test_the_empty_space_round_a_small_cut_out_counts_towards_the_memory(monkeypatch):
    monkeypatch.setattr(photographs, "LATTICE_PIXELS", 5000)
    rgba = np.zeros((96, 96, 4), np.uint8)
    rgba[40:56, 40:56] = 255
    images = [PosedImage(Camera(np.eye(3), np.eye(3), np.zeros(3), 96, 96), rgba)] * 4
    stride, lattices = photographs._lattices(images, 2000, 0)
    assert stride == 3 and sum(each.rgba[..., 0].size for each in lattices) <= 5000
