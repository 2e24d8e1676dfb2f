"""The default preset end to end, on ray-cast scenes whose true depth it never sees."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import lfopt
from lfopt.api.optimize import fit_proxy
from lfopt.errors import InputError
from lfopt.lumigraph import open_backend, rasterize
from lfopt.lumigraph.weights import parallax_scale
from lfopt.meshing.plane import flat_mesh
from lfopt.proxy import FitSettings
from lfopt.proxy.inputs import Inputs
from lfopt.scene import LightField, Mesh, nearest_cameras
from lfopt.synthetic import synthetic_field
from lfopt.threads import thread_count
from scripts.bench.problems.poses import disturbed, pose_error, true_mesh, true_points
from tests.lumigraph.twins import camera_at
from tests.proxy.painted import marble, painted_views

RIGS = {"grid": 25, "forward": 9, "orbit": 24}


@cache
def scene(rig, name="spheres", size=128):
    return synthetic_field(name, rig, size, RIGS[rig])


def fit(field, start=None, **settings):
    settings = ({} if field.grid else {"max_vertices": 1000, "iterations": 9}) | settings
    return fit_proxy(Inputs.of(field.split(None)[0], FitSettings(**settings), open_backend("cpu"), start))


@cache
def default_fit(rig):
    return fit(scene(rig))


def depth_errors(field, mesh, view=None):
    """The relative depth error of each pixel that shows a surface; 1 where the mesh misses it."""
    view = view or field.central_view()
    truth = field.true_depth[view.name]()
    return np.abs(rasterize(mesh, view.camera).inverse_depth[np.isfinite(truth)] * truth[np.isfinite(truth)] - 1)


def usual_error(field, mesh):
    """The mean, with contours cut off. The median would be that of a plane, which is exact from the start."""
    return depth_errors(field, mesh).clip(max=0.01).mean()


@pytest.mark.parametrize(
    ("rig", "median", "most"), [("grid", 0.004, 0.03), ("forward", 0.004, 0.05), ("orbit", 0.004, 0.03)]
)
def test_each_kind_of_capture_is_recovered(rig, median, most):
    """The median relative error, and that of nine pixels in ten."""
    result = default_fit(rig)
    errors = depth_errors(scene(rig), result.mesh)
    assert np.median(errors) < median
    assert np.quantile(errors, 0.9) < most
    assert result.cost_after < result.cost_before
    assert np.linalg.norm(result.mesh.area_normals(), axis=1).min() > 0
    assert result.mesh.depth_sigma.min() > 0
    assert not result.warnings


@pytest.mark.parametrize("rig", RIGS)
def test_faces_look_towards_the_cameras(rig):
    mesh, camera = default_fit(rig).mesh, scene(rig).central_view().camera
    seen = rasterize(mesh, camera).triangle
    facing = ((camera.centre - mesh.vertices[mesh.faces[:, 0]]) * mesh.area_normals()).sum(1) > 0
    assert facing[seen[seen >= 0]].mean() > 0.97


@pytest.mark.slow
@pytest.mark.parametrize("rig", ["grid", "forward"])
def test_lm_improves_on_the_start(rig):
    field = scene(rig, "still-life")
    result = fit(field)
    before, after = (usual_error(field, mesh) for mesh in (result.initial, result.mesh))
    assert after < 0.9 * before


@pytest.mark.slow
@pytest.mark.parametrize("rig", RIGS)
def test_before_and_after_differ_by_lm_alone(rig):
    result = fit(scene(rig, size=64), iterations=0)
    np.testing.assert_array_equal(result.initial.vertices, result.mesh.vertices)
    np.testing.assert_array_equal(result.initial.faces, result.mesh.faces)


@pytest.mark.parametrize("rig", RIGS)
def test_held_out_images_and_ground_truth_have_no_influence(rig):
    field, rng = scene(rig, size=64), np.random.default_rng(0)
    noise = rng.integers(0, 256, (64, 64, 3), np.uint8)
    views = [view if index % 8 else replace(view, read=lambda: noise) for index, view in enumerate(field.views)]
    settings = {"holdout": 8} | ({} if field.grid else {"max_vertices": 300, "iterations": 4})
    ours, theirs = (lfopt.optimize(each, **settings) for each in (field, replace(field, views=views, true_depth={})))
    assert len(ours.mesh.vertices) > 64
    np.testing.assert_array_equal(ours.mesh.vertices, theirs.mesh.vertices)
    np.testing.assert_array_equal(ours.mesh.faces, theirs.mesh.faces)


@pytest.mark.slow
@pytest.mark.parametrize("rig", ["grid", "forward"])
def test_the_number_of_threads_makes_no_difference(rig, monkeypatch):
    usual = default_fit(rig)  # before the count changes, in case no earlier test has made it
    monkeypatch.setenv("LFOPT_THREADS", "1" if thread_count() == 3 else "3")
    np.testing.assert_array_equal(fit(scene(rig)).mesh.vertices, usual.mesh.vertices)


@pytest.mark.slow
@pytest.mark.parametrize("rig", RIGS)
def test_units_and_a_far_origin_make_no_difference(rig):
    field, origin = scene(rig), np.array([4e6, -3e6, 1e6]) * (rig != "grid")
    cameras = {view.name: replace(view.camera, t=1000 * view.camera.t - view.camera.R @ origin) for view in field.views}
    moved = replace(field.with_cameras(cameras), depth_range=tuple(1000 * depth for depth in field.depth_range))
    mesh = fit(moved).mesh
    error = usual_error(field, Mesh((mesh.vertices - origin) / 1000, mesh.faces))
    assert error == pytest.approx(usual_error(field, default_fit(rig).mesh), rel=0.15)


@pytest.mark.parametrize("budget", [16, 500])
def test_the_vertex_budget_holds_on_a_grid(budget):
    assert 3 <= len(fit(scene("grid", size=64), max_vertices=budget).mesh.vertices) <= budget


@pytest.mark.slow
@pytest.mark.parametrize(("method", "jacobian"), [("mlm", "ray"), ("nmlm1", "ray"), ("nmlm2", "central")])
def test_every_rule_and_jacobian_finds_a_relief_from_a_flat_start(method, jacobian):
    field = scene("forward", "relief")
    result = fit(field, grid=4, method=method, jacobian=jacobian)
    assert np.median(depth_errors(field, result.initial)) > 0.02
    assert np.median(depth_errors(field, result.mesh)) < 0.004


@pytest.mark.slow
@pytest.mark.parametrize("rig", ["grid", "forward"])
def test_an_open_mesh_keeps_its_topology(rig):
    field = scene(rig, "relief")
    truth, centre = true_mesh(field, 6), field.views[0].camera.centre
    start = Mesh(centre + (truth.vertices - centre) * 1.03, truth.faces)
    mesh = fit(field, start, keep_topology=True).mesh
    np.testing.assert_array_equal(mesh.faces, start.faces)
    assert np.median(depth_errors(field, mesh)) < 0.005
    with pytest.raises(InputError, match="keep_topology"):
        fit(field, start, keep_topology=True, max_vertices=20)


def small_rig(jitter):
    rng = np.random.default_rng(0)
    places = [(0.1 * x, 0.1 * y, 0) for x in (-1, 0, 1) for y in (-1, 0, 1)]
    return [camera_at(place, rng.normal(0, jitter, 3), 80, 80, 60) for place in places]


@pytest.mark.parametrize("jitter", [0, 0.02])
@pytest.mark.parametrize("grey", [0, 130])
def test_no_texture_gives_a_finite_mesh_and_a_warning(jitter, grey):
    views = painted_views(small_rig(jitter), lambda centre, rays: np.full(rays.shape, grey))
    result = fit(LightField(views, depth_range=(1, 10)))
    assert "no texture" in result.warnings[0]
    assert rasterize(result.mesh, views[4].camera).inverse_depth.all()


@pytest.mark.parametrize("jitter", [0, 0.02])
def test_a_background_at_infinity_gives_a_finite_mesh_and_a_warning(jitter):
    def card_before_sky(centre, rays):
        on_card = centre + rays * (1.5 / rays[..., 2:])
        return np.where(np.abs(on_card[..., :2]).max(-1, keepdims=True) < 0.3, marble(20 * on_card), marble(30 * rays))

    cameras = small_rig(jitter)
    result = fit(LightField(painted_views(cameras, card_before_sky), depth_range=(1, 1000)))
    inverse_depth = rasterize(result.mesh, cameras[4]).inverse_depth
    parallax = parallax_scale(cameras[4], cameras[nearest_cameras(cameras[4], cameras, 2)[1]])
    assert "too far away" in result.warnings[0]
    assert inverse_depth[33, 38] == pytest.approx(1 / 1.5, rel=0.02)
    assert (inverse_depth > 0).mean() > 0.95
    assert np.median(inverse_depth[:, :15]) * parallax < 0.2


@pytest.mark.slow
def test_refining_cameras_removes_most_of_a_two_pixel_error_and_resumes():
    field = scene("forward")
    truth, points = [view.camera for view in field.views], true_points(field)
    wrong = disturbed(truth, points, 2.0, seed=0)
    misposed = field.with_cameras({view.name: camera for view, camera in zip(field.views, wrong, strict=True)})
    inputs, offered = Inputs.of(misposed, FitSettings(refine_cameras=True), open_backend("cpu")), []
    result = fit_proxy(inputs, observe=lambda now: now.checkpoint and offered.append(now.checkpoint()))
    assert pose_error(list(result.cameras.values()), truth, points) < 0.2 * pose_error(wrong, truth, points)
    resumed = fit_proxy(inputs, resume=offered[1])
    np.testing.assert_array_equal(resumed.mesh.vertices, result.mesh.vertices)


def test_a_mesh_that_no_camera_sees_is_refused():
    field = scene("forward", size=64)
    with pytest.raises(InputError, match="No camera sees the mesh"):
        fit(field, flat_mesh(field.views[0].camera, -50.0, 3))
