"""What a preset decides: the start, and the problem on each level."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from lfopt.lumigraph import Blend
from lfopt.proxy.objective import Objective
from lfopt.proxy.sight import Sight
from lfopt.scene import Mesh
from lfopt.solver import LinearSolver, Options

Announce = Callable[[str, int, int], None]
"""Reports a stage's name, and how many of how many steps are done."""


@dataclass(frozen=True)
class Level:
    """One run of the solver. `sight` and the number of scalar residuals serve the uncertainty of its result."""

    objective: Objective
    options: Options
    sight: Sight
    residual_count: float
    linear_solver: LinearSolver | None = None


class Preset(Protocol):
    """A level depends only on the mesh that it is given, so a fit can resume from that mesh alone."""

    targets: tuple[str, ...]
    levels: int

    @property
    def blend(self) -> Blend: ...

    def start(self, announce: Announce) -> Mesh:
        """The mesh that LM starts from."""

    def level(self, index: int, mesh: Mesh) -> Level:
        """The problem on a level, from the best mesh of the one before."""

    def finish(self, mesh: Mesh) -> Mesh:
        """The mesh as it is handed over."""

    def warnings(self, start: Mesh, finished: Mesh) -> tuple[str, ...]:
        """What the user should know about the result."""
