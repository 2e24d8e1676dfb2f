import numpy as np
import pytest
from scipy import optimize

from lfopt.calibration import read_matches, resect
from lfopt.calibration.resection import estimation
from lfopt.calibration.resection.problem import ResectionProblem
from lfopt.calibration.resection.taboo import bounding_box, taboo_search
from lfopt.errors import InputError
from lfopt.solver import Options
from scripts.bench.problems.calibration import MATCH_K, pinhole, random_matches


def matches_of(seed, count=20, noise=0.0):
    return random_matches(np.random.default_rng(seed), count, noise)


@pytest.mark.parametrize("search", [False, True])
@pytest.mark.parametrize("count", [6, 50])
def test_exact_matches_give_the_camera(search, count):
    points, pixels, R, t = matches_of(0, count)
    found = resect(points, pixels, search=search)
    np.testing.assert_allclose(found.K, MATCH_K, atol=1e-6)
    np.testing.assert_allclose([*found.R, found.t, found.centre], [*R, t, -R.T @ t], atol=1e-8)
    assert not found.mirrored


def test_the_origin_may_lie_far_behind_the_camera():
    points, pixels, R, _ = matches_of(1, noise=1)
    near, far = resect(points, pixels), resect(1000 * points + 1e7 * R[2], pixels)
    np.testing.assert_allclose(far.K, near.K, atol=1e-3)


def test_a_left_handed_world_is_mirrored():
    points, pixels, *_ = matches_of(2)
    points = points[:, [1, 0, 2]]
    found = resect(points, pixels)
    in_camera = points * [1, 1, -1] @ found.R.T + found.t
    assert found.mirrored
    assert np.linalg.det(found.R) == pytest.approx(1)
    assert (in_camera[:, 2] > 0).all()
    np.testing.assert_allclose(pinhole(found.K, in_camera), pixels, atol=1e-6)
    np.testing.assert_allclose(pinhole(found.P, np.c_[points, np.ones(20)]), pixels, atol=1e-6)


def test_reaches_the_minimum_that_scipy_finds_from_the_truth():
    points, pixels, R, t = matches_of(3, noise=3)
    truth = (MATCH_K @ np.c_[R, t]).ravel()
    best = optimize.least_squares(
        lambda p: (pinhole(p.reshape(3, 4), np.c_[points, np.ones(20)]) - pixels).ravel(), truth, x_scale="jac"
    )
    found = resect(points, pixels)
    assert found.rms == pytest.approx(np.sqrt(2 * best.cost / 20), rel=1e-6)
    assert found.rms < found.linear_rms


@pytest.mark.slow
def test_the_deviations_of_K_match_repeated_experiments():
    points, pixels, *_ = matches_of(4, 40)
    random = np.random.default_rng(0)
    cameras = [resect(points, pixels + random.normal(0, 0.5, pixels.shape)) for _ in range(150)]
    stated = np.mean([camera.K_deviations for camera in cameras], axis=0)
    np.testing.assert_allclose(stated, np.std([camera.K for camera in cameras], axis=0), rtol=0.2, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_the_box_holds_the_optimum_and_the_search_improves_within_it(seed, monkeypatch):
    points, pixels, *_ = matches_of(seed, 8, noise=10)
    matches = ResectionProblem(points - points.mean(axis=0), (pixels - pixels.mean(axis=0)) / 100)
    start = matches.linear_solution()
    box = bounding_box(matches, start)
    found = taboo_search(matches, start, box, np.random.default_rng(0))
    for x in (found, optimize.least_squares(lambda x: matches.errors(x).ravel(), start).x):
        assert ((box.lower <= x) & (x <= box.upper)).all()
    assert matches.cost(found) < matches.cost(start)
    monkeypatch.setattr(estimation, "OPTIONS", Options(iterations=0))  # LM would take both starts to one minimum
    assert resect(points, pixels, search=True).rms < resect(points, pixels).rms


def test_the_model_house(data):
    cameras = {name: resect(*seen) for name, seen in read_matches(data / "vgg-house").items()}
    errors = np.concatenate([camera.errors for camera in cameras.values()])
    assert len(errors) == 2846
    assert np.sqrt(np.sum(errors**2) / len(errors)) == pytest.approx(0.625, abs=5e-4)
    for name, camera in cameras.items():
        points = np.c_[read_matches(data / "vgg-house")[name][0], np.ones(len(camera.errors))]
        published = pinhole(np.loadtxt(data / "vgg-house" / "3D" / f"{name}.P"), points)
        assert camera.mirrored
        np.testing.assert_allclose(np.mean(pinhole(camera.P, points) - published, axis=0), 0.5, atol=0.1)


@pytest.mark.parametrize(("off_plane", "noise"), [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_coplanar_points_are_refused(off_plane, noise):
    points, _, R, t = matches_of(5)
    points[off_plane:, 2] = np.round(0.3 * points[off_plane:, 0] + 0.1, 6)
    pixels = pinhole(MATCH_K, points @ R.T + t) + np.random.default_rng(0).normal(0, noise, (20, 2))
    with pytest.raises(InputError, match="coplanar"):
        resect(points, pixels)


def test_other_unusable_matches_are_explained():
    points, pixels, *_ = matches_of(6)
    for arguments, message in [
        ((points[:5], pixels[:5]), "Too few"),
        ((points, pixels[:7]), "shape"),
        ((points, pixels[:, [0, 0]]), "one line"),
        ((np.tile(points[:5], (2, 1)), np.tile(pixels[:5], (2, 1))), "distinct"),
        ((points, points[:, :2]), "no perspective"),
    ]:
        with pytest.raises(InputError, match=message):
            resect(*arguments)
