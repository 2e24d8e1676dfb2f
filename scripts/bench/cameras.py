"""How well wrong poses are refined, and how well depth_sigma ranks errors. python scripts/bench cameras [DATA]

With the data folder it also fits three real captures twice, with the given cameras and with refined ones.
"""

import argparse
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.stats import spearmanr

import lfopt
from lfopt.api.optimize import fit_proxy
from lfopt.lumigraph import open_backend
from lfopt.meshing.plane import flat_mesh
from lfopt.proxy import FitSettings
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.problem import MeshProblem
from lfopt.proxy.terms.coplanarity import Coplanarity
from lfopt.proxy.uncertainty import depth_sigma, exact_variances, hessian_in_depth, sampled_variances
from lfopt.proxy.unknowns import Unknowns
from lfopt.scene import Camera, LightField
from lfopt.synthetic import synthetic_field
from scripts.bench.problems.poses import disturbed, pose_error, true_mesh, true_points
from scripts.bench.problems.rounds import depth_errors, first_round, solved, with_noise

BACKEND = open_backend("cpu")
MEDIAN_OF_HALF_NORMAL = 0.6745
# The general captures are scored on their starts, which saves most of the time.
CAPTURES: dict[str, dict[str, Any]] = {
    "hololens-room": {"holdout": 8, "iterations": 0},
    "llff-fern": {"holdout": 8, "iterations": 0},
    "hci-cotton": {},
}


def with_cameras(field: LightField, cameras: Sequence[Camera]) -> LightField:
    views = [replace(view, camera=camera) for view, camera in zip(field.views, cameras, strict=True)]
    return replace(field, views=views)


def refined(field: LightField) -> list[Camera]:
    return list(fit_proxy(Inputs.of(field, FitSettings(iterations=0, refine_cameras=True), BACKEND)).cameras.values())


def synthetic_poses() -> None:
    for scene, rig, views in (("still-life", "forward", 9), ("relief", "grid", 9), ("still-life", "orbit", 20)):
        field = synthetic_field(scene, rig, 160, views)
        truth, points = [view.camera for view in field.views], true_points(field)
        wrong = disturbed(truth, points, 2.0, seed=0)
        trials = wrong, refined(with_cameras(field, wrong)), refined(field)
        before, after, unmoved = (pose_error(cameras, truth, points) for cameras in trials)
        print(f"{scene}, {rig}: {before:.2f} px -> {after:.3f} px; from true poses {unmoved:.3f} px", flush=True)


def synthetic_sigma(size: int = 128, views: int = 5) -> None:
    for scene in ("patch", "still-life", "relief"):
        field, rng = with_noise(synthetic_field(scene, "forward", size, views), 2), np.random.default_rng(0)
        round = first_round(field, true_mesh(field, 3))
        mesh = solved(round)
        sigma, errors = depth_sigma(round, mesh), depth_errors(field, mesh)
        hessian = hessian_in_depth(round, mesh, np.ones(len(sigma)))
        low, high = np.sqrt(np.quantile(sampled_variances(hessian) / exact_variances(hessian), [0.05, 0.95]))
        print(
            f"{scene}: sampled/exact {low:.2f} to {high:.2f}; Spearman {spearmanr(sigma, errors).statistic:.2f} "
            f"(ideal {spearmanr(sigma, np.abs(rng.normal(0, sigma))).statistic:.2f}); "
            f"error/sigma {np.median(errors / sigma) / MEDIAN_OF_HALF_NORMAL:.1f}"
        )


def sampling_time() -> None:
    camera = Camera(np.eye(3), np.eye(3), np.zeros(3), 1, 1)
    for side in (142, 388):
        count = side**2
        rays = Unknowns(flat_mesh(camera, 1, side), np.tile(camera.forward, (count, 1, 1)))
        hessian = MeshProblem(rays, [Coplanarity(rays, 1, 1)]).linearize(rays.x0).hessian
        precision = sparse.csr_array(hessian + sparse.eye_array(count))
        began = time.process_time()
        sampled_variances(precision)
        print(f"sampling, {count} vertices: {time.process_time() - began:.2f} s of CPU", flush=True)


def capture(data: Path, name: str, refine: bool) -> None:
    began = time.process_time()
    result = lfopt.optimize(data / name, refine_cameras=refine, backend="cpu", **CAPTURES[name])
    seconds, metrics = time.process_time() - began, result.metrics
    given = {view.name: view.camera.matrix for view in lfopt.load(data / name).views}
    moved = sum(not np.array_equal(camera.matrix, given[view]) for view, camera in result.fit.cameras.items())
    scores = {
        f"{part} {key.removesuffix('_after')}": round(value, 2)
        for part in ("fitted", "held_out", "true_depth", "ground_truth")
        for key, value in (metrics[part] or {}).items()
        if key.endswith("_after")
    }
    print(f"{name}, refine_cameras={refine}: {moved} cameras moved, {seconds:.0f} s of CPU, {scores}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    data = parser.parse_args().data
    synthetic_poses()
    synthetic_sigma()
    sampling_time()
    if data:
        for name in CAPTURES:
            for refine in (False, True):
                capture(data, name, refine)
