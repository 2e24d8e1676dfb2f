"""Leaves out the views of a grid that got little light, as those at the corners of a lenslet camera do."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lfopt.formats.photo import PhotoReader
from lfopt.scene import LightField, View
from lfopt.threads import thread_map

LEAST_BRIGHTNESS = 0.5  # of a well-lit view's; that is over two stops less light
_WELL_LIT = 90  # the percentile of the views that stands for those; a whole outer ring of them may be dark
_SIDE = 64  # pixels; enough for a mean


def brightness(image: np.ndarray) -> float:
    """The mean level, from 0 to 1, of what is not transparent. NaN if all is."""
    step = max(1, max(image.shape[:2]) // _SIDE)
    sample = image[::step, ::step]
    shown = sample[sample[..., 3] > 0, :3] if image.shape[2] == 4 else sample
    return float(shown.mean() / np.iinfo(image.dtype).max) if shown.size else np.nan


def _of_picture(view: View) -> float:
    return brightness((view.read.small(_SIDE) if isinstance(view.read, PhotoReader) else view.read)())


def without_dark_views(field: LightField, measure: Callable[[View], float] = _of_picture) -> LightField:
    """`field` with a warning that names every view left out. At least two stay."""
    levels = np.array(thread_map(measure, field.views))
    lit = np.percentile(np.nan_to_num(levels), _WELL_LIT, method="higher")
    dark = [view.name for view, level in zip(field.views, levels, strict=True) if level < LEAST_BRIGHTNESS * lit]
    if not dark or len(field.views) - len(dark) < 2:
        return field
    count = f"{len(dark)} dark views" if len(dark) > 1 else "a dark view"
    return replace(
        field,
        views=[view for view in field.views if view.name not in dark],
        grid_steps={name: step for name, step in field.grid_steps.items() if name not in dark},
        warnings=(*field.warnings, f"Left out {count}, under half as bright as the others: {', '.join(dark)}."),
    )
