"""What the layouts share whose views all come from one picture or one array."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.images import reduce_image
from lfopt.formats.layouts.plain_grid import stand_in_cameras
from lfopt.formats.options import ReadOptions
from lfopt.formats.photo import WORKING_PIXELS, reduced_camera, working_factor
from lfopt.formats.transparency import CUTOUT_RIM_SHARE, surrounds
from lfopt.scene import LightField, View
from lfopt.scene.arrays import frozen
from lfopt.scene.notes import Note

Readers = Callable[[str, int], Callable[[], np.ndarray]]  # a view's `read`, for its name and a factor to reduce by


def cell_name(cell: tuple[int, int], is_line: bool = False) -> str:
    return f"view_{sum(cell):03}" if is_line else "view_{:02}_{:02}".format(*cell)


def held_views(pictures: Mapping[str, np.ndarray]) -> Readers:
    """Readers of copies that are kept in memory."""
    return lambda name, factor: partial(np.asarray, frozen(reduce_image(pictures[name].copy(), factor)))


def packed_grid(
    layout: str, path: Path | None, cells: Mapping[str, tuple[int, int]], size: tuple[int, ...], readers: Readers,
    options: ReadOptions,
) -> LightField:  # fmt: skip
    """The grid of named views of one `size`, (width, height), in these rows and columns."""
    grid, steps, cameras = stand_in_cameras(cells, *size)
    factor = options.downscale or working_factor(*size)
    ordered = sorted(cells, key=cells.__getitem__)
    views = [View(name, reduced_camera(cameras[name], factor), readers(name, factor)) for name in ordered]
    note = Note(f"Reduced the views to at most {WORKING_PIXELS / 1e6:g} megapixels. `downscale=1` keeps the full size.")
    warnings = (note,) if factor > 1 and not options.downscale else ()
    return LightField(views, layout, path, grid=grid, grid_steps=steps, warnings=warnings)


def with_alpha_judged(field: LightField, options: ReadOptions) -> LightField:
    """`field` as cut-outs, if transparency surrounds its subject or the user says so."""
    image = field.central_view().read()
    if options.masks == "inverted" or (options.masks == "object" and image.shape[2] == 3):
        raise InputError(
            f"{field.path or 'The array'}: `masks={options.masks!r}` needs masks, and these views have none. "
            "Give them an alpha channel that is opaque on the object."
        )
    is_guessed = options.masks in (None, "none") and image.shape[2] == 4
    # A wholly masked view is a missing one, and says nothing of the others.
    alphas = (view.read()[..., 3:] for view in (field.central_view(), *field.views))
    shown = next((alpha[..., 0] for alpha in alphas if alpha.any()), None) if is_guessed else None
    is_surrounded = shown is not None and surrounds(shown == 0, CUTOUT_RIM_SHARE)
    return replace(field, cutouts=options.masks == "object" or is_surrounded)
