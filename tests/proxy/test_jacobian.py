import numpy as np
import pytest

from lfopt.lumigraph import open_backend
from lfopt.proxy.jacobian import Target, central_jacobian
from lfopt.proxy.objective import Objective
from tests.lumigraph import twins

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
    photo, *sources = map(BACKEND.upload, cameras, images)
    if residual == "blend":
        comparison = BACKEND.compare_blend(photo, sources)
    else:
        ours, *theirs = (BACKEND.rasterize(mesh.vertices, mesh.faces, camera).inverse_depth for camera in cameras)
        # So large a noise makes the loss quadratic, and the residuals a plain function of the mesh.
        comparison = BACKEND.compare_sources(photo, ours, sources, theirs, noise=1e5 if residual == "sources" else 10)
    directions = np.broadcast_to(cameras[0].R, (len(mesh.vertices), 3, 3))
    return Objective(BACKEND, mesh, directions, [Target(cameras[0], comparison, 1e-4)], central_step)


def residuals_at(objective, x):
    mesh, target = objective.mesh_at(x), objective.targets[0]
    depth = BACKEND.rasterize(mesh.vertices, mesh.faces, target.camera).inverse_depth
    return target.comparison.residuals(depth).ravel().astype(float)


def brute_force(objective, step):
    moves = step * np.eye(len(objective.start()))
    return np.stack([residuals_at(objective, move) - residuals_at(objective, -move) for move in moves], 1) / (2 * step)


@pytest.mark.parametrize("residual", ["blend", "sources"])
@pytest.mark.parametrize("step", [0.02, 0.7])
@pytest.mark.parametrize("shape", MESHES)
@pytest.mark.parametrize("seed", range(2))
def test_central_equals_6v_whole_renders(seed, shape, step, residual):
    objective = make_objective(seed, residual, step, **MESHES[shape])
    mesh, target = objective.mesh, objective.targets[0]
    expected = brute_force(objective, step)

    fragments = BACKEND.rasterize(mesh.vertices, mesh.faces, target.camera)
    parts, residuals = central_jacobian(BACKEND, mesh, objective.directions, step, target, fragments)
    dense = np.zeros((*residuals.shape, len(mesh.vertices), 3))
    for part in parts:
        dense[part.pixel, :, part.vertex] = part.values.transpose(0, 2, 1)
    np.testing.assert_allclose(dense.reshape(expected.shape), expected, atol=0.005 / step)

    equations = objective.linearize(objective.start())
    hessian, gradient = expected.T @ expected, expected.T @ residuals.ravel()
    np.testing.assert_allclose(equations.hessian.toarray(), hessian, atol=1e-4 * hessian.max())
    np.testing.assert_allclose(equations.gradient, gradient, atol=1e-4 * np.abs(gradient).max())


@pytest.mark.parametrize("residual", ["blend", "sources", "robust sources"])
def test_ray_is_the_limit_of_central_where_no_silhouette_moves(residual):
    ray, central = (make_objective(3, residual, step, roughness=0.02) for step in (None, 4e-4))
    ours, theirs = ray.linearize(ray.start()), central.linearize(central.start())
    assert np.linalg.norm(ours.gradient - theirs.gradient) < 0.03 * np.linalg.norm(theirs.gradient)
    assert abs(ours.hessian - theirs.hessian).max() < 0.03 * abs(theirs.hessian).max()


def test_the_robust_gradient_is_the_derivative_of_the_cost():
    objective = make_objective(4, "robust sources", None, roughness=0.02)
    gradient = objective.linearize(objective.start()).gradient
    move = 1e-3 * gradient / np.linalg.norm(gradient)
    assert (objective.cost(move) - objective.cost(-move)) / 2 == pytest.approx(gradient @ move, rel=0.02)


def test_the_blend_residual_is_the_mean_absolute_channel_difference():
    rng = np.random.default_rng(5)
    cameras, images = twins.random_views(rng)
    mesh = twins.crumpled_mesh(rng, cameras[0], 0.1, shrink=0.8)
    photo, *sources = map(BACKEND.upload, cameras, images)
    depth = BACKEND.rasterize(mesh.vertices, mesh.faces, cameras[0]).inverse_depth
    expected = np.abs(twins.blend(cameras[0], depth, cameras[1:], images[1:]) - images[0][..., :3]).mean(-1)
    comparison = BACKEND.compare_blend(photo, sources)
    np.testing.assert_allclose(comparison.residuals(depth).ravel(), expected.ravel(), atol=0.05)
    assert comparison.cost(depth) == pytest.approx((expected**2).sum() / 2, rel=1e-4)
