"""Photographs with no poses: COLMAP recovers them, once, and the model is kept in the user's cache."""

import hashlib
import logging
import os
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from lfopt.errors import InputError
from lfopt.formats.bands import bands_warnings, other_bands
from lfopt.formats.cache import cache_entry, fill_entry
from lfopt.formats.colmap.copies import copy_picture, inner_part, write_mask
from lfopt.formats.colmap.model import Model
from lfopt.formats.colmap.reading import model_suffix, read_model
from lfopt.formats.colmap.recovery import (
    FEWEST_PICTURES,
    NEARLY_ALL,
    ColmapInput,
    Recovered,
    check_colmap,
    placing_message,
    recover_model,
)
from lfopt.formats.colmap.writing import binary_files
from lfopt.formats.gps import Similarity, frame_from_gps, read_fix
from lfopt.formats.images import read_header, tone_of
from lfopt.formats.layouts.colmap import field_from_model
from lfopt.formats.layouts.sfm_masks import follows_object, has_still_backdrop, masked_pictures, shown_part
from lfopt.formats.limits import MAX_VIEWS, check_limit
from lfopt.formats.masks import find_masks
from lfopt.formats.options import ReadOptions
from lfopt.formats.overlays import find_overlays_in_files
from lfopt.formats.photo import PhotoReader
from lfopt.formats.text import read_bytes, some_of
from lfopt.progress import stage_logger
from lfopt.scene import LightField
from lfopt.threads import thread_map

log = logging.getLogger(__name__)

# These must stay: finished runs find the poses that they were fitted to by their keys.
_RELEASED_KEY, _PRESENT_KEY = b"1", b"2"
_REMARKS = "remarks.txt"  # beside the model: what the user is told of it


@dataclass(frozen=True)
class _Capture:
    """Photographs in or below a `folder`, with the readers of those that are `masked`.

    Attributes:
        cutouts: Whether the masks outline an object.
    """

    folder: Path
    paths: Sequence[Path]
    options: ReadOptions
    masked: Mapping[Path, PhotoReader]
    cutouts: bool

    @property
    def hides_overlays(self) -> bool:
        return not self.options.as_released and self.options.masks != "none"

    def name(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()


def read_photos(root: Path, paths: Sequence[Path], options: ReadOptions) -> LightField:
    """The light field of photographs, with poses from structure from motion."""
    bands = [] if options.as_released else other_bands(paths)
    paths = [path for path in paths if path not in bands]
    folder = Path(os.path.commonpath([path.parent for path in paths]))
    if len(paths) < FEWEST_PICTURES:
        raise InputError(
            f"{folder}: there are no poses, and recovering them needs at least {FEWEST_PICTURES} photographs, "
            f"but there {'is only one' if len(paths) == 1 else 'are only two'}."
        )
    check_limit(folder, len(paths), MAX_VIEWS, "photographs")
    masked, cutouts = ({}, False) if options.as_released else masked_pictures(root, folder, paths, options)
    capture = _Capture(folder, paths, options, masked, cutouts)
    kept = cache_entry("poses", _fingerprint(capture))
    if model_suffix(kept) is None:
        check_colmap(folder, "sfm")
        fill_entry(kept, lambda entry: model_suffix(entry) is not None, partial(_keep_poses, capture))
    model = read_model(kept)
    posed = [folder / image.name for image in model.images.values()]
    field = field_from_model("photos", folder, model, posed, find_masks(root, posed), options.downscale, set(bands))
    note = f"The photographs had no poses. COLMAP recovered {len(posed)} of {len(paths)}; its model is kept in {kept}."
    remarks = Recovered([len(posed)]).remarks(len(paths))
    with suppress(OSError):
        remarks = (kept / _REMARKS).read_text(encoding="utf-8", errors="replace")
    if left_out := sorted({capture.name(home) for home in {p.parent for p in paths} - {p.parent for p in posed}}):
        remarks += f" None in {some_of(left_out)} was placed. If that is another scene, pass its folder alone."
    note = note + remarks if left_out else placing_message(note + remarks, len(posed), len(paths))
    return replace(field, warnings=(note, *bands_warnings(bands), *field.warnings))


def _fingerprint(capture: _Capture) -> str:
    """Depends on names and contents alone, so a folder that is moved or copied keeps its poses."""
    key = _RELEASED_KEY if capture.options.as_released else _PRESENT_KEY + bytes([capture.hides_overlays])
    digest = hashlib.sha256(key)
    for path in capture.paths:
        digest.update(os.fsencode(capture.name(path)) + hashlib.sha256(read_bytes(path)).digest())
        if reader := capture.masked.get(path):
            digest.update(bytes([capture.cutouts, reader.photo.mask_inverted]))
            digest.update(read_bytes(reader.photo.mask) if reader.photo.mask else b"")
    return digest.hexdigest()[:24]


def _keep_poses(capture: _Capture, target: Path) -> None:
    message = "Recovering the poses of %d photographs with COLMAP. This may take minutes, once."
    log.info(message, len(capture.paths), extra={"explains_pause": True})
    model, recovered = _object_model(capture, target) if capture.cutouts else _model(capture, target, masked=True)
    remarks = recovered.remarks(len(capture.paths))
    if not capture.options.as_released:
        centres = np.array([-image.R.T @ image.t for image in model.images.values()])
        fixes = thread_map(read_fix, [capture.folder / image.name for image in model.images.values()])
        frame, said = frame_from_gps(centres, fixes)
        model, remarks = _moved(model, frame) if frame else model, remarks + said
    for name, content in {**binary_files(model), _REMARKS: remarks.encode()}.items():
        (target / name).write_bytes(content)


def _object_model(capture: _Capture, place: Path) -> tuple[Model, Recovered]:
    """With the object's surroundings or without: the likelier way first, and the other if that falls short."""
    readers = {capture.name(path): reader for path, reader in capture.masked.items()}
    on_turntable = has_still_backdrop(list(readers.values()))
    broken, refusals = [], []
    for masked in (on_turntable, not on_turntable):
        try:
            model, recovered = _model(capture, place, masked)
        except InputError as error:
            refusals.append(error)
            continue
        is_of_object = masked or follows_object(model, readers)
        if is_of_object and len(model.images) >= NEARLY_ALL * len(readers):
            return model, recovered
        if is_of_object or not on_turntable:  # a plain object has few points, though it stood still
            broken.append((model, recovered))
    if not broken:
        raise refusals[0]
    return max(broken, key=lambda each: len(each[0].images))


def _model(capture: _Capture, place: Path, masked: bool) -> tuple[Model, Recovered]:
    """COLMAP's model, under the photographs' own names. It works in a folder in `place`."""
    # An unmasked picture among cut-outs would bring its backdrop back.
    paths = list(capture.masked) if masked and capture.cutouts else capture.paths
    headers, tone = thread_map(read_header, paths), tone_of(paths)
    overlays = find_overlays_in_files(paths) if capture.hides_overlays else {}
    readers = capture.masked if masked else {}
    with tempfile.TemporaryDirectory(dir=place, ignore_cleanup_errors=True) as scratch:
        copies, masks = Path(scratch, "images"), Path(scratch, "masks") if readers or overlays else None

        def prepared(number: int) -> str:
            path, header = paths[number], headers[number]
            shown = shown_part(readers[path]) if path in readers else None
            copy = copy_picture(path, copies / f"{number:05}", tone, shown if capture.cutouts else None)
            if shown is not None and not capture.cutouts:  # a small object needs every feature, up to its outline
                shown = inner_part(shown)
            if path in overlays:
                clear = inner_part(overlays[path].mask(header.width, header.height))
                shown = clear if shown is None else shown & np.asarray(Image.fromarray(clear).resize(shown.shape[::-1]))
            if masks:
                write_mask(masks, copy, shown)
            return copy.name

        copies.mkdir()
        originals = dict(zip(thread_map(prepared, range(len(paths))), map(capture.name, paths), strict=True))
        sizes = {(header.width, header.height) for header in headers}
        # Without EXIF data COLMAP would give each frame of a video a lens of its own.
        one_lens = len(sizes) == 1 and not all(header.has_focal_length for header in headers)
        pictures = ColmapInput(capture.folder, copies, list(originals), max(map(max, sizes)), one_lens)
        pictures = replace(pictures, masks=masks, are_cutouts=masked and capture.cutouts)
        pictures = replace(pictures, as_released=capture.options.as_released)
        recovered = recover_model(pictures, Path(scratch), stage_logger(log))
        model = read_model(Path(scratch))
    images = {key: replace(image, name=originals[image.name]) for key, image in model.images.items()}
    return replace(model, images=images), recovered


def _moved(model: Model, frame: Similarity) -> Model:
    images = {
        key: replace(image, R=image.R @ frame.R.T, t=frame.scale * image.t - image.R @ frame.R.T @ frame.t)
        for key, image in model.images.items()
    }
    return replace(model, images=images, points=replace(model.points, positions=frame(model.points.positions)))
