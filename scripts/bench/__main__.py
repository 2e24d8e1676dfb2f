"""The benchmarks' one entry point: python scripts/bench NAME [ARGUMENTS]"""

import argparse
import importlib
import os
import sys
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]

# By name: the module whose `main` runs it, and what it measures.
BENCHMARKS = {
    "scoreboard": ("scoreboard.command", "the default preset on the public data sets"),
    "proxies": ("proxies.command", "what LM adds to small proxies and to given meshes, by each rule"),
    "speed": ("speed.command", "whole runs at each effort and beside a release, and what a GPU takes over"),
    "ingredients": ("ingredients", "what each part of the default preset adds"),
    "scaling": ("scaling", "time and memory up to 1,000 views, and up to 12 megapixels"),
    "interpolation": ("interpolation", "the HCI scenes from their four corners: 2 × 2 to 7 × 7 views"),
    "paper": ("paper", "MLM against NMLM1 and NMLM2"),
    "rules": ("rules", "MLM against the default rule in the default preset"),
    "rivals": ("rivals.command", "SciPy, Adam, StereoSGBM and plenpy on the same problems"),
    "kernels": ("kernels", "the CPU kernels against torch, and on two threads"),
    "backends": ("backends", "the syncs, draws and copies of an LM step in torch"),
    "startup": ("startup", "`lfopt --help`, and the first run after installing against the second"),
    "formats": ("formats", "opening, reading and surveying data sets"),
    "sensor": ("sensor", "what a simulated lidar adds, and what a wrong one costs"),
    "video": ("video", "each stage from a video to poses, and its score against given poses"),
    "report": ("report", "the report's time and size, and its viewer's accuracy"),
    "renderer": ("renderer", "the soft blend against the plain one, at held-out views"),
    "flicker": ("flicker", "how much the default movie flickers"),
    "models": ("models", "the textured model alone against the lumigraph"),
    "objects": ("objects", "an isolated object beside a default run: time, validity and shape"),
    "solids": ("solids", "what closing an object to a solid costs"),
    "web": ("web", "assets in Chromium against lfopt's own renderer, and what the validator finds"),
    "batch": ("batch", "time and memory of many small scenes"),
    "cameras": ("cameras", "refined poses and depth uncertainty"),
    "solver": ("solver", "the linear solvers, and NIST's regressions"),
    "wand": ("wand", "wand calibration against noise"),
    "resection": ("resection", "what the taboo search adds to resection"),
    "bundle": ("bundle", "bundle adjustment beside SciPy and Ceres"),
}


def use_checkout() -> None:
    """Makes this process and its children measure the lfopt beside this file, whichever one is installed."""
    sys.path[0] = str(CHECKOUT)
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(CHECKOUT), os.environ.get("PYTHONPATH")]))


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python scripts/bench",
        description="\n".join(f"  {name:13}{summary}" for name, (_, summary) in BENCHMARKS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("name", choices=BENCHMARKS, metavar="NAME", help="one of the above; NAME --help says more")
    name = parser.parse_args(sys.argv[1:2] or ["--help"]).name
    use_checkout()
    sys.argv[:2] = [f"bench {name}"]
    importlib.import_module(f"scripts.bench.{BENCHMARKS[name][0]}").main()


if __name__ == "__main__":
    main()
