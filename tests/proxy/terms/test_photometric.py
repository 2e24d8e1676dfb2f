import numpy as np
import pytest

from lfopt.lumigraph import open_backend
from lfopt.lumigraph.backend import PlainView
from lfopt.meshing.plane import flat_mesh
from tests.lumigraph import twins
from tests.proxy import whole_views

BACKEND = open_backend("cpu")
MESHES = {
    "flat": {"roughness": 0.0},
    "bumpy": {"roughness": 0.05},
    "folded": {"roughness": 0.5},
    "with its border in view": {"roughness": 0.1, "shrink": 0.6},
}


def make_objective(seed, residual, central_step, **shape):
    rng = np.random.default_rng(seed)
    cameras, images = twins.random_views(rng)
    mesh = twins.crumpled_mesh(rng, cameras[0], **shape)
    # So large a noise makes the loss quadratic, and the residuals a plain function of the mesh.
    noise = {"blend": None, "sources": 1e5, "robust sources": 10}[residual]
    return whole_views.objective(BACKEND, cameras, images, mesh, noise, central_step, ray_step=1e-4)


@pytest.mark.parametrize("residual", ["blend", "sources"])
@pytest.mark.parametrize("step", [0.02, 0.7])
@pytest.mark.parametrize("shape", MESHES)
@pytest.mark.parametrize("seed", range(2))
def test_central_equals_6v_whole_renders(seed, shape, step, residual):
    objective = make_objective(seed, residual, step, **MESHES[shape])
    expected = whole_views.brute_force(objective, step)
    residuals, jacobian = objective.terms[0].rows(objective.unknowns.at(objective.unknowns.x0))
    np.testing.assert_array_equal(residuals, whole_views.residuals_at(objective, objective.unknowns.x0))
    np.testing.assert_allclose(jacobian.toarray(), expected, atol=0.005 / step)

    equations = objective.linearize(objective.unknowns.x0)
    hessian, gradient = expected.T @ expected, expected.T @ residuals.ravel()
    np.testing.assert_allclose(equations.hessian.toarray(), hessian, atol=1e-4 * hessian.max())
    np.testing.assert_allclose(equations.gradient, gradient, atol=1e-4 * np.abs(gradient).max())


@pytest.mark.parametrize("residual", ["blend", "sources", "robust sources"])
def test_ray_is_the_limit_of_central_where_no_silhouette_moves(residual):
    ray, central = (make_objective(3, residual, step, roughness=0.02) for step in (None, 4e-4))
    ours, theirs = ray.linearize(ray.unknowns.x0), central.linearize(central.unknowns.x0)
    assert np.linalg.norm(ours.gradient - theirs.gradient) < 0.03 * np.linalg.norm(theirs.gradient)
    assert abs(ours.hessian - theirs.hessian).max() < 0.03 * abs(theirs.hessian).max()


def test_the_robust_gradient_is_the_derivative_of_the_cost():
    objective = make_objective(4, "robust sources", None, roughness=0.02)
    gradient = objective.linearize(objective.unknowns.x0).gradient
    move = 1e-3 * gradient / np.linalg.norm(gradient)
    assert (objective.cost(move) - objective.cost(-move)) / 2 == pytest.approx(gradient @ move, rel=0.02)


def test_the_blend_residual_is_the_mean_absolute_channel_difference():
    rng = np.random.default_rng(5)
    cameras, images = twins.random_views(rng)
    mesh = twins.crumpled_mesh(rng, cameras[0], 0.1, shrink=0.8)
    (photo, *sources), (raster,) = BACKEND.upload(cameras, images), BACKEND.rasterize(mesh, cameras[:1])
    blend = twins.blend(cameras[0], raster.inverse_depth, cameras[1:], images[1:])
    expected, comparison = np.abs(blend - images[0][..., :3]).mean(-1), BACKEND.compare_blend([photo], [sources], 0.01)
    np.testing.assert_allclose(comparison.residuals([raster])[0].ravel(), expected.ravel(), atol=0.05)
    assert comparison.score([raster], False).costs == pytest.approx([(expected**2).sum() / 2], rel=1e-4)


def test_the_source_comparison_ignores_exposure_and_what_is_hidden():
    backend, target, source = open_backend("cpu"), twins.camera_at((0, 0, 0)), twins.camera_at((0.2, 0, 0))
    wall = flat_mesh(twins.camera_at((0, 0, 0), focal=20), 2.0, 2)
    image = twins.noise_image(np.random.default_rng(0), target, blur=4)
    darker = np.roll(image, -5, axis=1)  # the wall's parallax
    darker[..., :3] = (0.7 * darker[..., :3]).round()
    darker[:, :12, :3] = 255
    (ours, theirs), (photo, other) = (
        backend.rasterize(wall, [target, source]),
        backend.upload([target, source], [image, darker]),
    )

    def cost_a_pixel():
        view = PlainView(target, ours.inverse_depth, [other], [theirs.inverse_depth])
        return backend.compare_sources(view, photo, 10, 0.01).score([ours], False).costs[0] / ours.inverse_depth.size

    assert cost_a_pixel() > 100
    theirs.inverse_depth[:, :14] = 1
    assert cost_a_pixel() < 0.5
