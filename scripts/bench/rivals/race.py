"""Runs an optimiser against the clock, and picks a rival's best set-up in short trials."""

import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from scripts.bench.problems.paper import PaperProblem


class FinishedError(Exception):
    """Stops an optimiser from within its cost function."""


class Race:
    """The lowest cost so far against time. It ends after `budget` seconds, or on reaching `goal`."""

    def __init__(self, budget: float, goal: float = 0.0) -> None:
        self.budget, self.goal, self.best = budget, goal, math.inf
        self._improvements: list[tuple[float, float]] = []
        self.start()

    def start(self) -> None:
        """Starts the clock again, so that setting up is not counted."""
        self._began = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def note(self, cost: float) -> None:
        if cost < self.best:
            self.best = cost
            self._improvements.append((self.seconds, cost))
        if self.seconds > self.budget or cost <= self.goal:
            raise FinishedError

    def seconds_to(self, goal: float) -> float | None:
        return next((seconds for seconds, cost in self._improvements if cost <= goal), None)


Optimiser = Callable[[PaperProblem, Race], object]


def run(optimiser: Optimiser, problem: PaperProblem, budget: float, goal: float = 0.0) -> Race:
    race = Race(budget, goal)
    with suppress(FinishedError):
        optimiser(problem, race)
    return race


def best_set_up(set_ups: Mapping[str, Optimiser], small: PaperProblem, budget: float) -> str:
    """The set-up that gets furthest on a `small` version of the problem."""
    run(next(iter(set_ups.values())), small, 0)  # warms up
    return min(set_ups, key=lambda name: run(set_ups[name], small, budget).best)
