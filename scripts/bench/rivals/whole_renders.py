"""The paper's procedure on our renderer: 6V whole renders for each Jacobian."""

import time

import numpy as np

from lfopt.proxy.recipes.paper import DELTA
from scripts.bench.problems.paper import PaperProblem
from scripts.bench.rivals.least_squares import residuals

OUR_ITERATIONS = 5


def whole_render_seconds(problem: PaperProblem, budget: float) -> tuple[float, int]:
    """The time of one Jacobian, and how many columns were timed: those that the budget cuts off take as long.

    JᵀJ, the solve and the trial steps are left out, in the rival's favour.
    """
    moves, done = DELTA * np.eye(len(problem.x0)), 0
    residuals(problem, moves[0])
    began = time.perf_counter()
    for move in moves:
        np.subtract(residuals(problem, move), residuals(problem, -move))
        done += 1
        if time.perf_counter() - began > budget:
            break
    return (time.perf_counter() - began) * len(moves) / done, done


def iteration_seconds(problem: PaperProblem) -> float:
    """The median time of our whole iterations, rejected trial steps included."""
    return float(np.median(np.diff([record.seconds for record in problem.solve(OUR_ITERATIONS).history])))
