"""How a long stage says where it stands, and how long a run has left."""

import logging
from collections.abc import Callable

Announce = Callable[[str, int, int], None]
"""Reports a stage's name, and how many of how many steps are done."""

SWEEPING, MEASURING, MESHING, OPTIMISING = "Sweeping planes", "Measuring depth", "Building the surface", "Optimising"
FINDING, OUTLINING, CLOSING = "Finding the object", "Outlining the object", "Closing the surface"
# The usual share of a run that each stage takes, and that all stages after it take.
_SHARES = {SWEEPING: (0.3, 0.7), MEASURING: (0.28, 0.72), MESHING: (0.16, 0.56), OPTIMISING: (0.38, 0.18)}
LEAST_DONE = 0.05  # of a run, from which its pace is known


class TimeLeft:
    """Foresees the end of a run from its pace so far, and from the shares that the stages usually take."""

    def __init__(self) -> None:
        self._first: tuple[float, float] | None = None

    def at(self, seconds: float, stage: str, done: int, total: int) -> float | None:
        """The seconds to come, where they can be told."""
        if stage not in _SHARES:
            self._first = None
            return None
        own, later = _SHARES[stage]
        left = later + own * (1 - done / total if total else 1)
        began, left_then = self._first = self._first or (seconds, left)
        return (seconds - began) * left / (left_then - left) if left_then - left >= LEAST_DONE else None


def stage_logger(log: logging.Logger) -> Announce:
    """For work that nobody watches: logs the name of each stage as it begins."""
    current = ""

    def announce(stage: str, done: int, total: int) -> None:
        nonlocal current
        if stage != current:
            current = stage
            log.info("%s...", stage)

    return announce
