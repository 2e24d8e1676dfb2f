from dataclasses import replace

import numpy as np
import pytest
import torch

from lfopt.lumigraph import Blend, Renderer, open_backend
from lfopt.lumigraph.torch.backend import scanline_backend
from lfopt.lumigraph.torch.workspace import open_workspace
from lfopt.scene import Mesh
from tests.lumigraph.torch.problems import Watch, as_field, relative_error, scene
from tests.proxy.whole_views import brute_force, objective, residuals_at

CPU = open_backend("cpu")
MESHES = {
    "flat": {"roughness": 0.0},
    "folded": {"roughness": 0.5},
    "with its border in view": {"roughness": 0.1, "shrink": 0.6},
    "mostly off the image": {"roughness": 0.1, "shrink": 2.5, "size": 5},
    "across the near plane": {"roughness": 1.6},
}
RESIDUALS = pytest.mark.parametrize("noise", [None, 10], ids=["blend", "sources"])


@pytest.mark.parametrize("blend", [Blend(), Blend(2, occlusion=False, fill=False)])
@pytest.mark.parametrize("exclude", [None, "0"])
@pytest.mark.parametrize("translucent", [False, True])
def test_images_are_the_cpus(backend, blend, exclude, translucent):
    cameras, images, mesh = scene(0, 0.3, translucent, shrink=0.8)
    views = as_field(cameras, images).views
    ours, theirs = (Renderer(views, mesh, blend, each).render(cameras[0], exclude) for each in (backend, CPU))
    assert ours.dtype == np.float32
    assert np.abs(ours - theirs).mean() < 0.5
    assert np.quantile(np.abs(ours - theirs), 0.95) < 0.02


@RESIDUALS
@pytest.mark.parametrize("central_step", [None, 0.02], ids=["ray", "central"])
@pytest.mark.parametrize("translucent", [False, True])
def test_costs_and_normal_equations_are_the_cpus(backend, noise, central_step, translucent):
    # nvdiffrast snaps vertices, and on pictures of noise one pixel of another face can outweigh all others. So the
    # corners lie on its grid, and central differences, which take them off it, move no border across the picture.
    snaps = backend.name != "torch"
    problem = scene(1, 0.15, translucent, shrink=1.8 if snaps and central_step else 0.9)
    ours, theirs = (objective(each, *problem, noise, central_step) for each in (backend, CPU))
    camera, mesh = problem[0][0], problem[2]
    pixels, depths = camera.project(mesh.vertices + np.random.default_rng(0).normal(0, 0.01, mesh.vertices.shape))
    x = ((camera.unproject(np.rint(16 * pixels) / 16, depths) - mesh.vertices) @ camera.R.T).ravel()
    tolerance = 0.03 if snaps else 1e-3
    assert ours.cost(x) == pytest.approx(theirs.cost(x), rel=tolerance)
    found, expected = ours.linearize(x), theirs.linearize(x)
    assert found.gradient.dtype == found.hessian.dtype == np.float64
    assert relative_error(found.gradient, expected.gradient) < tolerance
    assert relative_error(found.hessian.toarray(), expected.hessian.toarray()) < tolerance


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "step", "noise"),
    # The kind of residual has no bearing on which pixels a move changes, so the second kind needs only one mesh.
    [*((shape, step, None) for shape in MESHES for step in (0.02, 0.7)), ("folded", 0.1, 1e5)],
)
def test_the_central_jacobian_equals_6v_whole_renders(backend, shape, step, noise):
    """So large a noise makes the loss quadratic, and the residuals a plain function of the mesh."""
    problem = objective(backend, *scene(2, **MESHES[shape]), noise, step)
    jacobian, start = brute_force(problem, step), problem.unknowns.at(problem.unknowns.x0)
    np.testing.assert_allclose(problem.terms[0].rows(start).jacobian.toarray(), jacobian, atol=0.005 / step)

    equations = problem.linearize(start.x)
    assert relative_error(equations.hessian.toarray(), jacobian.T @ jacobian) < 1e-4
    assert relative_error(equations.gradient, jacobian.T @ residuals_at(problem, start.x)) < 1e-4


def test_the_number_of_renders_does_not_grow_with_the_mesh(backend):
    batches = []
    counting = replace(backend, rasteriser=lambda each: batches.append(len(each.points)) or backend.rasteriser(each))
    problem = objective(counting, *scene(3, 0.0, size=16), central_step=0.002)
    problem.linearize(problem.unknowns.x0)
    assert sum(batches) <= 1 + 6 * 16  # against 6 · 256
    assert len(batches) == 2


@RESIDUALS
@pytest.mark.parametrize("central_step", [None, 0.02], ids=["ray", "central"])
def test_a_mesh_out_of_sight_has_empty_equations(backend, noise, central_step):
    cameras, images, mesh = scene(4)
    problem = objective(backend, cameras, images, Mesh(-mesh.vertices, mesh.faces), noise, central_step)
    equations = problem.linearize(problem.unknowns.x0)
    assert equations.hessian.shape == (48, 48)
    assert not equations.hessian.toarray().any() and not equations.gradient.any()


def equations_under(watch, noise, central_step, **changes):
    with watch:
        backend = scanline_backend(replace(open_workspace("cpu"), **changes))
        problem = objective(backend, *scene(5, 0.3), noise, central_step)
        equations = problem.linearize(problem.unknowns.x0)
        return np.concatenate(
            [[problem.cost(problem.unknowns.x0)], equations.gradient, equations.hessian.toarray().flat]
        )


@RESIDUALS
@pytest.mark.parametrize("central_step", [None, 0.02], ids=["ray", "central"])
def test_a_device_without_float64_and_apart_from_the_default_one(noise, central_step):
    expected, watch = equations_under(Watch(), noise, central_step), Watch()
    with torch.device("meta"):  # a tensor made without naming the device lands there, and fails
        found = equations_under(watch, noise, central_step, sum_type=torch.float32)
    assert torch.float64 not in watch.dtypes
    assert relative_error(found, expected) < 1e-4


def test_a_small_budget_changes_the_memory_and_not_the_result():
    roomy, tight, budget = Watch(), Watch(), 300_000
    found, expected = equations_under(tight, None, 0.02, memory=budget), equations_under(roomy, None, 0.02)
    assert tight.most_bytes < budget < roomy.most_bytes / 5
    assert relative_error(found, expected) < 1e-5
