"""The checkpoint file: a fit's state as plain arrays in NumPy's .npz, read without pickle, in any released format."""

import io
from collections.abc import Mapping
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.archives import check_expansion, opened_zip
from lfopt.proxy import Checkpoint, Step
from lfopt.proxy.recipe import Recipe
from lfopt.proxy.start import CaptureStart, GridStart
from lfopt.proxy.state import FitState, check_belongs
from lfopt.runs.checkpoint_arrays import LARGEST_COUNT, checked_array, checked_arrays
from lfopt.scene import Camera, Mesh
from lfopt.solver import State
from lfopt.stereo.contours.body import as_rings, from_rings
from lfopt.stereo.sky.masks import Sky
from lfopt.timing import Timing, fit_seconds

CHECKPOINT = "checkpoint.npz"
CHECKPOINT_FORMAT = 2
_FIT, _SOLVER, _TIMING = "fit_", "solver_", "timing_"  # prefixes of the arrays' names
# What format 1 lacks, or lacked at first.
_ADDED_IN_FORMAT_2 = {
    "schedule": np.zeros(3, int),
    "poses": np.zeros((0, 3, 4)),
    "warnings": np.zeros(0, str),
    "planes": np.zeros((0, 5)),
    "strays": np.zeros(0, int),
}


class _Format1(Checkpoint):
    """Its solver may have had another problem than today's, which only the recipe can tell. See `migrated`."""


def checkpoint_bytes(checkpoint: Checkpoint, timing: Timing) -> bytes:
    """The file for a fit that has worked for `timing`, and whose solver has begun its round."""
    assert checkpoint.solver is not None
    state = checkpoint.state
    arrays: dict[str, Any] = {
        "level": state.round,
        "schedule": [state.scale, state.rounds_at_scale, state.steps_at_scale],
        "history": np.array([astuple(step) for step in state.history]).reshape(-1, 5),
        "flipped_faces": state.flipped_faces,
        "poses": state.poses,
        "warnings": np.array(state.warnings, str),
        "planes": state.planes,
        "bodies": as_rings(state.bodies),
        "strays": np.array(state.strays, int),
    }
    for name, mesh in (("initial", state.initial), ("level", state.mesh), ("previous", state.previous)):
        arrays |= {f"{name}_vertices": mesh.vertices, f"{name}_faces": mesh.faces} if mesh else {}
    if sky := state.sky:
        arrays |= {"sky_up": sky.up, "sky_shapes": sky.shapes, "sky_bits": sky.bits}
    if masks := state.passers_by:
        arrays["passers_by_shapes"] = [(view, *mask.shape) for view, mask in masks.items()]
        arrays["passers_by_bits"] = np.packbits(np.concatenate([mask.ravel() for mask in masks.values()]))
    arrays |= {_SOLVER + name: array for name, array in checkpoint.solver.to_arrays().items()}
    arrays = {_FIT + name: each for name, each in arrays.items()}
    arrays |= {_TIMING + stage: seconds for stage, seconds in timing.items()}
    buffer = io.BytesIO()
    np.savez(buffer, format=CHECKPOINT_FORMAT, seconds=fit_seconds(timing), **arrays)
    return buffer.getvalue()


def read_checkpoint(path: Path) -> tuple[Checkpoint, Timing]:
    """The fit's state and the seconds that it has worked. Older files have only their sum, which goes to LM."""
    try:
        with opened_zip(path, "an archive of arrays") as archive:
            check_expansion(path, archive.infolist())
            version = int(checked_array(archive, "format"))
            stored = checked_arrays(archive) if 1 <= version <= CHECKPOINT_FORMAT else None
        if stored is not None:
            arrays = (_ADDED_IN_FORMAT_2 if version == 1 else {}) | _named(_FIT, stored)
            kind = _Format1 if version == 1 else Checkpoint
            stages = _named(_TIMING, stored) or {"optimising": stored["seconds"]}
            timing = {stage: float(seconds) for stage, seconds in stages.items()}
            return kind(_fit_state(arrays), _solver_state(_named(_SOLVER, arrays))), timing
    except (InputError, KeyError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).removeprefix(f"{path}: ")
        raise InputError(
            f"{path} is damaged ({cause.partition('. ')[0]}). Start again with `overwrite=True`."
        ) from None
    raise InputError(
        f"{path} has format {version}, and this lfopt reads up to {CHECKPOINT_FORMAT}. "
        "Resume with the version that wrote it, or start again with `overwrite=True`."
    )


def _named(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}


def _fit_state(arrays: Mapping[str, np.ndarray]) -> FitState:
    def mesh(name: str) -> Mesh:
        return Mesh(arrays[f"{name}_vertices"], arrays[f"{name}_faces"])

    for R in arrays["poses"][:, :, :3]:
        Camera(np.eye(3), R, np.zeros(3), 1, 1)  # refuses what is no rotation
    if (arrays["history"][:, :2] > LARGEST_COUNT).any():
        raise InputError("its history counts more steps than any fit takes")
    scale, rounds, steps = arrays["schedule"].tolist()
    return FitState(
        initial=mesh("initial"),
        mesh=mesh("level"),
        round=int(arrays["level"]),
        history=tuple(Step(int(step), int(level), *rest) for step, level, *rest in arrays["history"].tolist()),
        flipped_faces=int(arrays["flipped_faces"]),
        poses=arrays["poses"],
        warnings=tuple(arrays["warnings"].tolist()),
        planes=arrays["planes"],
        bodies=from_rings(arrays["bodies"]) if "bodies" in arrays else (),
        strays=tuple(arrays["strays"].tolist()),
        scale=scale,
        rounds_at_scale=rounds,
        steps_at_scale=steps,
        previous=mesh("previous") if "previous_faces" in arrays else None,
        sky=_sky(arrays) if "sky_bits" in arrays else None,
        passers_by=_passers_by(arrays) if "passers_by_bits" in arrays else {},
    )


def _passers_by(arrays: Mapping[str, np.ndarray]) -> dict[int, np.ndarray]:
    shapes, bits = arrays["passers_by_shapes"].tolist(), arrays["passers_by_bits"].astype(np.uint8)
    sizes = [height * width for _, height, width in shapes]
    if not all(sizes) or (sum(sizes) + 7) // 8 != len(bits):
        raise InputError("its masks of passers-by have the wrong length")
    parts = np.split(np.unpackbits(bits).view(bool), np.cumsum(sizes, dtype=int))[:-1]
    return {view: part.reshape(shape) for (view, *shape), part in zip(shapes, parts, strict=True)}


def _sky(arrays: Mapping[str, np.ndarray]) -> Sky:
    sky = Sky(arrays["sky_up"], arrays["sky_shapes"], arrays["sky_bits"].astype(np.uint8))
    if sky.starts[-1] != len(sky.bits):
        raise InputError("its masks of the sky have the wrong length")
    return sky


def _solver_state(arrays: Mapping[str, np.ndarray]) -> State:
    state = State.from_arrays(arrays)
    if not state.window or not state.history or state.x.shape != state.best_x.shape:
        raise InputError("its solver's arrays do not belong together")
    if state.iteration != len(state.history) - 1:
        raise InputError("its solver's history has a gap")
    return state


def migrated(checkpoint: Checkpoint, recipe: Recipe) -> Checkpoint:
    """A checkpoint as the recipe can go on from it.

    Since format 1, a grid's cost has changed, so its round begins anew from the best mesh. A whole surface has other
    unknowns too and must be a manifold, so it goes on from the mesh that its round was given.
    """
    state = checkpoint.state
    check_belongs(state.scale < len(recipe.schedule.scales))
    check_belongs(all(view < len(recipe.inputs.field.views) for view in state.strays))
    check_belongs(state.sky is None or len(state.sky.shapes) == len(recipe.inputs.field.views))
    if not isinstance(checkpoint, _Format1):
        return checkpoint
    solver, start = checkpoint.solver, recipe.start
    if isinstance(start, CaptureStart):
        return Checkpoint(replace(state, initial=start.admitted(state.initial), mesh=start.admitted(state.mesh)))
    if isinstance(start, GridStart) and solver is not None:
        round = recipe.set_up(state)
        check_belongs(solver.best_x.shape == round.unknowns.x0.shape)
        return Checkpoint(replace(state, mesh=round.problem.mesh_at(solver.best_x)))
    return Checkpoint(state, solver)


def is_readable_checkpoint(path: Path) -> bool:
    try:
        read_checkpoint(path)
    except InputError:
        return False
    return True
