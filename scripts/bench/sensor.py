"""What a simulated lidar adds on synthetic scenes, and what a wrong one costs: the error of depth at held-out views."""

import argparse
from dataclasses import replace

import numpy as np

import lfopt
from lfopt.api.job import requested_job
from lfopt.api.optimize import run_job
from lfopt.lumigraph import rasterize
from lfopt.proxy.options import RoundOptions, StageOptions
from scripts.bench.problems.lidar import with_lidar

HOLDOUT = 4
# The rig, how many views, and the trials: the lidar's depths over the true ones, and whether LM has its term.
SCENES = {
    "room": ("inside", 24, [(None, False), (1.0, False), (1.0, True), (1.1, True)]),
    "still-life": ("forward", 8, [(None, False), (1.015, False), (1.015, True)]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=160, help="the pictures' width")
    size = parser.parse_args().size
    print("| Scene | Lidar | Mean error, cm | Median, cm | Within 1 cm | Held-out PSNR, dB |" + "\n" + "|---" * 6 + "|")
    for scene, (rig, views, trials) in SCENES.items():
        field = replace(lfopt.synthetic_field(scene, rig, size, views), depth_range=None)
        for scale, has_term in trials:
            job = requested_job(with_lidar(field, scale) if scale else field, None, {"holdout": HOLDOUT})()
            options = StageOptions() if has_term else StageOptions(rounds=RoundOptions(sensor=0))
            result = run_job(replace(job, options=options))
            errors = []
            for view in field.views[::HOLDOUT]:
                with np.errstate(divide="ignore"):
                    depth = 1 / rasterize(result.mesh, view.camera).inverse_depth
                errors.append(100 * np.abs(depth - field.true_depth[view.name]()))
            error, psnr = np.array(errors), result.metrics["held_out"]["psnr_after"]
            name = f"× {scale:g}, in stereo{' and LM' * has_term}" if scale else "None"
            figures = f"{error[np.isfinite(error)].mean():.2f} | {np.median(error):.2f} | {np.mean(error < 1):.1%}"
            print(f"| `{scene}` | {name} | {figures} | {psnr:.1f} |", flush=True)
