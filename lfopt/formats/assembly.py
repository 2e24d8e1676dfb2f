"""What every layout does once its files are parsed: name, size and check the views."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.cameras import check_plausible, with_exact_rotations
from lfopt.formats.folders import NoImagesError, as_text
from lfopt.formats.images import read_header, swaps_sides
from lfopt.formats.limits import MAX_VIEWS, check_limit
from lfopt.formats.photo import WORKING_PIXELS, PhotoFile, PhotoReader, photo_reader, readers_of, same_shape
from lfopt.formats.picture_cache import PictureCache
from lfopt.formats.text import located, some_of
from lfopt.scene import LightField, View
from lfopt.scene.notes import Note
from lfopt.threads import thread_map

# Cameras stand in one place if they differ by no more than the rounding of a pose file. The absolute bound keeps
# a capture in map coordinates, millions of units from the origin, from counting as one place.
SAME_PLACE_RELATIVE = 1e-5
SAME_PLACE_ABSOLUTE = 1e-3
# How two warnings begin, which the survey takes back if it finds the cause.
STRETCHED, OFF_CENTRE = "The aspect ratio of", "The principal point is far from the middle of the picture"


def assemble(layout: str, source: Path, photos: Sequence[PhotoFile], downscale: int | None) -> LightField:
    """The light field of `photos`, whose poses come from `source`. Checks every header, and keeps no pixels."""
    check_limit(source, len(photos), MAX_VIEWS, "views")
    for photo in photos:
        with located(f"{source}, {photo.path.name}"):
            check_plausible(photo.camera)
    photos = sorted(photos, key=lambda photo: (as_text(photo.path.name), as_text(photo.path.as_posix())))
    cameras = with_exact_rotations([photo.camera for photo in photos])
    photos = [replace(photo, camera=camera) for photo, camera in zip(photos, cameras, strict=True)]
    readers = thread_map(lambda photo: photo_reader(photo, read_header(photo.path), downscale), photos)
    cache = PictureCache()
    readers = [replace(each, cache=cache) for each in readers]
    names = [as_text(name) for name in view_names([photo.path for photo in photos])]
    views = [View(name, reader.camera, reader) for name, reader in zip(names, readers, strict=True)]
    with located(source):
        check_baseline(views)
    return LightField(
        views,
        layout,
        source,
        warnings=_size_warnings(readers, automatic=downscale is None)
        + _turn_warnings(readers)
        + _colour_warnings(readers),
        test_views=tuple(name for name, photo in zip(names, photos, strict=True) if photo.role == "test"),
        spare_views=tuple(name for name, photo in zip(names, photos, strict=True) if photo.role == "spare"),
    )


def check_baseline(views: Sequence[View]) -> None:
    """Refuses views from which no depth can be found."""
    if len(views) < 2:
        raise InputError(f"depth needs at least two views, but there {'is only one' if views else 'are none'}.")
    centres = np.array([view.camera.centre for view in views])
    if np.ptp(centres, axis=0).max() <= min(SAME_PLACE_RELATIVE * np.abs(centres).max(), SAME_PLACE_ABSOLUTE):
        raise InputError(
            f"all {len(views)} cameras stand in one place, so the views hold no depth. "
            "Check the translations and that the poses are not inverted, or photograph from several positions."
        )


def view_names(paths: Sequence[Path]) -> list[str]:
    """Each file's stem, with as many of its folders as it takes to tell equal stems apart."""
    folders = [[part for part in path.parent.parts if part not in ("..", path.anchor)] for path in paths]
    twins = Counter(path.with_suffix("") for path in paths)
    names = [path.name if twins[path.with_suffix("")] > 1 else path.stem for path in paths]
    for _ in range(max(map(len, folders), default=0)):
        counts = Counter(names)
        names = [
            f"{above.pop()}/{name}" if counts[name] > 1 and above else name
            for name, above in zip(names, folders, strict=True)
        ]
    return names


def data_set_folder(field: LightField) -> Path | None:
    """The innermost folder that holds both the poses and the photographs."""
    if field.path is None:
        return None
    try:
        return Path(os.path.commonpath([field.path, *(each.photo.path.parent for each in readers_of(field).values())]))
    except ValueError:  # they lie on different drives
        return None


def missing_warnings(source: Path, listed: Sequence[str], found: Sequence[Path | None]) -> tuple[str, ...]:
    """One warning for all the listed images that have no file. It is an error if none has."""
    missing = [name for name, path in zip(listed, found, strict=True) if path is None]
    if not listed:
        raise NoImagesError(f"{source}: it lists no images. Check that it was written to the end.")
    if len(missing) == len(listed):
        raise NoImagesError(
            f"{source}: none of the {len(listed)} images that it lists was found ({some_of(missing)}). "
            "Put them in the data set's folder, or name their subfolder with `images=...`."
        )
    if not missing:
        return ()
    return (
        f"Skipped {len(missing)} of the {len(listed)} frames in {source.name}, having no image: {some_of(missing)}.",
    )


def principal_point_warnings(source: Path, photos: Sequence[PhotoFile]) -> tuple[str, ...]:
    """For layouts that give no image size, where a resized image shows only in where the principal point falls."""
    if all(0.25 < photo.camera.K[0, 2] / photo.camera.width < 0.75 for photo in photos):
        return ()
    return (
        f"{OFF_CENTRE} in {source.name}. If the images were resized, "
        "scale K to match: this layout does not record their original size.",
    )


def _size_warnings(readers: Sequence[PhotoReader], automatic: bool) -> tuple[str, ...]:
    warnings: list[str] = []
    reduced = [reader for reader in readers if reader.factor > 1]
    if automatic and reduced:
        first = reduced[0]
        warnings.append(
            Note(
                f"Reduced {len(reduced)} photos to the working size of at most {WORKING_PIXELS / 1e6:g} megapixels: "
                f"{first.size[0]} × {first.size[1]} becomes {first.camera.width} × {first.camera.height}. "
                "Choose another factor with `downscale=...`; 1 keeps the full size."
            )
        )
    if stretched := [reader.photo.path.name for reader in readers if not same_shape(reader.photo.camera, *reader.size)]:
        warnings.append(
            f"{STRETCHED} {some_of(stretched)} differs from the calibration's. The intrinsics were stretched "
            "to fit, which is wrong if the images were cropped."
        )
    return tuple(warnings)


def _colour_warnings(readers: Sequence[PhotoReader]) -> tuple[str, ...]:
    unread = [reader for reader in readers if reader.header.colour_fault]
    if not unread:
        return ()
    return (
        f"The colours of {some_of([reader.photo.path.name for reader in unread])} are taken as sRGB, since "
        f"{unread[0].header.colour_fault}. If they look wrong, convert the pictures to sRGB.",
    )


def _turn_warnings(readers: Sequence[PhotoReader]) -> tuple[str, ...]:
    """Of the pictures whose width and height are swapped. If most are, and no tag explains it, that is an error."""
    turned = [reader for reader in readers if reader.orientation != 1]
    tagged = [reader for reader in turned if reader.header.turned or swaps_sides(reader.header.applied)]
    untagged = [reader for reader in turned if reader not in tagged]
    if 2 * len(untagged) > len(readers):
        photo, header = untagged[0].photo, untagged[0].header
        raise InputError(
            f"{photo.path}: the image is {header.width} × {header.height} but its calibration is for "
            f"{photo.camera.width} × {photo.camera.height}: width and height are swapped. It was probably rotated, by "
            "its EXIF tag or by hand, after the poses were found. Use the images as they were then, or find the "
            "poses again."
        )
    causes = (
        (tagged, "Turned {} by the EXIF rotation: as decoded, width and height are swapped against the calibration."),
        (untagged, "Width and height of {} are swapped against the calibration, so a quarter turn is taken back."),
    )
    return tuple(text.format(some_of([each.photo.path.name for each in group])) for group, text in causes if group)
