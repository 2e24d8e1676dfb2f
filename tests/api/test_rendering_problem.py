"""`RenderingProblem` against `lfopt.render`, brute-force differences, and two solvers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, sparse

import lfopt
from lfopt.meshing.plane import flat_mesh
from lfopt.solver import Options, least_squares, minimize
from tests.lumigraph.torch.problems import relative_error

FIELD = lfopt.synthetic_field("plane", "forward", 40, 5, height=30)
CAMERA = FIELD.views[0].camera
DISTANCE = 4.0
MESH = flat_mesh(replace(CAMERA, K=CAMERA.K * [0.7, 0.7, 1]), DISTANCE, 4)  # wider than the picture
STEP = 0.01 * DISTANCE
TARGETS = ["view002", "view000"]
# A plane's shift and two tilts, along the camera's axis.
IN_CAMERA = MESH.vertices @ CAMERA.R.T + CAMERA.t
PLANE = np.einsum("vk,x->vxk", np.column_stack([np.ones(16), IN_CAMERA[:, :2]]), CAMERA.forward).reshape(48, 3)


def problem_of(**arguments):
    return lfopt.RenderingProblem(FIELD, MESH, **{"backend": "cpu", "sources": 3} | arguments)


def brute_force(problem, x, steps):
    moves = np.diag(np.broadcast_to(steps, len(x)))
    return np.stack([(problem.residuals(x + it) - problem.residuals(x - it)) / (2 * it.sum()) for it in moves], 1)


def test_the_residuals_are_each_targets_rendering_less_its_photograph():
    problem, x = problem_of(targets=TARGETS), np.random.default_rng(0).normal(0, 0.02, 48)
    wide = lfopt.Mesh(MESH.vertices + x.reshape(-1, 3), MESH.faces)
    np.testing.assert_array_equal(problem.mesh_at(x).vertices, wide.vertices)
    pictures = problem.residuals(x).reshape(2, 30, 40)
    for name, picture in zip(problem.targets, pictures, strict=True):
        view = FIELD.view(name)
        rendering = lfopt.render(FIELD, wide, view.camera, exclude=name, sources=3, occlusion=False, backend="cpu")
        covered = lfopt.lumigraph.rasterize(wide, view.camera).inverse_depth[..., None] > 0
        np.testing.assert_allclose(picture, np.abs(rendering * covered - view.read()).mean(-1), atol=0.02)
    assert problem.cost(x) == pytest.approx(np.sum(pictures**2) / 2, rel=1e-7)
    assert len(problem.residuals(x + 1000)) == pictures.size


def test_by_default_it_is_the_paper_presets_problem():
    fit = lfopt.optimize(FIELD, mesh=MESH, preset="paper", iterations=0, backend="cpu").fit
    problem = lfopt.RenderingProblem(FIELD, MESH)
    assert problem.targets == (fit.reference,)
    assert problem.cost(problem.x0) == pytest.approx(fit.cost_before, rel=1e-6)


def bulge(parameters):
    return MESH.vertices + np.outer(parameters[0] + np.sin(parameters[1]) * IN_CAMERA[:, 0] ** 2, CAMERA.forward)


KINDS = {
    "free": ({}, 48, STEP),
    "fixed": ({"fixed": [0, 5, 15]}, 39, STEP),
    "dense basis": ({"basis": PLANE}, 3, STEP / np.linalg.norm(PLANE.reshape(16, 3, 3), axis=1).max(0)),
    "sparse basis": ({"basis": sparse.csc_matrix(2 * np.eye(48)[:, 2::3])}, 16, STEP / 2),
    "large basis": ({"basis": sparse.hstack([sparse.eye_array(48)] * 2)}, 96, STEP),
    "function": ({"basis": bulge, "x0": [0, 0]}, 2, STEP / np.array([1, (IN_CAMERA[:, 0] ** 2).max()])),
}


@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_jacobian_equals_differences_of_whole_renders(kind, backend):
    arguments, count, steps = KINDS[kind]
    problem = problem_of(targets=TARGETS[::-1], backend=backend, **arguments)
    assert problem.x0.shape == (count,) and not problem.x0.any()
    x = np.random.default_rng(0).normal(0, 0.003, count)
    jacobian, expected = problem.jacobian(x), brute_force(problem_of(targets=TARGETS[::-1], **arguments), x, steps)
    assert sparse.issparse(jacobian)
    assert relative_error(jacobian.toarray(), expected) < 0.005
    equations = problem.linearize(x)
    assert relative_error(equations.hessian.toarray(), (jacobian.T @ jacobian).toarray()) < 1e-5
    assert relative_error(equations.gradient, jacobian.T @ problem.residuals(x)) < 1e-5


def test_a_basis_costs_two_renders_a_column(monkeypatch):
    problem, renders = problem_of(basis=PLANE), []
    rasterize = lfopt.lumigraph.cpu.raster.rasterize
    monkeypatch.setattr("lfopt.lumigraph.cpu.targets.map_displaced", None)
    monkeypatch.setattr("lfopt.lumigraph.cpu.targets.rasterize", lambda *it: renders.append(1) or rasterize(*it))
    problem.jacobian(problem.x0)
    assert len(renders) == 2 * 3


@pytest.mark.parametrize("basis", [None, PLANE, bulge], ids=["free", "matrix", "function"])
def test_fixed_vertices_stay_whatever_the_basis(basis):
    mask = np.arange(16) % 3 == 0
    problem = problem_of(fixed=mask, basis=basis, x0=[0, 0] if callable(basis) else None)
    moved = (problem.mesh_at(problem.x0 + 0.1).vertices != MESH.vertices).any(1)
    np.testing.assert_array_equal(moved, ~mask)


SOLVERS = {
    "minimize": lambda it: minimize(it, it.x0, Options(iterations=30)).x,
    "least_squares": lambda it: least_squares(it.residuals, it.x0, it.jacobian).x,
    "scipy": lambda it: optimize.least_squares(it.residuals, it.x0, it.jacobian).x,
}


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_finds_the_slanted_plane(solver):
    field = lfopt.synthetic_field("plane", "forward", 96, 5, height=72)
    problem = lfopt.RenderingProblem(field, MESH, basis=PLANE)

    def depth_error(x):
        inverse_depth = lfopt.lumigraph.rasterize(problem.mesh_at(x), field.views[0].camera).inverse_depth
        return np.median(np.abs(inverse_depth * field.true_depth["view000"]() - 1))

    assert depth_error(SOLVERS[solver](problem)) < 0.05 * depth_error(problem.x0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fixed": [3, 16]}, "fixed holds the index 16"),
        ({"fixed": np.arange(16) % 2}, "fixed holds 16 zeros and ones"),
        ({"fixed": np.ones(15, bool)}, "fixed is a mask of 15"),
        ({"basis": np.ones((47, 2))}, "basis must have the shape 48"),
        ({"basis": sparse.eye_array(16)}, "basis must have the shape 48"),
        ({"basis": np.ones((48, 0))}, "basis must have the shape 48"),
        ({"basis": np.full((48, 1), np.nan)}, "basis holds NaN"),
        ({"basis": sparse.csr_array(np.full((48, 1), np.inf))}, "basis holds NaN"),
        ({"basis": lambda x: np.zeros((3, 3)), "x0": [0]}, "basis returns must have the shape 16 × 3"),
        ({"basis": lambda x: MESH.vertices * np.nan, "x0": [0]}, "basis returns holds NaN"),
        ({"basis": bulge}, "as x0"),
        ({"basis": PLANE, "x0": [1]}, "x0 must have the shape 3"),
        ({"targets": ["view01"]}, "targets: There is no view named 'view01'"),
        ({"targets": []}, "targets must be the names"),
        ({"targets": 3}, "targets must be the names"),
        ({"sources": 0}, "sources must be"),
        ({"delta": 0}, "delta must be"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(lfopt.InputError, match=message):
        _ = problem_of(**arguments).x0


@pytest.mark.parametrize("method", ["mesh_at", "residuals", "cost", "jacobian", "linearize"])
def test_bad_parameters_are_named(method):
    for x, message in ((np.zeros(47), "x must have the shape 48"), (np.full(48, np.nan), "x holds NaN")):
        with pytest.raises(lfopt.InputError, match=message):
            getattr(problem_of(), method)(x)
