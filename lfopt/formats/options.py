"""What a user can say about how a data set is to be read."""

import re
from dataclasses import dataclass

from lfopt.errors import InputError
from lfopt.formats.axes import spelled_axes

CHOICES = {
    "layout": ("hci", "colmap", "llff", "transforms", "middlebury", "idr", "mvsnet", "metashape", "grid", "photos"),
    "masks": ("object", "ignore", "inverted", "none"),
    "orientation": ("stored", "upright"),
    "camera_moves": ("right", "left", "down", "up"),
}
# Versions of the rules for reading; a run keeps the one it was made with.
READINGS = FIRST_READING, SECOND_READING, PRESENT_READING = 1, 2, 3


@dataclass(frozen=True)
class ReadOptions:
    """`None` leaves a choice to the files and the pictures.

    Attributes:
        images: The subfolder of images, such as `images_4`, where the usual one is not wanted.
        downscale: Divides the size of the image files, in place of the automatic working size.
        layout: Which layout to read, where a folder could be taken for several.
        masks: What masks and alpha mean: they outline the `object`, or black is to `ignore`, or they are `inverted`.
            `none` leaves out the mask files.
        orientation: Whether the poses describe the pixels as `stored`, or `upright` as their EXIF tag shows them.
        lenslet: The pixels along the side of each lenslet, in a picture that interleaves the views of a grid.
        reading: 1 chooses the model, the pictures and the masks as the first release did, for the runs that it made.
            2, like 1, takes a plain grid as it is numbered, with all its views and without rectifying them.
        axes: The order of an array's axes, such as `uvyxc`; see `axes.py`.
        mosaic: The columns and rows of a picture that holds its views side by side, such as `5x5`.
        camera_moves: Which way the camera of a grid with no calibration moves, from one view to the next.
    """

    images: str | None = None
    downscale: int | None = None
    layout: str | None = None
    masks: str | None = None
    orientation: str | None = None
    lenslet: int | None = None
    reading: int | None = None
    axes: str | None = None
    mosaic: str | None = None
    camera_moves: str | None = None

    def __post_init__(self) -> None:
        for name, least in (("downscale", 1), ("lenslet", 2)):
            check_whole(name, getattr(self, name), least)
        for name, choices in (*CHOICES.items(), ("reading", READINGS)):
            if (value := getattr(self, name)) not in (None, *choices):
                raise InputError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}.")
        if not isinstance(self.images, str | None):
            raise InputError(f"images must be text, not {self.images!r}.")
        if self.axes is not None:
            spelled_axes(self.axes)
        if self.mosaic is not None:
            tile_counts(self.mosaic)
        if self.mosaic and self.lenslet:
            raise InputError("mosaic and lenslet are two ways to pack views into a picture. Keep one.")

    @property
    def as_first_release(self) -> bool:
        return self.reading == FIRST_READING

    @property
    def takes_grids_as_they_are(self) -> bool:
        return self.reading in (FIRST_READING, SECOND_READING)


def tile_counts(mosaic: object) -> tuple[int, int]:
    """The columns and rows of `8x6`, or of `5` both ways."""
    found = re.fullmatch(r"\s*([1-9]\d{0,8})(?:\s*[x×,]\s*([1-9]\d{0,8}))?\s*", str(mosaic), re.IGNORECASE)
    if found is None:
        raise InputError(f"mosaic must be the columns and rows of views, such as '8x6', not {mosaic!r}.")
    return int(found[1]), int(found[2] or found[1])


def check_whole(name: str, value: object, least: int) -> None:
    """Refuses what is neither None nor a whole number from `least`."""
    if value is not None and (not isinstance(value, int) or isinstance(value, bool) or value < least):
        raise InputError(f"{name} must be a whole number from {least}, not {value!r}.")
