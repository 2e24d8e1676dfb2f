"""From a place in a photograph, as a picture viewer shows its file, to that place in the view made of it."""

from pathlib import PurePosixPath

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.images import ORIENTATIONS, swaps_sides, undoing
from lfopt.formats.photo import PhotoReader
from lfopt.scene import LightField, View


def named_view(field: LightField, name: str) -> View:
    """The view of that name. Whoever reads pixels off a file may well name the file, so its suffix can stay on."""
    stem, names = name.removesuffix(PurePosixPath(name).suffix), {view.name for view in field.views}
    return field.view(stem if stem in names and name not in names else name)


def view_pixel(view: View, x: float, y: float) -> np.ndarray:
    """Where the middle of the file's pixel (x, y) lies on `view.camera`, once reduced, undistorted and turned.

    The file's pixels count from 0 at the top left of the picture, stood upright by its EXIF tag. A view that comes
    from no file of its own is taken as it is.
    """
    place, reader = np.array([x, y], float) + 0.5, view.read
    if not isinstance(reader, PhotoReader):
        _check_inside(view, place, np.array([view.camera.width, view.camera.height]))
        return place
    header = reader.header
    size = np.array([header.width, header.height])[:: -1 if swaps_sides(header.orientation) else 1]
    _check_inside(view, place, size)
    for orientation in (undoing(header.orientation), reader.orientation):
        place, size = _oriented(place, size, *ORIENTATIONS[orientation])
    place = place / reader.factor
    if (lens := reader.photo.lens).distorts:
        place = lens.undistort_pixels(place, reader.camera.K)
        if np.isnan(place).any():
            raise InputError(f"The lens of {view.name} is not calibrated at {x:g} {y:g}. Pick nearer to the middle.")
    return _oriented(place, np.array([reader.camera.width, reader.camera.height]), False, reader.turns)[0]


def _check_inside(view: View, place: np.ndarray, size: np.ndarray) -> None:
    if not ((place >= 0) & (place <= size)).all():
        x, y = place - 0.5
        raise InputError(
            f"The pixel {x:g} {y:g} lies outside {view.name}, which is {size[0]} wide and {size[1]} high. "
            "Give x and then y, from the top left."
        )


def _oriented(place: np.ndarray, size: np.ndarray, mirrored: bool, turns: int) -> tuple[np.ndarray, np.ndarray]:
    """A place and its picture's size, after a mirroring and then quarter turns to the left."""
    if mirrored:
        place = np.array([size[0] - place[0], place[1]])
    for _ in range(turns):
        place, size = np.array([place[1], size[0] - place[0]]), size[::-1]
    return place, size
