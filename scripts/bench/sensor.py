"""What a simulated lidar adds on synthetic scenes with plain walls: the error of depth at held-out views."""

import argparse
from dataclasses import replace

import numpy as np

import lfopt
from lfopt.lumigraph import rasterize
from scripts.bench.problems.lidar import with_lidar

SCENES = {"room": ("inside", 24), "plain-wall": ("forward", 8)}  # the rig, and how many views
HOLDOUT = 4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=160, help="the pictures' width")
    size = parser.parse_args().size
    print("| Scene | Depth from | Mean error, cm | Within 5 cm | Held-out PSNR, dB |\n|---|---|---|---|---|")
    for scene, (rig, views) in SCENES.items():
        field = replace(lfopt.synthetic_field(scene, rig, size, views), depth_range=None)
        for name, given in (("stereo", field), ("stereo and lidar", with_lidar(field))):
            result = lfopt.optimize(given, holdout=HOLDOUT, effort="quick")
            errors = []
            for view in field.views[::HOLDOUT]:
                with np.errstate(divide="ignore"):
                    depth = 1 / rasterize(result.mesh, view.camera).inverse_depth
                errors.append(np.abs(depth - field.true_depth[view.name]()))
            error, psnr = np.array(errors), result.metrics["held_out"]["psnr_after"]
            mean = 100 * error[np.isfinite(error)].mean()
            print(f"| `{scene}` | {name} | {mean:.1f} | {np.mean(error < 0.05):.1%} | {psnr:.1f} |", flush=True)
