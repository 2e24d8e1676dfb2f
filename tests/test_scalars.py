"""Every public call gives the same with NumPy's scalars, however narrow, as with Python's."""

from dataclasses import asdict

import numpy as np
import pytest

import lfopt
from lfopt.calibration import Bundle, Intrinsics, adjust_bundle, resect
from lfopt.meshing.plane import flat_mesh
from lfopt.solver import ConjugateGradient, Options, least_squares
from tests.runs.helpers import write_data_set

NARROW = {bool: np.bool_, int: np.uint8, float: np.float32, str: np.str_}
FIELD = lfopt.synthetic_field("relief", "forward", 32, 5)
CAMERA = FIELD.views[0].camera
MESH = flat_mesh(CAMERA, 4.0, 3)
POINTS = np.random.default_rng(0).uniform(-1, 1, (12, 3))


def pictures(field):
    return [view.rgba() for view in field.views]


def synthetic(folder, **arguments):
    return pictures(lfopt.synthetic_field(**arguments))


def from_arrays(folder, **arguments):
    poses = ([getattr(view.camera, name) for view in FIELD.views] for name in "KRt")
    return pictures(lfopt.field_from_arrays(pictures(FIELD), *poses, **arguments))


def load(folder, **arguments):
    return pictures(lfopt.load(write_data_set(folder), **arguments))


def render(folder, **arguments):
    return lfopt.render(FIELD, MESH, CAMERA, **arguments)


def optimize(folder, **arguments):
    lfopt.optimize(FIELD, out=folder, **arguments)
    return (folder / "mesh.ply").read_bytes(), (folder / "settings.toml").read_bytes()


def batch(folder, **arguments):
    folder.mkdir()
    (folder / "broken.toml").write_text("data = 1")  # so that no worker starts
    return [row.status for row in lfopt.batch(folder / "broken.toml", folder / "out", **arguments)]


def differentiable(folder, **arguments):
    vertices = pytest.importorskip("torch").tensor(MESH.vertices)
    return lfopt.DifferentiableRenderer(FIELD, MESH, **arguments)(vertices, CAMERA).numpy()


def solve(folder, max_iterations, **arguments):
    options, solver = Options(**arguments), ConjugateGradient(max_iterations=max_iterations)
    found = least_squares(lambda x: x**3 - 2, np.ones(2), options=options, linear_solver=solver)
    return found.x, repr(asdict(options))


def resection(folder, **arguments):
    return resect(POINTS, CAMERA.project(POINTS)[0] + 0.1 * POINTS[:, :2] ** 2, **arguments).P


def bundle(folder, **arguments):
    cameras = [view.camera for view in FIELD.views]
    camera_of, point_of = np.indices((5, 12)).reshape(2, -1)
    pixels = np.concatenate([camera.project(POINTS)[0] for camera in cameras])
    lens = Intrinsics("SIMPLE_PINHOLE", [CAMERA.focal, 16, 16])
    R, t = [camera.R for camera in cameras], [camera.t for camera in cameras]
    start = Bundle(R, t, (lens,), np.zeros(5, int), POINTS + 0.05 * POINTS**2, camera_of, point_of, pixels)
    return adjust_bundle(start, options=Options(iterations=2), **arguments).bundle.points


# fmt: off
CALLS = {
    synthetic: {"scene": "spheres", "rig": "forward", "size": 200, "views": 2, "height": 16, "spread": 0.5,
                "cutouts": True},
    from_arrays: {"downscale": 2, "cutouts": True},
    load: {"downscale": 2, "images": "images"},
    render: {"sources": 2, "occlusion": False, "exclude": "view000", "backend": "cpu"},
    optimize: {"preset": "paper", "grid": 3, "iterations": 1, "delta": 2**-6, "holdout": 5, "keep_topology": True,
               "report": False},
    batch: {"jobs": 1, "memory": 2},
    differentiable: {"sources": 2, "fill": False},
    solve: {"max_iterations": 255, "memory": 255, "iterations": 5, "initial_damping": 0.5, "method": "nmlm1"},
    resection: {"search": False, "seed": 3},
    bundle: {"loss": "cauchy", "loss_scale": 16},
}
# fmt: on


@pytest.mark.parametrize("call", CALLS)
def test_numpy_scalars_do_as_pythons(call, tmp_path):
    narrow = {name: NARROW[type(value)](value) for name, value in CALLS[call].items()}
    np.testing.assert_equal(call(tmp_path / "numpy", **narrow), call(tmp_path / "python", **CALLS[call]))


def test_an_array_for_a_setting_is_refused_by_name():
    with pytest.raises(lfopt.InputError, match="method must be one value"):
        lfopt.optimize(FIELD, method=np.array(["mlm", "nmlm1"]))
