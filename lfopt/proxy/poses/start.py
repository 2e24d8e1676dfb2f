"""The start of a fit whose cameras are to be refined."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lfopt.formats.text import some_of
from lfopt.progress import Announce
from lfopt.proxy.poses.refinement import PoseOptions, refine_poses
from lfopt.proxy.presets.advice import NO_SURFACE
from lfopt.proxy.presets.grid import GridPreset
from lfopt.proxy.presets.protocol import Preset
from lfopt.proxy.settings import FitSettings
from lfopt.proxy.state import FitState
from lfopt.scene import Camera, LightField

logger = logging.getLogger(__name__)

ROUNDS = 2  # the second, if the given poses were too wrong to find a surface with
# A grid's own recipe is so much sharper that it is left only if this share of the cameras is this many pixels off.
GRID_SHARE, GRID_ERROR = 0.2, 0.5


def refined_start(
    field: LightField, preset_for: Callable[[np.ndarray], Preset], settings: FitSettings, options: PoseOptions,
    announce: Announce,
) -> tuple[Preset, FitState]:  # fmt: skip
    """The preset and the first state. `preset_for` takes [R t] of every view. Only moved cameras get a new start."""
    views, poses = field.views, _poses([view.camera for view in field.views])
    preset = preset_for(poses)
    state = preset.start(announce)
    notes: tuple[str, ...] = ()
    for _ in range(ROUNDS):
        cameras, pixels = refine_poses(views, state.mesh, settings, options, announce)
        if not pixels.any():
            break
        if isinstance(preset, GridPreset):
            off = [view.name for view, error in zip(views, pixels, strict=True) if error > GRID_ERROR]
            if len(off) < GRID_SHARE * len(views):
                notes = (_grid_kept(off),) if off else ()
                break
            notes = (_grid_left(len(off), len(views)),)
        logger.info(
            "Refining moved %d cameras, by a median of %.2f px.", (pixels > 0).sum(), np.median(pixels[pixels > 0])
        )
        views = tuple(replace(view, camera=camera) for view, camera in zip(views, cameras, strict=True))
        poses, had_surface = _poses(cameras), NO_SURFACE not in state.warnings
        preset = preset_for(poses)
        state = preset.start(announce)
        if had_surface:
            break
    return preset, replace(state, poses=poses, warnings=(*notes, *state.warnings))


def _poses(cameras: list[Camera]) -> np.ndarray:
    return np.array([np.column_stack([camera.R, camera.t]) for camera in cameras])


def _grid_kept(names: list[str]) -> str:
    return (
        f"These views do not fit their places in the camera grid: {some_of(names)}. They are too few to give up the "
        "grid for, so no camera was moved. Check their poses."
    )


def _grid_left(wrong: int, total: int) -> str:
    return (
        f"{wrong} of {total} poses were more than {GRID_ERROR:g} pixels off. The refined cameras form no regular grid, "
        "so they were fitted as a general capture."
    )
