from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import sparse
from scipy.stats import spearmanr

from lfopt.lumigraph import open_backend
from lfopt.proxy import uncertainty
from lfopt.proxy.level import build_level
from lfopt.proxy.options import GENERAL_LEVELS
from lfopt.proxy.settings import FitSettings
from lfopt.proxy.uncertainty import depth_sigma
from lfopt.proxy.visibility import vertex_visibility
from lfopt.scene import Mesh
from lfopt.solver import minimize
from lfopt.stereo.posed_image import PosedImage
from lfopt.synthetic import synthetic_field
from scripts.bench.problems.poses import true_mesh

SIZE, VIEWS = 128, 5
RESIDUALS = 3 * VIEWS * (VIEWS - 1) * SIZE**2
OPTIONS = replace(GENERAL_LEVELS, sources=VIEWS - 1, iterations=8)


@cache
def noisy_images():
    """The plane with a blank disc, under noise of two grey levels; and its true mesh."""
    field, rng = synthetic_field("patch", "forward", SIZE, VIEWS), np.random.default_rng(0)
    images = (view.rgba() + rng.normal(0, [2, 2, 2, 0], (SIZE, SIZE, 4)) for view in field.views)
    images = (image.round().clip(0, 255).astype(np.uint8) for image in images)
    return [PosedImage(view.camera, image) for view, image in zip(field.views, images, strict=True)], true_mesh(
        field, 3
    )


def fitted(mesh, along_rays=True):
    """The arguments of `depth_sigma` after a level that starts from `mesh`."""
    images = noisy_images()[0]
    level = build_level(open_backend("cpu"), images, range(VIEWS), mesh, OPTIONS, FitSettings(), along_rays)
    x = minimize(level.objective, level.objective.start(), level.options, linear_solver=level.linear_solver).x
    return (
        level.objective,
        x,
        vertex_visibility(level.objective.mesh_at(x), [image.camera for image in images]),
        RESIDUALS,
    )


@pytest.fixture(scope="module")
def fit():
    return fitted(noisy_images()[1])


@pytest.fixture(params=["exact", "sampled"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(uncertainty, "MOST_EXACT", 10**6 if request.param == "exact" else 0)


@pytest.fixture(scope="module")
def from_dense_inverse(fit):
    objective, x, _, count = fit
    noise = 2 * objective.image_cost(objective.mesh_at(x)) / count
    covariance = noise * np.linalg.inv(objective.linearize(x).hessian.toarray())
    return np.sqrt(covariance.diagonal()) * np.linalg.norm(objective.directions[:, 0], axis=1)


def test_a_small_mesh_has_the_dense_covariance(fit, from_dense_inverse):
    # The vertices move along the first camera's rays, which are a little off the mean line of sight.
    np.testing.assert_allclose(depth_sigma(*fit), from_dense_inverse, rtol=0.1)
    precision = fit[0].linearize(fit[1]).hessian[:300, :300]
    expected = np.linalg.inv(precision.toarray()).diagonal()
    np.testing.assert_allclose(uncertainty.exact_variances(precision), expected, rtol=1e-6)


def test_the_samples_come_close_to_the_dense_covariance(fit, from_dense_inverse, monkeypatch):
    monkeypatch.setattr(uncertainty, "MOST_EXACT", 0)
    sigma = depth_sigma(*fit)
    assert np.quantile(np.abs(sigma / from_dense_inverse - 1), 0.9) < 0.15
    assert spearmanr(sigma, from_dense_inverse).statistic > 0.95
    np.testing.assert_array_equal(sigma, depth_sigma(*fit))


def test_the_samples_see_a_gap_that_the_diagonal_hides():
    bends = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(198, 200))
    measured = np.abs(np.arange(200) - 100) > 8
    precision = sparse.csr_array(bends.T @ bends + sparse.diags_array(measured.astype(float)))
    expected = np.linalg.inv(precision.toarray())[100, 100]
    assert expected > 100 / precision[100, 100]
    assert 0.3 < uncertainty.sampled_variances(precision)[100] / expected < 3


def test_it_is_high_where_texture_is_missing(fit, either_way):
    images, truth = noisy_images()
    radius = np.linalg.norm(images[0].camera.project(truth.vertices)[0] / SIZE - 0.5, axis=1)
    sigma = depth_sigma(*fit)
    assert np.median(sigma[radius < 0.12]) > 2 * np.median(sigma[radius > 0.25])


def test_it_ranks_the_true_errors(fit, either_way):
    errors = np.linalg.norm(fit[0].mesh_at(fit[1]).vertices - noisy_images()[1].vertices, axis=1)
    sigma = depth_sigma(*fit)
    # An error is one draw from its distribution, so even true deviations would rank errors only so well.
    ideal = spearmanr(sigma, np.abs(np.random.default_rng(1).normal(0, sigma))).statistic
    assert spearmanr(sigma, errors).statistic > max(0.3, 0.8 * ideal)
    assert 0.5 < np.median(errors / sigma) / 0.6745 < 3


def test_what_no_camera_sees_is_finite_and_far_less_certain(either_way):
    seen = true_mesh(synthetic_field("patch", "forward", SIZE, VIEWS), 8)
    count = len(seen.vertices)
    aside, unused = seen.vertices + np.array([50, 0, 0]), [[0, 0, -1]]
    mesh = Mesh(np.vstack([seen.vertices, aside, unused]), np.vstack([seen.faces, seen.faces + count]))
    sigma = depth_sigma(*fitted(mesh, along_rays=False))
    assert np.isfinite(sigma).all()
    assert sigma.min() > 0
    assert sigma[count:].min() > 10 * np.median(sigma[:count])
