from functools import cache

import numpy as np
import pytest
from scipy import sparse
from scipy.stats import spearmanr

from lfopt.proxy import uncertainty
from lfopt.proxy.problem import MeshProblem
from lfopt.proxy.uncertainty import depth_sigma
from lfopt.proxy.unknowns import Unknowns
from lfopt.scene import Mesh
from lfopt.synthetic import synthetic_field
from scripts.bench.problems.poses import true_mesh
from scripts.bench.problems.rounds import depth_errors, first_round, solved, with_noise

SIZE, VIEWS = 128, 5


@cache
def noisy_field():
    """The plane with a blank disc, under noise of two grey levels."""
    return with_noise(synthetic_field("patch", "forward", SIZE, VIEWS), 2)


def fitted(mesh, steps):
    """The arguments of `depth_sigma` after a round."""
    round = first_round(noisy_field(), mesh)
    return round, solved(round, steps)


@pytest.fixture(scope="module")
def fit():
    return fitted(true_mesh(noisy_field(), 4), 8)


@pytest.fixture(scope="module")
def hessian(fit):
    """JᵀJ for a move of each vertex by one world unit along its mean line of sight, from that in all coordinates."""
    round, mesh = fit
    rays = sum(mesh.vertices - view.camera.centre for view in noisy_field().views)
    basis = sparse.block_diag(list(rays[..., None] / np.linalg.norm(rays, axis=1)[:, None, None]), "csr")
    free = Unknowns(mesh, np.tile(np.eye(3), (len(rays), 1, 1)))
    return sparse.csr_array(basis.T @ MeshProblem(free, round.problem.terms).linearize(free.x0).hessian @ basis)


@pytest.fixture(params=["exact", "sampled"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(uncertainty, "MOST_EXACT", 10**6 if request.param == "exact" else 0)


@pytest.fixture(scope="module")
def from_dense_inverse(fit, hessian):
    round, mesh = fit
    return np.sqrt(2 * round.photometric.cost(mesh) / (3 * round.pixels) * np.linalg.inv(hessian.toarray()).diagonal())


def test_a_small_mesh_has_the_dense_covariance(fit, hessian, from_dense_inverse):
    np.testing.assert_allclose(depth_sigma(*fit), from_dense_inverse, rtol=0.1)
    precision = hessian[:300, :300]
    expected = np.linalg.inv(precision.toarray()).diagonal()
    np.testing.assert_allclose(uncertainty.exact_variances(precision), expected, rtol=1e-6)


def test_the_samples_come_close_to_the_dense_covariance(fit, from_dense_inverse, monkeypatch):
    monkeypatch.setattr(uncertainty, "MOST_EXACT", 0)
    sigma = depth_sigma(*fit)
    assert np.quantile(np.abs(sigma / from_dense_inverse - 1), 0.9) < 1.645 / np.sqrt(
        2 * uncertainty.SAMPLES
    )  # as χ² has it
    assert np.median(sigma / from_dense_inverse) == pytest.approx(1, abs=0.07)
    assert spearmanr(sigma, from_dense_inverse).statistic > 0.75
    np.testing.assert_array_equal(sigma, depth_sigma(*fit))


def test_the_samples_see_a_gap_that_the_diagonal_hides():
    bends = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(198, 200))
    measured = np.abs(np.arange(200) - 100) > 8
    precision = sparse.csr_array(bends.T @ bends + sparse.diags_array(measured.astype(float)))
    expected = np.linalg.inv(precision.toarray())[100, 100]
    assert expected > 100 / precision[100, 100]
    assert 0.3 < uncertainty.sampled_variances(precision)[100] / expected < 3


def test_it_is_high_where_texture_is_missing(fit, either_way):
    radius = np.linalg.norm(noisy_field().views[0].camera.project(fit[1].vertices)[0] / SIZE - 0.5, axis=1)
    sigma = depth_sigma(*fit)
    assert np.median(sigma[radius < 0.12]) > 1.5 * np.median(sigma[radius > 0.25])


def test_it_ranks_the_true_errors(fit, either_way):
    errors = depth_errors(noisy_field(), fit[1])
    sigma = depth_sigma(*fit)
    # An error is one draw from its distribution, so even true deviations would rank errors only so well.
    ideal = spearmanr(sigma, np.abs(np.random.default_rng(1).normal(0, sigma))).statistic
    assert spearmanr(sigma, errors).statistic > max(0.3, 0.8 * ideal)
    assert 0.5 < np.median(errors / sigma) / 0.6745 < 3


def test_what_no_camera_sees_is_finite_and_far_less_certain(either_way):
    seen = true_mesh(noisy_field(), 8)
    count = len(seen.vertices)
    aside, unused = seen.vertices + np.array([50, 0, 0]), [[0, 0, -1]]
    mesh = Mesh(np.vstack([seen.vertices, aside, unused]), np.vstack([seen.faces, seen.faces + count]))
    sigma = depth_sigma(*fitted(mesh, 2))
    assert np.isfinite(sigma).all()
    assert sigma.min() > 0
    assert sigma[count:].min() > 10 * np.median(sigma[:count])
