"""What a preset decides: the start, and the problem on each level."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from lfopt.lumigraph import Blend
from lfopt.proxy.objective import Objective
from lfopt.scene import Mesh, View
from lfopt.solver import LinearSolver, Options

Announce = Callable[[str, int, int], None]
"""Reports a stage's name, and how many of how many steps are done."""


@dataclass(frozen=True)
class Level:
    """One run of the solver."""

    objective: Objective
    options: Options
    linear_solver: LinearSolver | None = None


class Preset(Protocol):
    """A level depends only on the mesh that it is given, so a fit can resume from that mesh alone."""

    reference: View
    targets: tuple[str, ...]
    blend: Blend
    levels: int

    def start(self, announce: Announce) -> Mesh:
        """The mesh that LM starts from."""

    def level(self, index: int, mesh: Mesh) -> Level:
        """The problem on a level, from the best mesh of the one before."""

    def finish(self, mesh: Mesh, last: Level) -> tuple[Mesh, tuple[str, ...]]:
        """The mesh to hand over, and what the user should know about it."""
