"""Gives the views of any layout their masks, and tells an object's silhouette from a mask of things to ignore."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.images import read_header
from lfopt.formats.lens import Lens
from lfopt.formats.masks import looks_like_mask, loose_masks, marks_distractors, mask_folders, match_masks
from lfopt.formats.options import ReadOptions
from lfopt.formats.photo import PhotoReader, is_swapped, readers_of, same_shape, with_readers
from lfopt.formats.text import some_of
from lfopt.scene import LightField
from lfopt.scene.notes import Note
from lfopt.threads import thread_map

# Transparency is empty space if it surrounds the subject: it takes this share of the rim, and of the whole image.
CUTOUT_RIM_SHARE = 0.5
MASK_RIM_SHARE = 0.6  # more, since a mask of the sky may take half of the rim
CUTOUT_AREA_SHARE = 0.15
MASKED_SHARE = 0.8  # of the views; an object's masks miss few of them
_JUDGED_MASKS = 7  # spread over the views; an odd number for a majority, and few to read
_JUDGED_SIDE = 200  # pixels; only coarse shares of a mask are measured


def with_transparency(field: LightField, roots: Sequence[Path], options: ReadOptions) -> LightField:
    """`field`, fresh from its reader, with the masks that lie in or below `roots`, and `cutouts` decided."""
    if options.masks == "none":
        field = with_readers(field, lambda _, reader: replace(_with_mask(reader, None, False), finds_overlay=False))
    elif not options.as_first_release:
        field = _with_found_masks(field, roots)
    if options.masks == "inverted":
        field = with_readers(field, lambda _, each: _with_mask(each, each.photo.mask, not each.photo.mask_inverted))
    readers = readers_of(field)
    masked = [reader for reader in readers.values() if reader.photo.mask]
    field = replace(field, warnings=field.warnings + _shape_warnings(masked))
    if options.masks in ("object", "inverted") and not masked:
        has_alpha = any(reader.header.has_alpha for reader in readers.values())
        if options.masks == "inverted" or not has_alpha:
            raise InputError(f"{roots[0]}: `masks={options.masks!r}` needs masks, and none match. Put them in masks/.")
    is_told = options.masks in ("object", "ignore")
    cutouts, notes = (options.masks == "object", ()) if is_told else _guess(field, masked, options)
    field = replace(field, cutouts=cutouts, warnings=field.warnings + notes)
    return (
        with_readers(_views_with_silhouettes(field), lambda _, reader: replace(reader, cutout=True))
        if cutouts
        else field
    )


def _with_mask(reader: PhotoReader, mask: Path | None, inverted: bool) -> PhotoReader:
    return replace(reader, photo=replace(reader.photo, mask=mask, mask_inverted=inverted))


def _with_found_masks(field: LightField, roots: Sequence[Path]) -> LightField:
    """Gives masks to the views for which the pose file names none."""
    photos = [reader.photo for reader in readers_of(field).values()]
    paths, given = [photo.path for photo in photos], {photo.mask for photo in photos}
    bare = {photo.path for photo in photos if photo.mask is None}
    found: dict[Path, tuple[Path, bool]] = {}
    warnings = []
    for folder, masks in mask_folders(roots, paths).items():
        matched = match_masks(masks, paths)
        new = {path: (mask, marks_distractors(folder)) for path, mask in matched.items() if path in bare}
        bare -= new.keys()
        found |= new
        strays = [mask.name for mask in masks if mask not in given | set(matched.values())]
        if not masks:
            warnings.append(f"{folder.name}/ holds no images, so no masks come from it. Save them as PNG.")
        elif strays and bare:
            warnings.append(
                f"{len(strays)} masks in {folder.name}/ match no view: {some_of(strays)}. "
                f"Name each after its photograph, as {min(bare).stem}.png."
            )
        elif not new and given.isdisjoint(masks) and not folder.name.rpartition("_")[2].isdecimal():
            warnings.append(f"The masks in {folder.name}/ are not used, since the views have others.")
    loose = [mask for mask in loose_masks(roots, paths) if mask not in given] if bare else []
    if loose and looks_like_mask(loose[0]):
        matched = match_masks(loose, paths)
        found |= {path: (mask, False) for path, mask in matched.items() if path in bare}
        if not matched and 2 * len(loose) >= len(paths):
            warnings.append(f"{len(loose)} masks match no view: {some_of([mask.name for mask in loose])}.")
    field = with_readers(field, lambda _, r: _with_mask(r, *found[r.photo.path]) if r.photo.path in found else r)
    return replace(field, warnings=(*field.warnings, *warnings))


def _shape_warnings(masked: Sequence[PhotoReader]) -> tuple[str, ...]:
    """Also refuses a mask that is damaged."""
    masks = {reader.photo.mask: reader for reader in masked if reader.photo.mask}
    stretched = []
    for (mask, reader), header in zip(masks.items(), thread_map(read_header, masks), strict=True):
        can_turn = reader.orientation != 1 or reader.header.turned or header.turned
        size = header.width, header.height
        if not same_shape(reader.camera, *size) and not (can_turn and is_swapped(reader.camera, *size)):
            stretched.append(mask.name)
    if not stretched:
        return ()
    return (
        f"The masks {some_of(stretched)} have another shape than their photographs, and were stretched to fit. "
        "If they belong to other pictures, leave them out with `masks='none'`.",
    )


def _guess(field: LightField, masked: Sequence[PhotoReader], options: ReadOptions) -> tuple[bool, tuple[str, ...]]:
    """Whether the views are cut-outs, and what to tell the user. The data set's test views have no say."""
    readers = list(readers_of(field).values())
    training = [reader for reader in readers if reader.photo.role == "train"] or readers
    if masked and field.cutouts:  # the layout says so
        return True, ()
    if masked:
        count, with_mask = f"{len(masked)} of the {len(readers)} views", [each for each in training if each.photo.mask]
        is_usual = len(with_mask) >= MASKED_SHARE * len(training)
        if not options.as_first_release and is_usual and _are_silhouettes(with_mask):
            return True, (
                Note(
                    f"Masks outline an object in {count}, so all else is taken as empty space. "
                    "If they only hide things, pass `masks='ignore'`."
                ),
            )
        return False, (
            f"Masks hide parts of {count}; those pixels are ignored. If they outline an object, pass "
            "`masks='object'`, and if they hide the wrong parts, `masks='inverted'`.",
        )
    if not training or not all(reader.header.has_alpha for reader in training):
        return False, ()
    if options.as_first_release and any(reader.photo.lens.distorts for reader in readers):
        return False, ()
    judged = next((each for each in training if each is not readers[0]), readers[0])  # no holdout takes view 1
    clear = _is_clear(judged)
    if clear.all() and not options.as_released:  # a wholly masked view says nothing of the others
        clear = next((each for each in map(_is_clear, training[::-1]) if not each.all()), clear)
    # A fisheye's image circle surrounds the scene too, but is the same in every view.
    is_circle = judged.photo.lens.fisheye and np.array_equal(clear, _is_clear(training[-1]))
    if surrounds(clear, CUTOUT_RIM_SHARE) and not is_circle and judged.photo.image_circle is None:
        return True, ()
    note = "Transparent pixels are ignored. If they are the empty space round an object, pass `masks='object'`."
    return False, (note,) if clear.mean() > CUTOUT_AREA_SHARE else ()


def _is_clear(reader: PhotoReader) -> np.ndarray:
    return replace(reader, photo=replace(reader.photo, lens=Lens()))()[..., 3] == 0


def _are_silhouettes(readers: Sequence[PhotoReader]) -> bool:
    """Whether the masks surround something in most views, and change. A vignette or a rig's mask stays the same."""
    chosen = np.unique(np.linspace(0, len(readers) - 1, _JUDGED_MASKS).round().astype(int)).tolist()
    hidden = thread_map(lambda index: readers[index].small(_JUDGED_SIDE).mask_weights() < 0.5, chosen)
    if all(np.array_equal(each, hidden[0]) for each in hidden):
        return False
    return 2 * sum(surrounds(each, MASK_RIM_SHARE) for each in hidden) > len(hidden)


def surrounds(clear: np.ndarray, rim_share: float) -> bool:
    rim = np.concatenate([clear[0], clear[-1], clear[:, 0], clear[:, -1]])
    return bool(rim.mean() > rim_share and clear.mean() > CUTOUT_AREA_SHARE)


def _views_with_silhouettes(field: LightField) -> LightField:
    """Drops the views that lack a silhouette, since each would count its whole picture as the object."""
    readers = readers_of(field)
    bare = [
        name
        for name, reader in readers.items()
        if not (reader.photo.mask or reader.header.has_alpha or reader.photo.role != "train")
    ]
    if not bare:
        return field
    warning = f"Skipped {len(bare)} views that have no mask of the object: {some_of(bare)}."
    views = [view for view in field.views if view.name not in bare]
    return replace(field, views=views, warnings=(*field.warnings, warning))
