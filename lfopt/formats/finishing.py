"""The last step of reading any layout: masks, the range of levels, and the orientation that the user asked for."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.assembly import data_set_folder
from lfopt.formats.images import tone_of, undoing
from lfopt.formats.options import ReadOptions
from lfopt.formats.photo import PhotoReader, readers_of, with_readers
from lfopt.formats.transparency import with_transparency
from lfopt.formats.true_depth import with_true_depth
from lfopt.scene import LightField

_WITHOUT_UNITS = ("grid", "photos")  # no true depth can be compared with these
_SAME_PLACE = 1e-3  # of the cameras' spread; two pose files that agree this well differ only by rounding


def finished(field: LightField, given: Path, options: ReadOptions) -> LightField:
    """`field`, fresh from the reader of the `given` path, with all that lies beside its poses and pictures."""
    readers = readers_of(field)
    if not readers:
        return field
    roots = [data_set_folder(field), given if given.is_dir() else given.parent]
    home = next(iter(readers.values())).photo.path.parent
    if roots[0] == home and home.name.lower().startswith(("image", "rgb", "frames", "input")):
        roots.append(home.parent)
    field = with_readers(field, lambda _, reader: _oriented(reader, options))
    field = with_transparency(field, list(dict.fromkeys(filter(None, roots))), options)
    deep = [each.photo.path for each in readers.values() if each.header.deep and each.photo.role == "train"]
    if not options.as_first_release and (tone := tone_of(deep)):
        field = with_readers(field, lambda _, reader: replace(reader, tone=tone) if reader.header.deep else reader)
        field = replace(field, warnings=(*field.warnings, tone.describe()))
    return field if field.format in _WITHOUT_UNITS else with_true_depth(field)


def as_told(field: LightField, options: ReadOptions) -> LightField:
    """`field` with what the user says of a grid, for the survey. A setting that cannot apply gets a warning."""
    applies = {
        "axes": field.format == "array",
        "mosaic": field.format in ("mosaic", "quilt"),
        "camera_moves": bool(field.grid_steps),
    }
    notes = [
        f"`{name}={value!r}` has no effect on the layout {field.format}."
        for name, does in applies.items()
        if (value := getattr(options, name)) and not does
    ]
    return replace(
        field,
        camera_moves=options.camera_moves or field.camera_moves,
        earlier_reading=options.takes_grids_as_they_are,
        warnings=(*field.warnings, *notes),
    )


def _oriented(reader: PhotoReader, options: ReadOptions) -> PhotoReader:
    """Applies the `orientation` option to a picture with an EXIF tag, if its shape fits the camera either way."""
    header = reader.header
    if options.as_first_release:  # it turned no view upright
        return replace(reader, header=replace(header, orientation=1, applied=1), settled=True)
    wanted = header.orientation if options.orientation == "upright" else undoing(header.applied)
    if options.orientation is None or not reader.fits(wanted):
        return reader
    return replace(reader, orientation=wanted, settled=True)


def with_annotations_of(name: str, read: Callable[[], LightField], field: LightField) -> LightField:
    """`field` with the masks and splits of another pose file of its pictures, as nerfstudio writes beside a model."""
    try:
        other = read()
    except InputError as error:
        return replace(field, warnings=(*field.warnings, f"Any masks and splits in {name} are not used. {error}"))
    theirs = {view: reader.photo for view, reader in readers_of(other).items()}

    def annotated(view: str, reader: PhotoReader) -> PhotoReader:
        if view not in theirs:
            return reader
        masked = theirs[view] if theirs[view].mask else reader.photo
        photo = replace(reader.photo, mask=masked.mask, mask_inverted=masked.mask_inverted, role=theirs[view].role)
        return replace(reader, photo=photo)

    shared = [view for view in field.views if view.name in theirs]
    ours = np.array([view.camera.centre for view in shared])
    others = np.array([theirs[view.name].camera.centre for view in shared])
    warnings = field.warnings
    if shared and np.abs(ours - others).max() > _SAME_PLACE * np.ptp(ours, axis=0).max():
        warnings += (
            f"The world frames differ: the mesh will not line up with the cameras of {name}. For a mesh in that "
            "frame, pass `layout='transforms'`.",
        )
    names = {view.name for view in shared}
    return replace(
        with_readers(field, annotated),
        test_views=tuple(view for view in other.test_views if view in names),
        spare_views=tuple(view for view in other.spare_views if view in names),
        warnings=warnings,
    )
