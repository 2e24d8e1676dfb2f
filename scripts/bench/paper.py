"""The paper's comparison of MLM with NMLM1 and NMLM2, on its three set-ups and on two public data sets."""

import argparse
from pathlib import Path
from typing import Any

import lfopt
from scripts.bench.problems.paper import SCENES

SYNTHETIC = Path(__file__).parents[2] / "scenes"
METHODS = [("mlm", 0), ("nmlm1", 4), ("nmlm1", 8), ("nmlm2", 4), ("nmlm2", 8)]


def problems(data: Path) -> dict[str, tuple[Path, dict[str, Any]]]:
    synthetic = {name: (SYNTHETIC / f"paper-{name}.toml", {}) for name in ("relief", "spheres", "still-life")}
    return synthetic | {
        name: (data / folder, {"preset": "paper", "target": target, "sources": sources, "downscale": downscale})
        for name, (folder, target, sources, downscale) in SCENES.items()
    }


def cell(path: Path, **settings: Any) -> str:
    """The final cost as a share of the start's, the iterations, and the seconds that they took."""
    fit = lfopt.optimize(path, backend="cpu", **settings).fit
    last = fit.history[-1]
    return f"{fit.cost_after / fit.cost_before:.3f} ({last.iteration}, {last.seconds:.1f} s)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds hci-cotton and llff-fern")
    flags = parser.parse_args()
    columns = ["Scene", *(method.upper() + (f", M = {memory}" if memory else "") for method, memory in METHODS)]
    print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|")
    for name, (path, settings) in problems(flags.data).items():
        cell(path, iterations=1, **settings)  # warms up
        cells = [cell(path, method=method, memory=memory, **settings) for method, memory in METHODS]
        print("| " + " | ".join([name, *cells]) + " |", flush=True)
