from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize
from scipy.spatial.transform import Rotation

from lfopt.calibration import Bundle, Intrinsics, adjust_bundle, read_bundle, write_bundle
from lfopt.calibration.bundle import problem as bundle_problem
from lfopt.calibration.bundle.adjustment import FREE_INTRINSICS, OPTIONS
from lfopt.calibration.bundle.losses import Loss
from lfopt.errors import InputError
from lfopt.formats.colmap.model import PARAMETER_NAMES

MODELS = [model for model, names in PARAMETER_NAMES.items() if names]
VALUES = {"f": 500, "fx": 500, "fy": 520, "cx": 320, "cy": 240, "k1": -0.1, "p1": 0.01, "p2": -0.02}


def true_bundle(model="RADIAL", points=40):
    """Five cameras with two lenses between them, and exact pixels in no particular order."""
    random = np.random.default_rng(0)
    parameters = np.array([VALUES.get(name, 0.03) for name in PARAMETER_NAMES[model].split()])
    camera_of, point_of = random.permutation(np.argwhere(np.ones((5, points))))[: 9 * points // 2].T
    bundle = Bundle(
        R=Rotation.from_rotvec(random.normal(0, 0.4, (5, 3))).as_matrix(),
        t=random.normal([0, 0, 3.5], 0.2, (5, 3)),
        intrinsics=(Intrinsics(model, parameters), Intrinsics(model, 1.1 * parameters)),
        intrinsics_of=[0, 1, 0, 1, 1],
        points=random.uniform(-1, 1, (points, 3)),
        camera_of=camera_of,
        point_of=point_of,
        pixels=np.zeros((len(camera_of), 2)),
    )
    return replace(bundle, pixels=bundle.errors())


def disturbed(bundle, noise=0.0):
    random = np.random.default_rng(1)
    return replace(
        bundle,
        R=Rotation.from_rotvec(random.normal(0, 0.01, (len(bundle.R), 3))).as_matrix() @ bundle.R,
        points=random.normal(bundle.points, 0.03),
        pixels=random.normal(bundle.pixels, noise),
    )


def shape_error(bundle, truth):
    """The largest difference of the points' distances from each other, once the scale is taken out."""
    a, b = (np.linalg.norm(x.points[:, None] - x.points, axis=2) for x in (bundle, truth))
    return np.abs(a * np.median(b) / np.median(a) - b).max()


@pytest.mark.parametrize("model", MODELS)
def test_projects_as_colmap_does(model):
    pycolmap = pytest.importorskip("pycolmap")
    bundle = true_bundle(model)
    own = bundle.camera_of == 0
    camera = pycolmap.Camera(model=model, width=640, height=480, params=bundle.intrinsics[0].parameters)
    expected = camera.img_from_cam(bundle.points[bundle.point_of[own]] @ bundle.R[0].T + bundle.t[0])
    np.testing.assert_allclose(bundle.pixels[own], expected, atol=1e-9)


@pytest.mark.parametrize("model", MODELS)
def test_derivatives_equal_differences_along_the_retraction(model):
    bundle = disturbed(true_bundle(model, points=8))
    problem = bundle_problem.BundleProblem(bundle, FREE_INTRINSICS["all"], Loss())
    equations = problem.linearize(problem.start)
    steps = 1e-5 * np.eye(len(equations.gradient))
    ahead, behind = ([problem.bundle(problem.retract(problem.start, s)).errors() for s in d] for d in (steps, -steps))
    J = np.subtract(ahead, behind).reshape(len(steps), -1).T / 2e-5
    J, scale = J / np.linalg.norm(J, axis=0), np.linalg.norm(J, axis=0)
    assert len(steps) == 5 * 6 - 7 + 2 * len(bundle.intrinsics[0].parameters) + 8 * 3
    np.testing.assert_allclose(equations.hessian.toarray() / np.outer(scale, scale), J.T @ J, atol=1e-5)
    np.testing.assert_allclose(equations.gradient / scale, J.T @ bundle.errors().ravel(), atol=1e-3)


@pytest.mark.parametrize("method", ["mlm", "nmlm1", "nmlm2"])
@pytest.mark.parametrize("store_coupling", [True, False])
def test_recovers_shape_and_lens_in_a_fixed_gauge(method, store_coupling, monkeypatch):
    monkeypatch.setattr(bundle_problem, "BATCH_OBSERVATIONS", 50)
    truth = true_bundle()
    start = replace(disturbed(truth), intrinsics=(Intrinsics("RADIAL", [530, 320, 240, 0, 0]), truth.intrinsics[1]))
    found = adjust_bundle(start, store_coupling=store_coupling, options=replace(OPTIONS, method=method)).bundle
    assert shape_error(found, truth) < 1e-8
    np.testing.assert_allclose(found.intrinsics[0].parameters, truth.intrinsics[0].parameters, atol=1e-6)
    np.testing.assert_allclose([*found.R[0], found.t[0]], [*start.R[0], start.t[0]], atol=1e-14)
    assert np.isclose(found.centres, start.centres, rtol=0, atol=1e-13).sum() == 4


@pytest.mark.parametrize(("intrinsics", "changed"), [("fixed", []), ("focal", [0]), ("lens", [0, 3, 4])])
def test_only_the_chosen_intrinsics_change(intrinsics, changed):
    start = disturbed(true_bundle(), 0.5)
    found = adjust_bundle(start, intrinsics=intrinsics).bundle
    assert np.flatnonzero(found.intrinsics[1].parameters != start.intrinsics[1].parameters).tolist() == changed


@pytest.mark.parametrize("loss", ["squared", "huber", "cauchy"])
def test_scipy_cannot_improve_on_the_result(loss):
    options = replace(OPTIONS, cost_tolerance=1e-12)
    start = disturbed(true_bundle(points=12), 2)
    found = adjust_bundle(start, intrinsics="fixed", loss=loss, loss_scale=2, options=options)

    def distances(x):
        moved = replace(found.bundle, t=x[:15].reshape(5, 3), points=x[15:].reshape(-1, 3))
        return np.linalg.norm(moved.errors(), axis=1)

    x = np.concatenate([found.bundle.t.ravel(), found.bundle.points.ravel()])
    theirs = optimize.least_squares(distances, x, loss=loss.replace("squared", "linear"), f_scale=2, max_nfev=20)
    assert found.solution.cost == pytest.approx(theirs.cost, rel=1e-6)


def test_a_robust_loss_resists_outliers():
    truth = true_bundle()
    start = disturbed(truth, 0.2)
    start = replace(start, pixels=start.pixels + 60 * (np.arange(len(start.pixels)) % 45 == 0)[:, None])
    plain, robust = (shape_error(adjust_bundle(start, loss=loss).bundle, truth) for loss in ("squared", "cauchy"))
    assert robust < plain / 5


def test_far_coordinates_and_loose_parts_do_no_harm():
    start, far = disturbed(true_bundle()), np.array([4e6, 5e5, 100])
    start = replace(
        start,
        R=np.vstack([[np.eye(3)], start.R]),
        t=np.vstack([[1, 2, 3], start.t - start.R @ far]),
        intrinsics_of=[0, *start.intrinsics_of],
        camera_of=start.camera_of + 1,
        points=np.vstack([start.points + far, [7, 8, 9]]),
    )
    found = adjust_bundle(start)
    assert found.rms < 1e-5
    assert (found.bundle.t[0].tolist(), found.bundle.points[-1].tolist()) == ([1, 2, 3], [7, 8, 9])


def test_the_ladybug_problem(data):
    solution = adjust_bundle(read_bundle(data / "bal")).solution
    assert solution.initial_cost == pytest.approx(850_912, abs=1)
    assert solution.cost <= 13_345


@pytest.mark.parametrize("name", ["problem.txt", "problem.txt.bz2", "problem.gz"])
def test_bal_files_keep_the_errors(tmp_path, name):
    bundle = disturbed(true_bundle("SIMPLE_RADIAL"))
    write_bundle(bundle, tmp_path / name, "bal")
    np.testing.assert_allclose(read_bundle(tmp_path / name).errors(), bundle.errors(), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["colmap-text", "colmap-binary"])
@pytest.mark.parametrize("source", ["arrays", "bal", "colmap-video7", "colmap-lund-door"])
def test_pycolmap_finds_our_errors_in_what_we_write(tmp_path, request, layout, source):
    pycolmap = pytest.importorskip("pycolmap")
    bundle = disturbed(true_bundle("OPENCV" if source == "arrays" else "RADIAL"), 0.5)
    if source == "bal":
        write_bundle(bundle, tmp_path / "problem.txt", "bal")
        bundle = read_bundle(tmp_path / "problem.txt")
    elif source != "arrays":
        bundle = read_bundle(request.getfixturevalue("data") / source)
    adjusted = adjust_bundle(bundle, options=replace(OPTIONS, iterations=2))
    write_bundle(adjusted.bundle, tmp_path / "out", layout)

    theirs = pycolmap.Reconstruction(tmp_path / "out")
    stated = theirs.compute_mean_reprojection_error()
    theirs.update_point_3d_errors()
    assert theirs.compute_mean_reprojection_error() == pytest.approx(stated)
    assert theirs.compute_num_observations() == len(bundle.pixels)
    assert np.sum(read_bundle(tmp_path / "out").errors() ** 2) / 2 == pytest.approx(adjusted.solution.cost)
    if bundle.colmap:
        assert {k: i.name for k, i in theirs.images.items()} == {k: i.name for k, i in bundle.colmap.images.items()}


def test_overwriting_replaces_the_whole_model_and_nothing_else(tmp_path):
    write_bundle(true_bundle(), tmp_path, "colmap-binary")
    for name in ("frames.bin", "notes.txt"):
        (tmp_path / name).touch()
    with pytest.raises(InputError, match="exists"):
        write_bundle(true_bundle(), tmp_path, "colmap-text")
    write_bundle(true_bundle(), tmp_path, "colmap-text", overwrite=True)
    assert {path.name for path in tmp_path.iterdir()} == {"cameras.txt", "images.txt", "points3D.txt", "notes.txt"}


CAMERA = "0 0 0 0 0 -5 500 0 0\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no BAL file"),
        ("99999999999 1 1\n0 0 1 2\n", "truncated"),
        (f"1 1 1\n0 0 1 two\n{CAMERA}0 0 0", "line 2: 'two'"),
        (f"1 1 1\n3 0 1 2\n{CAMERA}0 0 0", "from 0 to 0"),
        (f"1 1 1\n0 0 1 2\n{CAMERA}0 0 0", "at least two cameras"),
        (f"2 1 2\n0 0 1 2\n1 0 1 2\n{CAMERA}{CAMERA}1 1 5", "depth there is 0"),
    ],
)
def test_a_bad_bal_file_is_explained(tmp_path, text, message):
    (tmp_path / "problem.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        adjust_bundle(read_bundle(tmp_path))


def test_bal_refuses_a_lens_that_it_cannot_hold(tmp_path):
    with pytest.raises(InputError, match="cannot hold the camera model OPENCV"):
        write_bundle(true_bundle("OPENCV"), tmp_path / "problem.txt", "bal")
