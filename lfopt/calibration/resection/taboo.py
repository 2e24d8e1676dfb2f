"""Zhou and Wang's search for a camera matrix: a box round the optimum, and a taboo search inside it."""

from collections import deque
from typing import NamedTuple

import numpy as np

from lfopt.calibration.resection.problem import UNKNOWNS, ResectionProblem
from lfopt.errors import LfoptError

# The paper takes 13 iterations at a step of σ ≈ 1 in raw units, which never comes near an optimum. Here steps are in
# widths of the box, and σ falls over the run from the paper's first value to the paper's floor.
ITERATIONS = 200
FIRST_SIGMA, LAST_SIGMA = 1.0, 1e-4
NEIGHBOURS = 10  # candidates in each iteration; more search better, and take longer
EXCURSION = 20  # iterations, after which the walk is put back at the best point, as its shrinking steps cannot return
TABOO_LENGTH = 10  # the latest points visited, which are barred so that the walk does not cycle
TABOO_RADIUS = 0.1  # of σ; a candidate this near to a barred point counts as that point
SMALLEST_BOUND = 1e-6  # normalised pixels; keeps the linear programs feasible on exact matches


class Box(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray


def bounding_box(problem: ResectionProblem, start: np.ndarray) -> Box:
    """A box that holds every x which fits at least as well as `start`, by 22 linear programs.

    No single error of such an x exceeds δ, the length of all errors at the start. Times the depth, that reads
    ±error_row·p ≤ δ·depth_row·p (equation 12; equation 14 misprints two signs).
    """
    from scipy.optimize import linprog

    bound = max(np.sqrt(2 * problem.cost(start)), SMALLEST_BOUND)
    rows = np.concatenate([sign * problem.error_rows - bound * problem.depth_rows for sign in (1, -1)]).reshape(-1, 12)

    def extreme(direction: np.ndarray) -> float:
        found = linprog(direction, A_ub=rows[:, :UNKNOWNS], b_ub=-rows[:, UNKNOWNS], bounds=(None, None))
        if not found.success:
            raise LfoptError(f"The box round the camera could not be found ({found.message}) Leave out the search.")
        return found.fun

    lower, upper = (sign * np.array([extreme(sign * axis) for axis in np.eye(UNKNOWNS)]) for sign in (1, -1))
    return Box(np.minimum(lower, start), np.maximum(upper, start))


def taboo_search(problem: ResectionProblem, start: np.ndarray, box: Box, random: np.random.Generator) -> np.ndarray:
    """The visited x with the least sum of squares, so never one worse than `start`.

    As published, the walk moves to the neighbour whose largest error is least, even if that is worse than staying.
    """
    width = box.upper - box.lower
    x, best, best_cost = start, start, problem.cost(start)
    taboo = deque([start], maxlen=TABOO_LENGTH)
    for iteration, sigma in enumerate(np.geomspace(FIRST_SIGMA, LAST_SIGMA, ITERATIONS)):
        if iteration % EXCURSION == 0:
            x = best
        neighbours = _neighbours(problem, x, width, sigma, random)
        inside = ((box.lower <= neighbours) & (neighbours <= box.upper)).all(axis=1)
        fresh = (np.abs(neighbours[:, None] - np.array(taboo)) > TABOO_RADIUS * sigma * width).any(axis=2).all(axis=1)
        neighbours = neighbours[inside & fresh]
        squares = np.array([np.sum(problem.errors(neighbour) ** 2, axis=1) for neighbour in neighbours])
        if not len(neighbours) or not np.isfinite(squares).all(axis=1).any():
            continue
        x = neighbours[squares.max(axis=1).argmin()]
        taboo.append(x)
        costs = 0.5 * squares.sum(axis=1)
        if costs.min() < best_cost:
            best, best_cost = neighbours[costs.argmin()], costs.min()
    return best


def _neighbours(
    problem: ResectionProblem, x: np.ndarray, width: np.ndarray, sigma: float, random: np.random.Generator
) -> np.ndarray:
    """Points at Gaussian distances from x, each down a random mixture of the gradients of the matches' errors.

    The paper follows one match's gradient at a time, which spoils the others so fast that the start is rarely beaten.
    """
    each = np.einsum("nr,nrk->nk", problem.errors(x), problem.jacobian(x)) * width
    gradients = random.exponential(size=(NEIGHBOURS, len(each))) @ each
    directions = gradients / (np.linalg.norm(gradients, axis=1, keepdims=True) + np.finfo(float).tiny)
    return x - np.abs(random.normal(0, sigma, (NEIGHBOURS, 1))) * directions * width
