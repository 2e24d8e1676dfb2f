"""What a user can say about how a data set is to be read."""

from dataclasses import dataclass

from lfopt.errors import InputError

CHOICES = {
    "layout": (
        *("hci", "colmap", "llff", "transforms", "middlebury", "idr", "mvsnet", "metashape", "polycam", "record3d"),
        *("grid", "photos"),
    ),
    "masks": ("object", "ignore", "inverted", "none"),
    "orientation": ("stored", "upright"),
}
# Versions of the rules for reading. A run keeps the one that it was made with.
FIRST_READING, SECOND_READING, PRESENT_READING = 1, 2, 3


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
            1 and 2 recover poses without masks, GPS or a zoom.
    """

    images: str | None = None
    downscale: int | None = None
    layout: str | None = None
    masks: str | None = None
    orientation: str | None = None
    lenslet: int | None = None
    reading: int | None = None

    def __post_init__(self) -> None:
        for name, least in (("downscale", 1), ("lenslet", 2)):
            check_whole(name, getattr(self, name), least)
        for name, choices in (*CHOICES.items(), ("reading", (FIRST_READING, SECOND_READING, PRESENT_READING))):
            if (value := getattr(self, name)) not in (None, *choices):
                raise InputError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}.")
        if not isinstance(self.images, str | None):
            raise InputError(f"images must be text, not {self.images!r}.")

    @property
    def as_first_release(self) -> bool:
        return self.reading == FIRST_READING

    @property
    def as_released(self) -> bool:
        """Whether the rules are those of the first or the second release."""
        return self.reading in (FIRST_READING, SECOND_READING)


def check_whole(name: str, value: object, least: int) -> None:
    """Refuses what is neither None nor a whole number from `least`."""
    if value is not None and (not isinstance(value, int) or isinstance(value, bool) or value < least):
        raise InputError(f"{name} must be a whole number from {least}, not {value!r}.")
