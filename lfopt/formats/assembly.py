"""What every layout does once its files are parsed: name, size and check the views."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.folders import NoImagesError
from lfopt.formats.images import ImageHeader, read_header
from lfopt.formats.limits import MAX_VIEWS, check_limit
from lfopt.formats.photo import WORKING_PIXELS, Photo, PhotoReader, photo_reader, same_shape
from lfopt.formats.text import located, some_of
from lfopt.scene import LightField, View

# Cameras stand in one place if they differ by no more than the rounding of a pose file. The absolute bound keeps
# a capture in map coordinates, millions of units from the origin, from counting as one place.
SAME_PLACE_RELATIVE = 1e-5
SAME_PLACE_ABSOLUTE = 1e-3
# Transparency is empty space if it surrounds the subject: it takes this share of the rim, and of the whole image.
CUTOUT_RIM_SHARE = 0.5
CUTOUT_AREA_SHARE = 0.15


def assemble(
    layout: str, source: Path, photos: Sequence[Photo], downscale: int | None, *, object_masks: bool = False
) -> LightField:
    """The light field of `photos`, whose poses come from `source`. Checks every header, and keeps no pixels.

    With `object_masks`, the masks outline the object rather than hide parts of the scene.
    """
    check_limit(source, len(photos), MAX_VIEWS, "views")
    photos = sorted(photos, key=lambda photo: (photo.path.name, photo.path.as_posix()))
    headers = [read_header(photo.path) for photo in photos]
    for photo in photos:
        if photo.mask is not None:
            read_header(photo.mask)
    readers = [photo_reader(photo, header, downscale) for photo, header in zip(photos, headers, strict=True)]
    names = view_names([photo.path for photo in photos])
    views = [View(name, reader.camera, reader) for name, reader in zip(names, readers, strict=True)]
    with located(source):
        check_baseline(views)
    return LightField(
        views,
        layout,
        source,
        cutouts=object_masks or _are_cut_out(photos, headers, views),
        warnings=_size_warnings(readers, automatic=downscale is None)
        + (() if object_masks else _mask_warnings(photos)),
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


def principal_point_warnings(source: Path, photos: Sequence[Photo]) -> tuple[str, ...]:
    """For layouts that give no image size, where a resized image shows only in where the principal point falls."""
    if all(0.25 < photo.camera.K[0, 2] / photo.camera.width < 0.75 for photo in photos):
        return ()
    return (
        f"A principal point in {source.name} is far from the middle of its image. If the images were resized, "
        "scale K to match: this layout does not record their original size.",
    )


def _size_warnings(readers: Sequence[PhotoReader], automatic: bool) -> tuple[str, ...]:
    warnings = []
    reduced = [reader for reader in readers if reader.factor > 1]
    if automatic and reduced:
        first = reduced[0]
        warnings.append(
            f"Reduced {len(reduced)} photos to the working size of at most {WORKING_PIXELS / 1e6:g} megapixels: "
            f"{first.size[0]} × {first.size[1]} becomes {first.camera.width} × {first.camera.height}. "
            "Choose another factor with `downscale=...`; 1 keeps the full size."
        )
    if turned := [reader.photo.path.name for reader in readers if reader.upright]:
        warnings.append(
            f"Applied the EXIF rotation of {some_of(turned)}: the stored width and height are swapped against the "
            "calibration, so the poses refer to the upright pictures."
        )
    if stretched := [reader.photo.path.name for reader in readers if not same_shape(reader.photo.camera, *reader.size)]:
        warnings.append(
            f"The aspect ratio of {some_of(stretched)} differs from the calibration's. The intrinsics were stretched "
            "to fit, which is wrong if the images were cropped."
        )
    return tuple(warnings)


def _mask_warnings(photos: Sequence[Photo]) -> tuple[str, ...]:
    masked = sum(photo.mask is not None for photo in photos)
    return (f"Masks hide parts of {masked} of the {len(photos)} views; those pixels are ignored.",) if masked else ()


def _are_cut_out(photos: Sequence[Photo], headers: Sequence[ImageHeader], views: Sequence[View]) -> bool:
    """Whether the images' own alpha surrounds the subject. The data set's test views have no say."""
    training = [index for index, photo in enumerate(photos) if photo.role == "train"] or list(range(len(photos)))
    # Masks and undistortion also make pixels transparent, and these hide the scene rather than show empty space.
    if not all(headers[index].has_alpha for index in training) or any(p.mask or p.lens.distorts for p in photos):
        return False
    judged = next((index for index in training if index > 0), 0)  # holding out every Nth view never takes view 1
    clear = views[judged].rgba()[..., 3] == 0
    rim = np.concatenate([clear[0], clear[-1], clear[:, 0], clear[:, -1]])
    return bool(rim.mean() > CUTOUT_RIM_SHARE and clear.mean() > CUTOUT_AREA_SHARE)
