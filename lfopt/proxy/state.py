"""How far a fit has come."""

from dataclasses import dataclass, field

import numpy as np

from lfopt.errors import InputError
from lfopt.scene import Mesh
from lfopt.solver import State
from lfopt.stereo.contours.body import Body
from lfopt.stereo.sky.masks import Sky


@dataclass(frozen=True)
class Step:
    """One accepted iterate, or the start of a round, whose number is `level`. Costs compare only within a round."""

    iteration: int
    level: int
    cost: float
    damping: float
    seconds: float


@dataclass(frozen=True)
class FitState:
    """A fit at the start of a round, which is given `mesh`. The round depends on nothing else that changes.

    Attributes:
        round: How many went before it. `history` and `flipped_faces` cover those.
        poses: [R t] for every view, if the cameras were refined, or corrected during stereo.
        warnings: What the user should know about the start.
        planes: The scene's large planes, as from `take_planes`.
        bodies: Its round things, as their contours give them.
        strays: The indices of the views that match no others, which LM leaves out.
        sky: Where the views show the sky, if they do.
        scale: The index of the round's image size in `Schedule.scales`.
        rounds_at_scale, steps_at_scale: How many went before at that size.
        previous: The mesh that the round before was given.
        passers_by: By the index of each view that shows any, their mask. The rounds' recipe has them hidden.
    """

    initial: Mesh
    mesh: Mesh
    round: int = 0
    history: tuple[Step, ...] = ()
    flipped_faces: int = 0
    poses: np.ndarray = field(default_factory=lambda: np.zeros((0, 3, 4)))
    warnings: tuple[str, ...] = ()
    planes: np.ndarray = field(default_factory=lambda: np.zeros((0, 5)))
    bodies: tuple[Body, ...] = ()
    strays: tuple[int, ...] = ()
    scale: int = 0
    rounds_at_scale: int = 0
    steps_at_scale: int = 0
    previous: Mesh | None = None
    sky: Sky | None = None
    passers_by: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def starting_at(cls, mesh: Mesh, *warnings: str) -> "FitState":
        return cls(mesh, mesh, warnings=warnings)


@dataclass(frozen=True)
class Checkpoint:
    """Everything needed to go on with a fit: a round, and where the `solver` stands in it, if it has begun."""

    state: FitState
    solver: State | None = None


def check_belongs(holds: bool) -> None:
    """Refuses a checkpoint for which something that only the rest of its run can tell does not hold."""
    if not holds:
        raise InputError("checkpoint.npz is damaged, or is another run's. Start again with `overwrite=True`.")
