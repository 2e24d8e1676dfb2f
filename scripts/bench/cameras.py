"""The figures of docs/cameras.md. python scripts/bench cameras [DATA]

With the data folder it also fits llff-fern twice, with the given cameras and with refined ones.
"""

import argparse
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.stats import spearmanr

from lfopt.formats import read_field
from lfopt.lumigraph import Renderer, open_backend
from lfopt.meshing.plane import flat_mesh
from lfopt.proxy import FitSettings, fit_proxy
from lfopt.proxy.level import build_level
from lfopt.proxy.options import GENERAL_LEVELS
from lfopt.proxy.poses.refinement import PoseOptions, refine_poses
from lfopt.proxy.smoothness import Smoothness
from lfopt.proxy.uncertainty import depth_sigma, exact_variances, sampled_variances
from lfopt.proxy.visibility import vertex_visibility
from lfopt.scene import Camera, LightField, Mesh
from lfopt.solver import minimize
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.survey import survey
from lfopt.synthetic import synthetic_field
from scripts.bench.problems.poses import disturbed, pose_error, true_mesh, true_points

BACKEND = open_backend("cpu")
MEDIAN_OF_HALF_NORMAL = 0.6745


def with_cameras(field: LightField, cameras: Sequence[Camera]) -> LightField:
    views = [replace(view, camera=camera) for view, camera in zip(field.views, cameras, strict=True)]
    return replace(field, views=views)


def refined(field: LightField, mesh: Mesh | None = None) -> list[Camera]:
    mesh = mesh or fit_proxy(field, FitSettings(iterations=0), BACKEND).initial
    return refine_poses(
        [PosedImage.of(view) for view in field.views], mesh, FitSettings(), PoseOptions(), lambda *progress: None
    )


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
        field, rng = synthetic_field(scene, "forward", size, views), np.random.default_rng(0)
        images = [(view.rgba() + rng.normal(0, [2, 2, 2, 0], (size, size, 4))).round() for view in field.views]
        cameras, truth = [view.camera for view in field.views], true_mesh(field, 3)
        posed = list(map(PosedImage, cameras, (image.clip(0, 255).astype(np.uint8) for image in images)))
        options = replace(GENERAL_LEVELS, sources=views - 1, iterations=8)
        level = build_level(BACKEND, posed, range(views), truth, options, FitSettings(), along_rays=True)
        x = minimize(level.objective, level.objective.start(), level.options, linear_solver=level.linear_solver).x
        mesh, hessian = level.objective.mesh_at(x), level.objective.linearize(x).hessian
        sigma = depth_sigma(level.objective, x, vertex_visibility(mesh, cameras), 3 * views * (views - 1) * size**2)
        errors = np.linalg.norm(mesh.vertices - truth.vertices, axis=1)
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
        smoothness = Smoothness(flat_mesh(camera, 1, side), np.tile(camera.forward, (count, 1, 1)), 1, 1)
        precision = sparse.csr_array(smoothness.linearize(np.zeros(count)).hessian + sparse.eye_array(count))
        began = time.process_time()
        sampled_variances(precision)
        print(f"sampling, {count} vertices: {time.process_time() - began:.2f} s of CPU", flush=True)


def fern(data: Path) -> None:
    field, held_out = survey(read_field(data / "llff-fern")).split(8)

    def score(name: str, field: LightField) -> Mesh:
        fit = fit_proxy(field, FitSettings(), BACKEND)
        renderer = Renderer(field.views, fit.mesh, fit.blend)
        errors = [np.mean(np.square(renderer.render(view.camera) - view.rgba()[..., :3])) for view in held_out]
        psnr = 10 * np.log10(255**2 / np.array(errors))
        print(f"fern, {name} cameras: held-out PSNR {psnr.mean():.2f} dB {psnr.round(2)}", flush=True)
        return fit.initial

    start = score("given", field)
    began = time.process_time()
    cameras = refined(field, start)
    print(f"fern, adjustment: {time.process_time() - began:.1f} s of CPU")
    score("refined", with_cameras(field, cameras))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    data = parser.parse_args().data
    synthetic_poses()
    synthetic_sigma()
    sampling_time()
    if data:
        fern(data)
