"""Which rounds follow one another, and when a fit ends."""

from dataclasses import dataclass, replace

from lfopt.proxy.state import FitState
from lfopt.scene import Mesh
from lfopt.solver import Solution

COARSE_GAIN = 0.04  # of the cost, which a round on smaller images must remove for another to follow at that size
EARLY_ROUNDS = 3  # after so many, a round counts as late
USUAL_ROUNDS = 5  # at one size of the images, for the estimate of the time left


def usual_rounds(least_gain: float, late_rise: float, most_rounds: int) -> int:
    """How many a fit is likely to have at full size. Their gains fall about as the square of their number."""
    return min(round(0.55 / max(least_gain, 1e-6) ** 0.5), USUAL_ROUNDS if late_rise else most_rounds)


@dataclass(frozen=True)
class Schedule:
    """By default one round, which ends when the solver does.

    A round's gain is the share of the error that it removed. It is judged on the pixels of the next round, since a
    round also fits the noise of its own. One whose gain is negative is undone, together with its remeshing.

    Attributes:
        steps: The most steps in a round.
        iterations: The most steps at each size of the images, if there is such a limit.
        scales: Those sizes, ending with 1.
        fewest_rounds, most_rounds: At full size; the most also at each other size.
        least_gain, late_rise: See `RoundOptions`.
        may_go_back: Whether the last round, or all of them, are undone too if they raised the error.
    """

    steps: int
    iterations: int | None = None
    scales: tuple[float, ...] = (1.0,)
    fewest_rounds: int = 1
    most_rounds: int = 1
    least_gain: float = 0.0
    late_rise: float = 0.0
    may_go_back: bool = False

    def scale(self, state: FitState) -> float:
        return self.scales[-1 if self.iterations == 0 else state.scale]

    def steps_of(self, state: FitState) -> int:
        return self.steps if self.iterations is None else min(self.steps, self.iterations - state.steps_at_scale)

    def rounds_to_come(self, state: FitState, gain: float | None) -> int:
        """How many are likely to follow this one, if the one before had this `gain`."""
        if finer := self._finer_scales(state):
            return USUAL_ROUNDS * finer
        usual = usual_rounds(self.least_gain, self.late_rise, self.most_rounds)
        return 0 if self._why_last(state, gain) else max(usual - 1 - state.rounds_at_scale, 1)

    def why_to_stop(self, state: FitState, gain: float | None, solution: Solution) -> str | None:
        """After the state's round has found `solution`."""
        if self.most_rounds == 1 and not self._finer_scales(state):
            return solution.stop
        if self._is_spent(state, solution) and (self.iterations == 0 or not self._finer_scales(state)):
            return f"The limit of {self.iterations} iterations was reached."
        if self._finer_scales(state):
            return None
        if not solution.iterations and state.rounds_at_scale >= max(self.fewest_rounds - 1, 1):
            return "More steps no longer pay: a round found none that lowers the error."
        return self._why_last(state, gain)

    def next_state(self, state: FitState, solution: Solution, mesh: Mesh) -> FitState:
        """For the next round, which is given `mesh`."""
        rounds, steps = state.rounds_at_scale + 1, state.steps_at_scale + solution.iterations
        following = replace(state, mesh=mesh, round=state.round + 1, previous=state.mesh)
        settled = solution.cost > (1 - COARSE_GAIN) * solution.initial_cost or rounds >= self.most_rounds
        if self._finer_scales(state) and (settled or self._is_spent(state, solution)):
            return replace(following, scale=state.scale + 1, rounds_at_scale=0, steps_at_scale=0)
        return replace(following, rounds_at_scale=rounds, steps_at_scale=steps)

    def _finer_scales(self, state: FitState) -> int:
        return len(self.scales) - 1 - state.scale

    def _is_spent(self, state: FitState, solution: Solution) -> bool:
        return self.iterations is not None and state.steps_at_scale + solution.iterations >= self.iterations

    def _why_last(self, state: FitState, gain: float | None) -> str | None:
        """Why the state's round, which is at full size, is the last."""
        if state.rounds_at_scale + 1 >= self.most_rounds:
            return f"The limit of {self.most_rounds} rounds was reached."
        least = self.least_gain * (1 + self.late_rise * max(state.rounds_at_scale - EARLY_ROUNDS, 0))
        if gain is None or gain > least or state.rounds_at_scale < max(self.fewest_rounds - 1, 1):
            return None
        return f"More steps no longer pay: a round lowered the error by less than {100 * least:.2g} %."
