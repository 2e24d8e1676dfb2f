"""From a path or from settings to a light field that is ready to fit."""

from dataclasses import dataclass, fields, replace
from dataclasses import field as attribute
from os import PathLike
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from lfopt.api.scene_files import variants
from lfopt.api.settings import SOURCE_KEYS, Settings
from lfopt.errors import InputError
from lfopt.formats import is_data_set, read_field
from lfopt.formats.layouts.view_array import field_from_grid
from lfopt.formats.options import ReadOptions
from lfopt.runs.files import SETTINGS
from lfopt.runs.folder import is_output_folder
from lfopt.scalars import plain
from lfopt.scene import Holdout, LightField
from lfopt.scene.selection import Selection
from lfopt.stereo.survey import reframed, survey, upright, without_overlays
from lfopt.synthetic.field import checked_arguments, synthetic_field


@dataclass(frozen=True)
class Origin:
    """The settings that read a data set so, and the field as its files gave it, before anything was estimated."""

    source: dict[str, Any]
    as_read: LightField


@dataclass(frozen=True, eq=False)
class LoadedField(LightField):
    """A field that knows where it came from, so that a run on it can be repeated. A changed copy does not."""

    origin: Origin | None = attribute(default=None, init=False, repr=False)


def load(
    path: str | PathLike[str] | ArrayLike,
    *,
    images: str | None = None,
    downscale: int | None = None,
    layout: str | None = None,
    masks: str | None = None,
    orientation: str | None = None,
    lenslet: int | None = None,
    mosaic: str | None = None,
    axes: str | None = None,
    camera_moves: str | None = None,
) -> LightField:
    """The light field of a data set's folder, its pose file, a file of all its views, a video or a scene file.

    Pixels are read when needed. What the files leave out, such as the depth range, is estimated from the images.

    Args:
        path: Or the views of a camera grid as one array, such as [row, column, y, x, colour]. They are copied.
        images: The subfolder of images, such as `images_4`, where the usual one is not wanted; or the array in a file.
        downscale: Divides the size of the image files, in place of the automatic working size.
        layout: Which layout to read, such as `transforms`, `grid` or `photos`, where a folder could be several.
        masks: Masks outline the `object`, or black is to `ignore`, or they are `inverted`; `none` leaves them out.
        orientation: Whether the poses describe the pixels as `stored`, or `upright` as their EXIF tag shows them.
        lenslet: The pixels along the side of each lenslet, in a picture that interleaves the views of a grid.
        mosaic: The columns and rows of a picture that holds its views side by side, such as `8x6`.
        axes: The order of an array's axes, such as `uvyxc`: rows and columns of views, of pixels, and channels.
        camera_moves: `right`, `left`, `down` or `up` from view to view, in a grid with no calibration. The wrong one
            swaps near and far.
    """
    flags: dict[str, Any] = {"images": images, "downscale": downscale, "layout": layout, "masks": masks}
    flags |= {"orientation": orientation, "lenslet": lenslet, "mosaic": mosaic, "axes": axes}
    flags = {name: plain(value) for name, value in (flags | {"camera_moves": camera_moves}).items()}
    if not isinstance(path, str | PathLike):
        return field_for_fit(field_from_grid(path, ReadOptions(**flags)), None)
    found = [variant.settings for variant in variants(Path(path), flags)]
    tables = [each.table() | each.read_options() for each in found]  # an effort may have chosen the size
    sources = [{key: table[key] for key in SOURCE_KEYS if table.get(key) is not None} for table in tables]
    if any(source != sources[0] for source in sources):
        raise InputError(f"{path} sweeps over several scenes. Name one of them.")
    as_read = read_source(found[0])
    surveyed = field_for_fit(as_read, None)
    field = LoadedField(**{item.name: getattr(surveyed, item.name) for item in fields(LightField)})
    object.__setattr__(field, "origin", Origin(sources[0], as_read))
    return field


def read_source(settings: Settings) -> LightField:
    """The field that `data` or `synthetic` names, as it is."""
    if settings.data is not None:
        if is_output_folder(settings.data) and not is_data_set(settings.data):
            raise InputError(
                f"{settings.data} holds results, not a data set. To repeat a run, pass its {SETTINGS} instead."
            )
        return read_field(settings.data, **settings.read_options())
    arguments = checked_arguments(settings.synthetic or {})
    for side in ("size", "height"):
        if arguments[side] is not None:
            arguments[side] //= settings.downscale or 1
    return synthetic_field(**arguments)


def field_for_fit(as_read: LightField, holdout: Holdout, inputs: Selection | None = None) -> LightField:
    """The fitted and the held-out views, with what its files leave out estimated from the fitted views alone."""
    fitted, held_out = as_read.split(holdout, inputs)
    if held_out and len(fitted.views) < 2:
        raise InputError(
            f"Holding out {len(held_out)} of the {len(as_read.views)} views leaves fewer than the two that depth "
            f"needs. {'Name more inputs' if inputs else 'Leave out `holdout=...`, or add views'}."
        )
    used = {*fitted.views, *held_out}
    field = replace(as_read, views=[view for view in as_read.views if view in used])
    unseen = {view.name for view in held_out}
    if not field.earlier_reading:  # a run of an earlier release keeps the cameras and pixels that it was fitted to
        field = reframed(without_overlays(field, unseen), unseen)
    return survey(upright(field, unseen), unseen)
