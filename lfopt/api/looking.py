"""Ways to look at a light field that need no fit: its views as one array, refocused, and as epipolar images."""

import math
from numbers import Real
from os import PathLike

import numpy as np

from lfopt.api.load import load
from lfopt.errors import InputError
from lfopt.export.refocus import SyntheticAperture
from lfopt.export.slices import epipolar_slice, stacked_views
from lfopt.formats.options import check_whole
from lfopt.scalars import plain_arguments
from lfopt.scene import LightField
from lfopt.scene.light_field import middle_depth


def view_array(field: LightField | str | PathLike[str], *, alpha: bool = False) -> np.ndarray:
    """The views of a camera grid as uint8 [rows, columns, height, width, 3], which `lfopt.load` takes back.

    The camera moves down from row to row and right from column to column, however the files count. A missing view is 0.

    Args:
        field: A light field, or its path.
        alpha: Adds a fourth channel, which is 0 where a pixel is masked or its view is missing.
    """
    return stacked_views(_loaded(field), bool(alpha))


@plain_arguments
def refocus(
    field: LightField | str | PathLike[str],
    *,
    depth: float | None = None,
    disparity: float | None = None,
    view: str | None = None,
    aperture: int | None = None,
) -> np.ndarray:
    """The views laid on one plane and averaged, so that only it is sharp: float32 [height, width, 3] on 0..255.

    Args:
        field: A light field, or its path. It need not be a grid.
        depth: The plane's, along the camera's axis; halfway through the scene's parallax unless given.
        disparity: For a grid, in place of `depth`: the pixels that the plane moves from view to view. More is nearer.
        view: The name of the view to look from; the most central unless given.
        aperture: How many of the nearest views make up the lens; all unless given.
    """
    field = _loaded(field)
    check_whole("aperture", aperture, 1)
    camera = (field.central_view() if view is None else field.view(view)).camera
    if disparity is not None:
        if depth is not None or field.grid is None:
            raise InputError("disparity stands in place of depth, and only for a camera grid. Give depth alone.")
        if not isinstance(disparity, Real) or not math.isfinite(disparity):
            raise InputError(f"disparity must be a number of pixels, not {disparity!r}.")
        inverse_depth = disparity / (camera.focal * field.grid.baseline) + 1 / field.grid.focus
        depth = 1 / inverse_depth if inverse_depth else math.inf
    elif depth is not None and not (isinstance(depth, Real) and depth > 0):
        raise InputError(f"depth must be a number above 0, not {depth!r}.")
    return SyntheticAperture(field.views, aperture).picture(camera, depth or middle_depth(field))


@plain_arguments
def epipolar_image(
    field: LightField | str | PathLike[str],
    *,
    y: int | None = None,
    x: int | None = None,
    row: int | None = None,
    column: int | None = None,
) -> np.ndarray:
    """A slice of `view_array` as uint8 [views, pixels, 3], in which a point draws a line whose slope is its disparity.

    Args:
        field: A camera grid, or its path.
        y: The row of pixels to take from each view in a row of the grid.
        x: In place of `y`, the column of pixels to take from each view in a column.
        row: With `y`, that row of the grid; the middle one unless given.
        column: With `x`, that column.
    """
    if y is not None and x is None and column is None:
        return epipolar_slice(_loaded(field), 1, y, row)
    if x is not None and y is None and row is None:
        return epipolar_slice(_loaded(field), 0, x, column)
    raise InputError("Give y, and perhaps row, for a horizontal slice; or x, and perhaps column, for a vertical one.")


def _loaded(field: LightField | str | PathLike[str]) -> LightField:
    return field if isinstance(field, LightField) else load(field)
