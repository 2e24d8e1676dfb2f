"""The start of a fit whose cameras are to be refined."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lfopt.formats.text import some_of
from lfopt.progress import Announce
from lfopt.proxy.advice import NO_SURFACE
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.poses.moves import poses_of
from lfopt.proxy.poses.refinement import refine_poses
from lfopt.proxy.recipe import Recipe
from lfopt.proxy.recipes import choose_recipe
from lfopt.proxy.state import FitState

logger = logging.getLogger(__name__)

ATTEMPTS = 2  # the second is made if the given poses were too wrong to find a surface with
# A grid's own recipe is so much sharper that it is left only if this share of the cameras is this many pixels off.
GRID_SHARE, GRID_ERROR = 0.2, 0.5


def refined_start(inputs: Inputs, start: Callable[[Recipe], FitState], announce: Announce) -> tuple[Recipe, FitState]:
    """The recipe for the refined cameras, and the state that `start` gives for it. Only moved cameras get a new one."""
    recipe = choose_recipe(inputs)
    state = start(recipe)
    notes: tuple[str, ...] = ()
    for _ in range(ATTEMPTS):
        views = recipe.inputs.field.views
        cameras, pixels = refine_poses(views, state.mesh, inputs.settings, inputs.options.poses, announce)
        if not pixels.any():
            break
        if recipe.needs_regular_cameras:
            off = [view.name for view, error in zip(views, pixels, strict=True) if error > GRID_ERROR]
            if len(off) < GRID_SHARE * len(views):
                notes = (_grid_kept(off),) if off else ()
                break
            notes = (_grid_left(len(off), len(views)),)
        logger.info(
            "Refining moved %d cameras, by a median of %.2f px.", (pixels > 0).sum(), np.median(pixels[pixels > 0])
        )
        had_surface = NO_SURFACE not in state.warnings
        recipe = choose_recipe(inputs.with_poses(poses_of(cameras)))
        state = start(recipe)
        if had_surface:
            break
    poses = poses_of([view.camera for view in recipe.inputs.field.views])
    return recipe, replace(state, poses=poses, warnings=(*notes, *state.warnings))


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
