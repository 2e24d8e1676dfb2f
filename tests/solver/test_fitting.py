import numpy as np
import pytest
from scipy import linalg, sparse, stats

from lfopt.errors import InputError
from lfopt.solver import least_squares
from scripts.bench.problems.nist import MODELS, correct_digits, read_regression
from tests.solver.problems import MGH

TIMES = np.linspace(0, 4, 30)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("start", [0, 1])
def test_nist_certified_values(data, name, start):
    regression = read_regression(data / "nist-strd", name)
    estimate = least_squares(regression.residual, regression.starts[start])
    assert correct_digits(estimate.x, regression.certified) >= 4
    assert estimate.converged
    # The residuals of Lanczos1 are 1e-13, only a few hundred times the rounding of its data.
    wanted = 2 if name == "Lanczos1" else 3
    assert correct_digits(estimate.uncertainty().standard_deviations, regression.deviations) >= wanted


@pytest.mark.slow
@pytest.mark.parametrize("name", MGH)
def test_the_defaults_reach_the_published_minima(name):
    function, start, least = MGH[name]
    estimate = least_squares(function, start)
    assert 2 * estimate.cost <= least * (1 + 1e-5) + 1e-15
    assert estimate.converged


@pytest.mark.parametrize("form", ["differences", "stacked", "sparse"])
def test_vector_measurements_give_generalised_least_squares(form):
    random = np.random.default_rng(1)
    design, measured, roots = (random.normal(size=shape) for shape in [(20, 2, 3), (20, 2), (20, 2, 4)])
    noise, flat = roots @ roots.mT, design.reshape(40, 3)
    jacobian = {"differences": None, "stacked": lambda x: design, "sparse": lambda x: sparse.csr_matrix(flat)}[form]
    estimate = least_squares(lambda x: design @ x - measured, np.zeros(3), jacobian, covariance=noise)

    weight = np.linalg.inv(linalg.block_diag(*noise))
    covariance = np.linalg.inv(flat.T @ weight @ flat)
    x = covariance @ flat.T @ weight @ measured.ravel()
    left = flat @ x - measured.ravel()
    found = estimate.uncertainty()
    np.testing.assert_allclose(estimate.x, x, rtol=1e-6)
    np.testing.assert_allclose(found.covariance, covariance, rtol=1e-6)
    assert (found.chi_squared, found.degrees_of_freedom) == (pytest.approx(left @ weight @ left), 37)
    assert found.p_value == pytest.approx(stats.chi2.sf(left @ weight @ left, 37))


@pytest.mark.slow
def test_deviations_and_p_values_match_repeated_experiments():
    random, sigma = np.random.default_rng(2), 0.01 + 0.01 * TIMES
    samples = [2 * np.exp(-TIMES) + random.normal(0, sigma) for _ in range(300)]
    estimates = [least_squares(lambda x, y=y: x[0] * np.exp(-x[1] * TIMES) - y, [1, 2], sigma=sigma) for y in samples]
    spread = np.std([estimate.x for estimate in estimates], axis=0)
    np.testing.assert_allclose(estimates[0].uncertainty().standard_deviations, spread, rtol=0.12)
    assert stats.kstest([estimate.uncertainty().p_value for estimate in estimates], "uniform").pvalue > 0.01


@pytest.mark.parametrize("sparsity", [None, np.ones((30, 4))])
def test_a_rank_deficient_problem_is_reported(sparsity, caplog):
    y = -np.cos(TIMES)
    found = least_squares(lambda x: x[0] + x[1] * x[2] * TIMES - y, np.ones(4), sparsity=sparsity).uncertainty()
    assert (found.rank_deficient, found.rank, found.degrees_of_freedom) == (True, 2, 28)
    assert found.undetermined == [1, 2, 3]
    assert found.standard_deviations[0] == pytest.approx(stats.linregress(TIMES, y).intercept_stderr)
    assert "rank 2 of 4" in caplog.text


def test_fewer_residuals_than_parameters():
    found = least_squares(lambda x: x[0] + x[1] - 1, [0, 0]).uncertainty()
    assert (found.rank, found.degrees_of_freedom, found.undetermined, found.p_value) == (1, 0, [0, 1], None)


def test_a_sparsity_pattern_needs_few_evaluations():
    calls = []

    def broyden_tridiagonal(x):
        calls.append(1)
        return (3 - 2 * x) * x - np.r_[0, x[:-1]] - 2 * np.r_[x[1:], 0] + 1

    pattern = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(2000, 2000))
    assert least_squares(broyden_tridiagonal, -np.ones(2000), sparsity=pattern).cost < 1e-20
    assert len(calls) < 300


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_units_do_not_matter(unit):
    y = unit * 2 * np.exp(-TIMES)
    estimate = least_squares(lambda x: x[0] * np.exp(-x[1] * unit * TIMES) - y, [unit, 2 / unit])
    np.testing.assert_allclose(estimate.x, [2 * unit, 1 / unit])


def test_a_start_on_the_edge_of_the_domain():
    assert least_squares(lambda x: np.sqrt(x) - 3, [0.0]).x == pytest.approx([9])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sigma": 0}, "above 0"),
        ({"sigma": [1, 2, 3]}, "shape"),
        ({"sigma": 1, "covariance": np.eye(2)}, "not both"),
        ({"covariance": [[1, 2], [2, 1]]}, "positive definite"),
        ({"covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"covariance": [1, 1]}, "2 × 2"),
        ({"jacobian": lambda x: np.eye(3)}, "Jacobian has the shape"),
        ({"sparsity": np.eye(3)}, "sparsity has the shape"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(InputError, match=message):
        least_squares(lambda x: x - 1, [0, 0], **keywords)
