"""How a long stage says where it stands, and how long a run has left."""

import logging
from collections.abc import Callable, Mapping

Announce = Callable[[str, int, int], None]
"""Reports a stage's name, and how many of how many steps are done."""

SWEEPING, MEASURING, MESHING, OPTIMISING = "Sweeping planes", "Measuring depth", "Building the surface", "Optimising"
FINDING, OUTLINING, CLOSING = "Finding the object", "Outlining the object", "Closing the surface"
REFINING, ESTIMATING, SAVING = "Refining the cameras", "Estimating the uncertainty", "Scoring and saving"
USUAL_PACE_WEIGHT = 0.03  # the share of a run after which its own pace counts as much as the usual one


class TimeLeft:
    """Foresees the end of a run from the `work` of each of its stages, in their order, and from its pace so far.

    Until that is known, a unit of work is taken to last `usual_pace` seconds.
    """

    def __init__(self, work: Mapping[str, float], usual_pace: float) -> None:
        self._work, self._done = work, USUAL_PACE_WEIGHT * sum(work.values())
        self._spent = usual_pace * self._done
        self._last: tuple[float, float] | None = None

    def at(self, seconds: float, stage: str, done: int, total: int) -> float | None:
        """The seconds to come, or None in a stage that was not foreseen."""
        if stage not in self._work:
            self._last = None
            return None
        own, *later = list(self._work.values())[list(self._work).index(stage) :]
        left = sum(later) + own * (1 - done / total if total else 1)
        if self._last and left <= self._last[1]:  # else a stage is repeated, or has found more to do
            self._spent += seconds - self._last[0]
            self._done += self._last[1] - left
        self._last = seconds, left
        return left * self._spent / self._done


def stage_logger(log: logging.Logger) -> Announce:
    """For work that nobody watches: logs the name of each stage as it begins."""
    current = ""

    def announce(stage: str, done: int, total: int) -> None:
        nonlocal current
        if stage != current:
            current = stage
            log.info("%s...", stage)

    return announce
