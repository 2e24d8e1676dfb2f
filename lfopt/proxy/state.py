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

    Attributes:
        poses: [R t] for every view, if the cameras were refined.
        warnings: What the user should know about the start.
        planes: The scene's large planes, as from `find_planes`.
        strays: The indices of the views that match no others, which LM leaves out.
        scale: The index of the level's image size, where a preset has several.
        rounds, steps: How many levels and steps went before at that size.
        previous: The mesh that the last of those was given.
    """

    initial: Mesh
    mesh: Mesh
    level: int = 0
    history: tuple[Step, ...] = ()
    flipped_faces: int = 0
    poses: np.ndarray = field(default_factory=lambda: np.zeros((0, 3, 4)))
    warnings: tuple[str, ...] = ()
    planes: np.ndarray = field(default_factory=lambda: np.zeros((0, 5)))
    strays: tuple[int, ...] = ()
    scale: int = 0
    rounds: int = 0
    steps: int = 0
    previous: Mesh | None = None

    @classmethod
    def starting_at(cls, mesh: Mesh, *warnings: str) -> "FitState":
        return cls(mesh, mesh, warnings=warnings)

    def checkpoint(self, state: State) -> Checkpoint:
        previous = (
            {"previous_vertices": self.previous.vertices, "previous_faces": self.previous.faces}
            if self.previous
            else {}
        )
        return (
            previous
            | {
                "warnings": np.array(self.warnings, str),
                "planes": self.planes,
                "strays": np.array(self.strays, int),
                "schedule": np.array([self.scale, self.rounds, self.steps]),
                "initial_vertices": self.initial.vertices,
                "initial_faces": self.initial.faces,
                "level_vertices": self.mesh.vertices,
                "level_faces": self.mesh.faces,
                "poses": self.poses,
                "level": np.array(self.level),
                "history": np.array([astuple(step) for step in self.history]).reshape(-1, 5),
                "flipped_faces": np.array(self.flipped_faces),
            }
            | {_SOLVER + name: array for name, array in state.to_arrays().items()}
        )


def is_of_format_1(arrays: Checkpoint) -> bool:
    return "schedule" not in arrays


def from_checkpoint(arrays: Checkpoint) -> tuple[FitState, State]:
    scale, rounds, steps = (0, 0, 0) if is_of_format_1(arrays) else arrays["schedule"].tolist()
    fit_state = FitState(
        Mesh(arrays["initial_vertices"], arrays["initial_faces"]),
        Mesh(arrays["level_vertices"], arrays["level_faces"]),
        int(arrays["level"]),
        tuple(Step(int(iteration), int(level), *rest) for iteration, level, *rest in arrays["history"].tolist()),
        int(arrays["flipped_faces"]),
        arrays.get("poses", np.zeros((0, 3, 4))),
        tuple(str(warning) for warning in arrays.get("warnings", ())),
        arrays.get("planes", np.zeros((0, 5))),
        tuple(int(view) for view in arrays.get("strays", ())),
        scale,
        rounds,
        steps,
        Mesh(arrays["previous_vertices"], arrays["previous_faces"]) if "previous_faces" in arrays else None,
    )
    solver = {name.removeprefix(_SOLVER): arrays[name] for name in arrays if name.startswith(_SOLVER)}
    return fit_state, State.from_arrays(solver)
