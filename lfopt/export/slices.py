"""A camera grid's views as one array, and the epipolar images that are slices of it."""

import numpy as np

from lfopt.errors import InputError
from lfopt.scene import LightField, View


def views_by_cell(field: LightField) -> tuple[dict[tuple[int, int], View], tuple[int, int]]:
    """The views by row, from the highest camera, and column, from the leftmost; and the count of rows and columns."""
    if field.grid is None:
        raise InputError(
            f"{field.path or 'The light field'} is not a camera grid, so its views have no rows and columns. "
            "Read each of them from field.views."
        )
    counts = field.grid.rows, field.grid.columns
    places = np.array([view.camera.centre[1::-1] for view in field.views]) / field.grid.baseline
    if field.grid_steps:  # these cameras may be unevenly spaced, and the files may count them any way round
        steps = np.array([field.grid_steps[view.name] for view in field.views])
        turn = (steps - steps.mean(axis=0)).T @ (places - places.mean(axis=0))
        pairing = max(np.eye(2), 1 - np.eye(2), key=lambda pairs: np.abs(pairs * turn).sum())
        whole = np.array(list(field.grid_steps.values()))
        places = (steps - (whole.min(axis=0) + whole.max(axis=0)) / 2) @ (pairing * np.where(turn < 0, -1, 1))
    cells = np.rint(places + (np.array(counts) - 1) / 2).astype(int).tolist()
    return {(row, column): view for (row, column), view in zip(cells, field.views, strict=True)}, counts


def stacked_views(field: LightField, alpha: bool) -> np.ndarray:
    """uint8 [rows, columns, height, width, 3 or 4], which is 0 where a view is missing."""
    views, counts = views_by_cell(field)
    array = np.zeros((*counts, *_size(field), 3 + alpha), np.uint8)
    for cell, view in views.items():
        array[cell] = view.rgba()[..., : 3 + alpha]
    return array


def epipolar_slice(field: LightField, along: int, pixel: int, line: int | None) -> np.ndarray:
    """uint8 [views, pixels, 3]: that row of pixels in a `line` of views `along` 1, or that column `along` 0."""
    views, counts = views_by_cell(field)
    size, across = _size(field), 1 - along
    line = counts[across] // 2 if line is None else line
    for name, index, count in (("yx"[across], pixel, size[across]), (("row", "column")[across], line, counts[across])):
        if not isinstance(index, int) or not 0 <= index < count:
            raise InputError(f"{name} must be a whole number from 0 to {count - 1}, not {index!r}.")
    image = np.zeros((counts[along], size[along], 3), np.uint8)
    for cell, view in views.items():
        if cell[across] == line:
            image[cell[along]] = view.rgba().take(pixel, across)[:, :3]
    return image


def _size(field: LightField) -> tuple[int, int]:
    sizes = {(view.camera.height, view.camera.width) for view in field.views}
    if len(sizes) > 1:
        raise InputError(f"{field.path or 'The light field'}: its views differ in size. Give them all one size.")
    return sizes.pop()
