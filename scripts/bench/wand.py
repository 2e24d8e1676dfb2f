"""The wand experiment of de França et al.: error and iterations against noise, beside the Cramér-Rao bound.

python scripts/bench wand [--trials N] [--plot FILE]
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from lfopt.calibration import calibrate_wand
from lfopt.errors import InputError
from scripts.bench.problems import calibration as scenes

NOISES = (0.1, 0.25, 0.5, 1.0, 1.5, 2.0)
BOUND_MOTIONS = 25
PERCENT = 100 / scenes.WAND_K[0, 0]


class Level(NamedTuple):
    """Errors are in per cent of α: the RMS over trials and over α, β, u₀ and v₀."""

    noise: float
    linear: float
    refined: float
    bound: float
    worst_ratio: float  # of one parameter's RMS error to its bound
    error_of_median: float  # the paper's statistic
    iterations: float
    without_linear: int
    refused: int


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def measure(noise: float, trials: int, unit_bound: np.ndarray, random: np.random.Generator) -> Level:
    found = []
    for _ in range(trials):
        pixels = scenes.wand_pixels(scenes.directions_of(scenes.random_angles(random)))
        try:
            found.append(calibrate_wand(random.normal(pixels, noise), scenes.POSITIONS))
        except InputError:
            continue
    linear = np.array([scenes.intrinsics_of(c.linear_K - scenes.WAND_K) for c in found if c.linear_K is not None])
    refined = np.array([scenes.intrinsics_of(c.K - scenes.WAND_K) for c in found])
    return Level(
        noise=noise,
        linear=PERCENT * rms(linear),
        refined=PERCENT * rms(refined),
        bound=PERCENT * rms(noise * unit_bound),
        worst_ratio=float(np.max(np.sqrt(np.mean(refined**2, axis=0)) / (noise * unit_bound))),
        error_of_median=PERCENT * rms(np.median(refined, axis=0)),
        iterations=float(np.median([c.iterations for c in found])),
        without_linear=len(found) - len(linear),
        refused=trials - len(found),
    )


def plot(levels: list[Level], path: Path) -> None:
    series = Level(*zip(*levels, strict=True))._asdict()
    figure = Figure((9, 3.4), layout="constrained")
    errors, iterations = figure.subplots(1, 2)
    for name, style, label in [
        ("linear", "s-", "linear"),
        ("refined", "o-", "refined"),
        ("bound", "k--", "Cramér-Rao bound"),
        ("error_of_median", "^:", "refined, median of all trials"),
    ]:
        errors.plot(NOISES, series[name], style, label=label)
    errors.set(xlabel="noise σ, px", ylabel="RMS error, % of the focal length", yscale="log")
    errors.legend(frameon=False, fontsize="small")
    iterations.plot(NOISES, series["iterations"], "o-", color="C1")
    iterations.set(xlabel="noise σ, px", ylabel="median iterations", ylim=(0, None))
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=250)
    parser.add_argument("--plot", type=Path, default=Path("wand.png"))
    arguments = parser.parse_args()
    random = np.random.default_rng(0)
    bounds = [scenes.wand_bound(scenes.random_angles(random)) for _ in range(BOUND_MOTIONS)]
    unit_bound, levels = np.sqrt(np.mean(np.square(bounds), axis=0)), []
    print("|", " | ".join(Level._fields), "|")
    for noise in NOISES:
        levels.append(measure(noise, arguments.trials, unit_bound, random))
        print("|", " | ".join(f"{value:.3g}" for value in levels[-1]), "|", flush=True)
    plot(levels, arguments.plot)
