"""How far a fit has come, and that as plain arrays."""

from dataclasses import astuple, dataclass, field

import numpy as np

from lfopt.proxy.outcome import Checkpoint, Step
from lfopt.scene import Mesh
from lfopt.solver import State

_SOLVER = "solver_"


@dataclass(frozen=True)
class FitState:
    """A fit on its `level`, which was given `mesh`. `history` and `flipped_faces` cover the levels before.

    `poses` holds [R t] for every view if the cameras were refined.
    """

    initial: Mesh
    mesh: Mesh
    level: int = 0
    history: tuple[Step, ...] = ()
    flipped_faces: int = 0
    poses: np.ndarray = field(default_factory=lambda: np.zeros((0, 3, 4)))

    def checkpoint(self, state: State) -> Checkpoint:
        return {
            "initial_vertices": self.initial.vertices,
            "initial_faces": self.initial.faces,
            "level_vertices": self.mesh.vertices,
            "level_faces": self.mesh.faces,
            "poses": self.poses,
            "level": np.array(self.level),
            "history": np.array([astuple(step) for step in self.history]).reshape(-1, 5),
            "flipped_faces": np.array(self.flipped_faces),
        } | {_SOLVER + name: array for name, array in state.to_arrays().items()}


def from_checkpoint(arrays: Checkpoint) -> tuple[FitState, State]:
    fit_state = FitState(
        Mesh(arrays["initial_vertices"], arrays["initial_faces"]),
        Mesh(arrays["level_vertices"], arrays["level_faces"]),
        int(arrays["level"]),
        tuple(Step(int(iteration), int(level), *rest) for iteration, level, *rest in arrays["history"].tolist()),
        int(arrays["flipped_faces"]),
        arrays.get("poses", np.zeros((0, 3, 4))),
    )
    solver = {name.removeprefix(_SOLVER): arrays[name] for name in arrays if name.startswith(_SOLVER)}
    return fit_state, State.from_arrays(solver)
