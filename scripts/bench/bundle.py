"""Bundle adjustment beside Ceres (through pycolmap) and SciPy, on BAL's Ladybug problem and on any COLMAP models.

    python scripts/bench bundle DATA [--models FOLDER ...] [--threads 1 2] [--scipy]

Ceres runs until a step gains less than the tolerance, and lfopt is timed until it is at that cost too. Times are the
shortest of a few, from a problem in memory, with kernels compiled. Ceres' leave out building its
problem. A model, such as `dataset` in a video's run, is adjusted already, so its points and cameras are shaken first.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import argparse
import math
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.spatial.transform import Rotation

from lfopt.calibration import Bundle, adjust_bundle, read_bundle, write_bundle
from lfopt.calibration.bundle.adjustment import OPTIONS
from lfopt.threads import THREADS_VARIABLE, thread_count

# Ceres' linear solvers for bundles, each with the option that matters to it.
CERES_SOLVERS = {
    "sparse Schur": {"linear_solver_type": "SPARSE_SCHUR"},
    "dense Schur": {"linear_solver_type": "DENSE_SCHUR", "dense_linear_algebra_library_type": "LAPACK"},
    "iterative Schur": {"linear_solver_type": "ITERATIVE_SCHUR", "preconditioner_type": "SCHUR_JACOBI"},
}
SAME_COST = 1e-6  # the share by which two costs may differ
SHAKE = 0.005  # of the points' median distance from their middle


class Reached(NamedTuple):
    seconds: float
    cost: float
    iterations: int


def clock() -> float:
    """On one thread the CPU time, which other programs disturb less. On more, the wall clock."""
    return time.process_time() if thread_count() == 1 else time.perf_counter()


def run_ours(bundle: Bundle, cost: float) -> Reached:
    """The first step that is at `cost`. If there is none, its seconds are infinite."""
    began, path = clock(), []
    adjust_bundle(bundle, callback=lambda at: path.append(Reached(clock() - began, at.cost, at.iteration)))
    return next((step for step in path if step.cost <= (1 + SAME_COST) * cost), path[-1]._replace(seconds=math.inf))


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
    start, began = np.concatenate([cameras.ravel(), bundle.points.ravel()]), clock()
    found = optimize.least_squares(residual, start, jac_sparsity=pattern, x_scale="jac", ftol=1e-4)
    return clock() - began, found.cost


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


def shaken(bundle: Bundle) -> Bundle:
    random, points = np.random.default_rng(0), bundle.points
    size = SHAKE * np.median(np.linalg.norm(points - np.median(points, axis=0), axis=1))
    points, t = (values + random.normal(0, size, values.shape) for values in (points, bundle.t))
    return replace(bundle, points=points, t=t)


def run_ceres(folder: str, solver: str, threads: int, tolerance: float, iterations: int = 100) -> Reached:
    import pycolmap

    pycolmap.logging.minloglevel = int(pycolmap.logging.Level.ERROR)
    options, config = pycolmap.BundleAdjustmentOptions(print_summary=False), pycolmap.BundleAdjustmentConfig()
    options.ceres.auto_select_solver_type, options.ceres.min_num_residuals_for_cpu_multi_threading = False, 0
    limits = {"num_threads": threads, "function_tolerance": tolerance, "max_num_iterations": iterations}
    options.ceres.solver_options.mergedict(CERES_SOLVERS[solver] | limits)
    model = pycolmap.Reconstruction(folder)
    for image in model.images:
        config.add_image(image)
    config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
    adjuster = pycolmap.create_default_bundle_adjuster(options, config, model)
    began = clock()
    summary = adjuster.solve().ceres_summary
    steps = summary.num_successful_steps + summary.num_unsuccessful_steps - 1  # it counts the start
    return Reached(clock() - began, summary.final_cost, steps)


def compare(bundle: Bundle, threads: int, tolerance: float, repeats: int) -> tuple[str, Reached, Reached]:
    """The linear solver with which Ceres does best against lfopt, and what Ceres and lfopt then reach."""
    os.environ[THREADS_VARIABLE] = str(threads)
    with tempfile.TemporaryDirectory() as folder:
        write_bundle(bundle, folder, "colmap-binary")
        tried = {solver: run_ceres(folder, solver, threads, tolerance) for solver in CERES_SOLVERS}
        solver = min(tried, key=lambda name: tried[name].seconds / run_ours(bundle, tried[name].cost).seconds)
        # Ceres discards the step that shows it to have converged, so the timed runs stop before that.
        _, cost, iterations = tried[solver]
        runs = [(run_ceres(folder, solver, threads, 0, iterations), run_ours(bundle, cost)) for _ in range(repeats)]
    theirs, ours = map(min, zip(*runs, strict=True))
    return solver, theirs, ours


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of the public data sets")
    parser.add_argument("--models", nargs="+", type=Path, default=[], help="COLMAP models to adjust too")
    parser.add_argument("--threads", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--tolerance", type=float, default=OPTIONS.cost_tolerance, help="as a share of the cost")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--scipy", action="store_true", help="also run SciPy's least_squares on Ladybug")
    arguments = parser.parse_args()
    ladybug = read_bundle(arguments.data / "bal")
    adjust_bundle(ladybug, options=replace(OPTIONS, iterations=1))
    problems = {"Ladybug": ladybug} | {path.name: shaken(read_bundle(path)) for path in arguments.models}
    print("| Problem | Cameras, points, observations | Threads | Cost | Ceres | lfopt | Ceres over lfopt |")
    print("|---" * 7 + "|")
    for name, bundle in zip(problems, map(in_front, problems.values()), strict=True):
        sizes = f"{len(bundle.R):,}; {len(bundle.points):,}; {len(bundle.pixels):,}"
        for threads in arguments.threads:
            solver, theirs, ours = compare(bundle, threads, arguments.tolerance, arguments.repeats)
            ceres, lfopt = (f"{run.seconds:.2f} s, {run.iterations} steps" for run in (theirs, ours))
            cells = [name, sizes, str(threads), f"{theirs.cost:,.1f}", f"{ceres}, {solver}", lfopt]
            print(f"| {' | '.join(cells)} | {theirs.seconds / ours.seconds:.2f} |", flush=True)
    if arguments.scipy:
        os.environ[THREADS_VARIABLE] = "1"
        seconds, cost = run_scipy(ladybug)
        print(f"\nSciPy takes {seconds:.2f} s to a cost of {cost:,.1f}, lfopt {run_ours(ladybug, cost).seconds:.2f} s.")
