"""Bundle adjustment on BAL's Ladybug problem, beside SciPy and Ceres (through pycolmap, if installed).

    python scripts/bench bundle DATA

Every solver runs on one thread, and is timed in CPU seconds from a problem in memory, with kernels compiled.
"""

import os

os.environ.update(LFOPT_THREADS="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import argparse
import tempfile
import time
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy import optimize, sparse
from scipy.spatial.transform import Rotation

from lfopt.calibration import Bundle, adjust_bundle, read_bundle, write_bundle
from lfopt.calibration.bundle.adjustment import OPTIONS


def run_ours(bundle: Bundle, store_coupling: bool = True) -> list[tuple[float, float]]:
    """The seconds and cost after each step."""
    began, path = time.process_time(), []
    adjust_bundle(
        bundle,
        store_coupling=store_coupling,
        callback=lambda state: path.append((time.process_time() - began, state.cost)),
    )
    return path


def run_scipy(bundle: Bundle) -> tuple[float, float]:
    """As SciPy's cookbook does it: differences on a sparsity pattern, x_scale="jac" and ftol=1e-4."""
    # Half a turn about x gives back the file's own cameras, whose rotation vectors are small.
    flip, split = np.array([1.0, -1.0, -1.0]), 9 * len(bundle.R)
    lenses = np.array([lens.parameters[[0, 3, 4]] for lens in bundle.intrinsics])
    cameras = np.hstack([Rotation.from_matrix(flip[:, None] * bundle.R).as_rotvec(), flip * bundle.t, lenses])

    def residual(x: np.ndarray) -> np.ndarray:
        cameras, points = x[:split].reshape(-1, 9), x[split:].reshape(-1, 3)[bundle.point_of]
        R, own = Rotation.from_rotvec(cameras[:, :3]).as_matrix()[bundle.camera_of], cameras[bundle.camera_of]
        seen = np.einsum("nij,nj->ni", R, points) + own[:, 3:6]
        rays = -seen[:, :2] / seen[:, 2:]
        squared = np.sum(rays**2, axis=1, keepdims=True)
        return (
            rays * own[:, 6:7] * (1 + squared * (own[:, 7:8] + squared * own[:, 8:])) - bundle.pixels * flip[:2]
        ).ravel()

    columns = np.hstack([9 * bundle.camera_of[:, None] + range(9), split + 3 * bundle.point_of[:, None] + range(3)])
    columns = np.repeat(columns, 2, axis=0).ravel()
    pattern = sparse.csr_array((np.ones(len(columns)), columns, np.arange(0, len(columns) + 1, 12)))
    start, began = np.concatenate([cameras.ravel(), bundle.points.ravel()]), time.process_time()
    found = optimize.least_squares(residual, start, jac_sparsity=pattern, x_scale="jac", ftol=1e-4)
    return time.process_time() - began, found.cost


def in_front(bundle: Bundle) -> Bundle:
    """Without the points that start behind a camera, whose errors COLMAP's cost function leaves out."""
    R, t = bundle.R[bundle.camera_of], bundle.t[bundle.camera_of]
    depths = np.sum(R[:, 2] * bundle.points[bundle.point_of], axis=1) + t[:, 2]
    keep = ~np.isin(bundle.point_of, bundle.point_of[depths <= 0])
    used, point_of = np.unique(bundle.point_of[keep], return_inverse=True)
    return replace(
        bundle,
        points=bundle.points[used],
        point_of=point_of,
        camera_of=bundle.camera_of[keep],
        pixels=bundle.pixels[keep],
    )


def run_ceres(bundle: Bundle) -> tuple[float, float]:
    import pycolmap

    options, config = pycolmap.BundleAdjustmentOptions(print_summary=False), pycolmap.BundleAdjustmentConfig()
    options.ceres.solver_options.num_threads = 1
    options.ceres.solver_options.function_tolerance = OPTIONS.cost_tolerance
    with tempfile.TemporaryDirectory() as folder:
        write_bundle(bundle, folder, "colmap-binary")
        model = pycolmap.Reconstruction(folder)
        for image in model.images:
            config.add_image(image)
        config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
        began = time.process_time()
        pycolmap.create_default_bundle_adjuster(options, config, model).solve()
        seconds = time.process_time() - began
        model.write(folder)
        return seconds, 0.5 * np.sum(read_bundle(folder).errors() ** 2)


def report(name: str, seconds: float, cost: float) -> None:
    print(f"| {name} | {cost:,.2f} | {seconds:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    bundle = read_bundle(parser.parse_args().data / "bal")
    adjust_bundle(bundle, options=replace(OPTIONS, iterations=1))
    print("| Solver | Cost | Seconds |")
    path = run_ours(bundle)
    report(f"lfopt, {len(path) - 1} iterations", *path[-1])
    report("lfopt, not storing the coupling", *run_ours(bundle, store_coupling=False)[-1])
    seconds, cost = run_scipy(bundle)
    report("SciPy", seconds, cost)
    passing = next(point for point in path if point[1] <= cost)
    report(f"lfopt passes SciPy at iteration {path.index(passing)}, {seconds / passing[0]:.0f}× sooner", *passing)
    if find_spec("pycolmap"):
        trimmed = in_front(bundle)
        report(f"lfopt, without {len(bundle.points) - len(trimmed.points)} points", *run_ours(trimmed)[-1])
        report("Ceres, without the same", *run_ceres(trimmed))
