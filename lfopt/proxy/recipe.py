"""What the one loop of `rounds` is told: a recipe, and the round that it sets up for each state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from lfopt.lumigraph import Blend
from lfopt.meshing.observation import Observation
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.problem import MeshProblem, Term
from lfopt.proxy.schedule import Schedule
from lfopt.proxy.start import Start
from lfopt.proxy.state import FitState
from lfopt.proxy.terms.photometric.term import Photometric
from lfopt.proxy.terms.sensor import SensorTerm
from lfopt.proxy.unknowns import Unknowns
from lfopt.scene import Mesh
from lfopt.solver import LinearSolver, Options


@dataclass(frozen=True)
class Round:
    """One run of the solver, during which the faces, the sources and every weight are held.

    Attributes:
        priors: The recipe's terms that measure nothing, but say what a likely surface is.
        seen: How the targets see the mesh at the start.
        pixels, channels: How many pixels the photometric term sums over, and the residuals of each.
        damping: The solver's options, but for the rule and the steps, which the settings and the schedule choose.
        own: The user's terms.
        sensor: The term of a depth sensor, if the round has one.
    """

    unknowns: Unknowns
    photometric: Photometric
    priors: tuple[Term, ...]
    seen: Observation
    pixels: float
    channels: int
    damping: Options
    linear_solver: LinearSolver | None = None
    own: tuple[Term, ...] = ()
    sensor: SensorTerm | None = None

    @property
    def sensed(self) -> tuple[Term, ...]:
        return (self.sensor,) if self.sensor else ()

    @property
    def problem(self) -> MeshProblem:
        return MeshProblem(self.unknowns, (self.photometric, *self.priors, *self.sensed, *self.own))

    def other_error(self, mesh: Mesh) -> float:
        """The part of `error` that is not photometric."""
        return sum(term.cost(mesh) for term in (*self.sensed, *self.own))

    def error(self, mesh: Mesh) -> float:
        """What rounds are judged by. The priors are left out, since each round weighs them anew."""
        return self.photometric.cost(mesh) + self.other_error(mesh)

    def gains(self) -> np.ndarray:
        """What each face of the start could gain if it were finer, [F]."""
        return self.photometric.gains_at_start() + (self.sensor.gains(self.unknowns.mesh) if self.sensor else 0)


@dataclass(frozen=True)
class Recipe:
    """One way to fit a proxy.

    Attributes:
        set_up: Makes the round of a state.
        targets: The names of the views whose pixels are scored.
        blend: How pictures are to be blended through the mesh.
        soft: Whether a soft blend with the same choices is to be fitted to the mesh, and used in its place.
        remesh: Gives the mesh that a round has found new faces for the next.
        finish: The last touch to the mesh.
        warnings: What the user should know about the finished mesh.
        needs_regular_cameras: Whether moving a camera would make this recipe impossible.
        passers_by: The mesh through which they are looked for, if at all. Those of the start are hidden from LM too.
    """

    inputs: Inputs
    start: Start
    set_up: Callable[[FitState], Round]
    schedule: Schedule
    targets: tuple[str, ...]
    blend: Blend
    soft: bool = True
    remesh: Callable[[Round, Mesh], Mesh] | None = None
    finish: Callable[[Mesh], Mesh] = lambda mesh: mesh
    warnings: Callable[[Mesh], tuple[str, ...]] = lambda mesh: ()
    needs_regular_cameras: bool = False
    passers_by: Literal["start", "result"] | None = None
