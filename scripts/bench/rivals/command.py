"""Runs lfopt and what a user would pick instead on the same problems, and prints ratios."""

import argparse
from collections.abc import Mapping
from pathlib import Path

from lfopt import LfoptError
from scripts.bench.problems.paper import SCENES, PaperProblem
from scripts.bench.rivals import adam, disparity, least_squares, whole_renders
from scripts.bench.rivals.race import Optimiser, Race, best_set_up, run

OPTIMISERS: dict[str, Mapping[str, Optimiser]] = {
    "scipy": least_squares.OWN_DIFFERENCES,
    "scipy-jacobian": least_squares.OUR_JACOBIAN,
    "adam": adam.PLAIN,
    "large-steps": adam.LARGE_STEPS,
}
RIVALS = [*OPTIMISERS, "whole-renders", "sgbm", "plenpy"]
GRIDS = ["cotton", "pens", "antinous"]
TRIAL_DOWNSCALE = 4
WHOLE_RENDER_SECONDS = 5.0
CLOSE_ENOUGH = 1.001  # neither side is charged for the time it spends on its last thousandth


def levenberg_marquardt(problem: PaperProblem, race: Race) -> None:
    problem.solve(problem.options.iterations, lambda state: race.note(state.best_cost))


def verdict(ours: Race, theirs: Race) -> str:
    """Compares the times to the rival's final cost, or else to ours."""
    behind = ours.best > theirs.best * CLOSE_ENOUGH
    goal = max(ours.best, theirs.best) * CLOSE_ENOUGH
    our_seconds, their_seconds = ours.seconds_to(goal), theirs.seconds_to(goal)
    assert our_seconds is not None and their_seconds is not None
    times = f"{our_seconds:.2f} s against {their_seconds:.2f} s, ratio {their_seconds / our_seconds:.1f}"
    return f"does not reach the rival's cost; to its own, {times}" if behind else times


def race_optimisers(flags: argparse.Namespace, scene: str, names: list[str]) -> None:
    problem = PaperProblem(flags.data, scene, downscale=flags.downscale)
    small = PaperProblem(flags.data, scene, downscale=max(flags.downscale, TRIAL_DOWNSCALE))
    start = problem.objective.cost(problem.x0)
    print(f"\n{scene}, paper preset. Costs are shares of the start's.")
    races = {}
    for name in names:
        set_up = best_set_up(OPTIMISERS[name], small, flags.trial_seconds)
        race = races[name] = run(OPTIMISERS[name][set_up], problem, flags.seconds)
        print(f"  {name} ({set_up}) ends at {race.best / start:.4f} after {race.seconds:.0f} s", flush=True)
    for jacobian in ("central", "ray"):
        problem = PaperProblem(flags.data, scene, downscale=flags.downscale, jacobian=jacobian)
        problem.solve(1)  # warms up
        ours = run(levenberg_marquardt, problem, flags.seconds, goal=min(race.best for race in races.values()))
        print(f"  lfopt with the {jacobian} Jacobian is at {ours.best / start:.4f} after {ours.seconds:.1f} s")
        for name, race in races.items():
            print(f"    against {name}: {verdict(ours, race)}", flush=True)


def time_iterations(flags: argparse.Namespace) -> None:
    print("\ncotton, one iteration")
    for grid in (8, 32):
        problem = PaperProblem(flags.data, "cotton", downscale=flags.downscale, grid=grid)
        ours = whole_renders.iteration_seconds(problem)
        theirs, columns = whole_renders.whole_render_seconds(problem, min(flags.seconds, WHOLE_RENDER_SECONDS))
        print(
            f"  {grid}×{grid}: lfopt {ours:.3f} s, whole renders {theirs:.1f} s "
            f"({columns} of {3 * grid**2} columns timed), ratio {theirs / ours:.0f}",
            flush=True,
        )


def score_disparities(flags: argparse.Namespace) -> None:
    print(f"\n{'disparity':22}{'MSE×100':>9}{'bad, %':>8}{'seconds':>9}{'our bad pixels over its':>25}")
    for name in flags.grids:
        grid = disparity.Grid(flags.data / f"hci-{name}")
        scores = {"lfopt": disparity.by_lfopt(grid)}
        if "sgbm" in flags.rivals:
            scores["StereoSGBM"] = disparity.by_sgbm(grid)
        if "plenpy" in flags.rivals:
            scores["plenpy"] = disparity.by_plenpy(grid, flags.plenpy)
        for method, score in scores.items():
            print(
                f"{f'{name}, {method}':22}{score.mse100:9.2f}{score.bad_percent:8.2f}{score.seconds:9.2f}"
                f"{scores['lfopt'].bad_percent / score.bad_percent:25.2f}",
                flush=True,
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds llff-fern and the hci-* data sets")
    parser.add_argument("--rivals", nargs="+", choices=RIVALS, help="by default all; plenpy only if --plenpy is given")
    parser.add_argument("--scenes", nargs="+", choices=SCENES, default=list(SCENES), help="for the optimisers")
    parser.add_argument("--grids", nargs="+", choices=GRIDS, default=GRIDS, help="for sgbm and plenpy")
    parser.add_argument("--seconds", type=float, default=300, help="an optimiser's budget on one scene (default 300)")
    parser.add_argument("--trial-seconds", type=float, default=2, help="for each set-up tried, on small images")
    parser.add_argument("--downscale", type=int, default=1, help="shrinks the optimisers' problems, for a quick check")
    parser.add_argument("--plenpy", type=Path, metavar="PYTHON", help="the Python of an environment that has plenpy")
    flags = parser.parse_args()
    flags.rivals = flags.rivals or [name for name in RIVALS if name != "plenpy" or flags.plenpy]
    if "plenpy" in flags.rivals and not (flags.plenpy and flags.plenpy.is_file()):
        parser.error("Install plenpy in an environment of its own, and name that one's Python with --plenpy.")

    try:
        if names := [name for name in OPTIMISERS if name in flags.rivals]:
            for scene in flags.scenes:
                race_optimisers(flags, scene, names)
        if "whole-renders" in flags.rivals:
            time_iterations(flags)
        if {"sgbm", "plenpy"} & set(flags.rivals):
            score_disparities(flags)
    except LfoptError as error:
        parser.error(str(error))
