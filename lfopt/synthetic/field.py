"""A scene and a rig, put together as a light field."""

import inspect
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from lfopt.errors import InputError
from lfopt.scalars import plain_arguments
from lfopt.scene import Camera, LightField, View
from lfopt.scene.arrays import frozen
from lfopt.scene.truth import ReadDepth
from lfopt.synthetic.caster import cast_depth, cast_image
from lfopt.synthetic.rigs import facing_camera, forward_rig, grid_rig, inside_rig, orbit_rig
from lfopt.synthetic.scenes import SCENES

RIGS = ("grid", "forward", "orbit", "inside")
SPREADS = {"grid": 0.3, "forward": 0.9}  # the rigs' default widths, in a scene that is 4 units away
WIDEST_SPREAD = 2.0  # half the scene's distance
SIZES = (8, 4096)  # pixels; with VIEW_COUNTS, bounds the time and memory that a typing error can cost
VIEW_COUNTS = (2, 1000)
KEPT_DEPTHS = 16_000_000  # pixels of all views; more true depths are cast anew each time, to spare the memory
RANGE_PROBE_SIZE = 48  # pixels a side of the depth maps that give the range; coarse, as it need only be loose
RANGE_MARGIN = 1.06  # a factor on that range, for what those maps miss


@plain_arguments
def synthetic_field(
    scene: str = "still-life",
    rig: str = "forward",
    size: int = 256,
    views: int = 9,
    *,
    height: int | None = None,
    spread: float | None = None,
    cutouts: bool = False,
) -> LightField:
    """A ray-cast light field with the true depth of every view. Pictures are cast when first read, and then kept.

    The views are named `view000` onwards. The scene is about 3 units wide, and 4 units from the cameras.

    Args:
        scene: `still-life` (the demo), `spheres` (three before a wall), `relief` (a wavy wall with no occlusion),
            `plane` (slanted), `patch` (that plane with a blank disc in the middle, 0.38 of the picture wide),
            `plain-wall` (more slanted, and blank from top to bottom between two textured sides), `edge` (a panel
            that hides half of a wall), `bars` (four, from 0.016 to 0.06 of the picture wide), `plain-floor` (two
            objects on a blank floor), or `room` (5 units wide and furnished, with three blank walls).
        rig: `grid` (parallel cameras, row by row), `forward` (hand-held, with `view000` in the middle), `orbit`
            (all round `plain-floor`, or round `still-life` or `spheres` on a table in empty space, whose depth is
            infinite), or `inside` (a walk round the middle of `room`, which takes no other rig).
        size: The pictures' width in pixels.
        views: How many; for a grid, a square number.
        height: The pictures' height, if it is not `size`.
        spread: The width of a grid (0.3 unless given) or forward rig (0.9).
        cutouts: Make empty space transparent instead of black.
    """
    _check(scene, rig, size, views, height, spread, cutouts)
    height = height or size
    solids = SCENES[scene].solids(all_round=rig == "orbit")
    middle = facing_camera(size, height, SCENES[scene].elevation)
    grid = None
    if rig == "grid":
        cameras, grid = grid_rig(middle, math.isqrt(views), spread or SPREADS[rig])
        in_scene = [replace(camera, R=middle.R, t=middle.t + camera.t) for camera in cameras]
    elif rig == "forward":
        cameras = in_scene = forward_rig(middle, views, spread or SPREADS[rig])
    elif rig == "orbit":
        cameras = in_scene = orbit_rig(size, height, views, SCENES[scene].orbit_elevation)
    else:
        cameras = in_scene = inside_rig(size, height, views)
    names = [f"view{index:03}" for index in range(views)]
    depths: dict[str, ReadDepth] = {name: partial(cast_depth, solids, in_scene[at]) for at, name in enumerate(names)}
    if views * size * height <= KEPT_DEPTHS:
        depths = {name: partial(_copy_of, cache(cast)) for name, cast in depths.items()}
    return LightField(
        [
            View(name, camera, cache(partial(_picture, solids, placed, cutouts)))
            for name, camera, placed in zip(names, cameras, in_scene, strict=True)
        ],
        format="synthetic",
        depth_range=_depth_range(solids, in_scene),
        grid=grid,
        cutouts=cutouts,
        true_depth=depths,
    )


ARGUMENTS = {name: parameter.default for name, parameter in inspect.signature(synthetic_field).parameters.items()}


def checked_arguments(given: Mapping[str, Any]) -> dict[str, Any]:
    """All arguments of `synthetic_field`, from some of them. Nothing is cast."""
    arguments = ARGUMENTS | dict(given)
    _check(**arguments)
    return arguments


def _picture(solids: np.ndarray, camera: Camera, cutouts: bool) -> np.ndarray:
    return frozen(cast_image(solids, camera, cutouts))  # every reader gets this one array


def _copy_of(kept: ReadDepth) -> np.ndarray:
    return kept().copy()  # a caller may write in it


def _depth_range(solids: np.ndarray, cameras: list[Camera]) -> tuple[float, float]:
    """Loose bounds, as a data set's files would give them."""
    depths = np.array([cast_depth(solids, camera.resized(RANGE_PROBE_SIZE, RANGE_PROBE_SIZE)) for camera in cameras])
    seen = depths[np.isfinite(depths)]
    return float(seen.min()) / RANGE_MARGIN, float(seen.max()) * RANGE_MARGIN


def _check(
    scene: str, rig: str, size: int, views: int, height: int | None, spread: float | None, cutouts: bool
) -> None:
    for name, choice, choices in (("scene", scene, tuple(SCENES)), ("rig", rig, RIGS)):
        if choice not in choices:
            raise InputError(f"A synthetic {name} must be one of {', '.join(choices)}, not {choice!r}.")
    numbers = (
        ("size", size, SIZES),
        ("height", size if height is None else height, SIZES),
        ("views", views, VIEW_COUNTS),
    )
    for name, number, (least, most) in numbers:
        if not isinstance(number, int) or not least <= number <= most:
            raise InputError(f"{name} must be a whole number from {least} to {most}, not {number!r}.")
    if spread is not None and not (isinstance(spread, int | float) and 0 < spread <= WIDEST_SPREAD):
        raise InputError(f"spread must be a number above 0 and up to {WIDEST_SPREAD:g}, not {spread!r}.")
    if not isinstance(cutouts, bool):
        raise InputError(f"cutouts must be true or false, not {cutouts!r}.")
    if rig == "grid" and math.isqrt(views) ** 2 != views:
        raise InputError(f"A grid needs a square number of views, such as 9 or 25, not {views}.")
    if SCENES[scene].enclosed != (rig == "inside"):
        raise InputError(f"The scene room and the rig inside go only with each other, not {scene} with {rig}.")
    if rig == "orbit" and not SCENES[scene].objects:
        raise InputError(f"The scene {scene} is only a wall, so an orbit cannot go round it. Try spheres.")
