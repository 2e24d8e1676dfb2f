"""The masks of an isolated object: as the run renders with them, and as pictures that the user can correct."""

import io
import logging
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats import png_bytes
from lfopt.formats.masks import images_below, match_masks
from lfopt.formats.shown_masks import read_shown_mask, shown_mask
from lfopt.formats.text import some_of
from lfopt.isolation.cut import Cut, Mask
from lfopt.isolation.hints import FORMS
from lfopt.runs import files
from lfopt.runs.checkpoint_arrays import CUT_RULES, read_archive
from lfopt.scene import View
from lfopt.threads import thread_map

log = logging.getLogger(__name__)

INVERTED = 0.95  # of a mask's border; no object fills so much of it


def cut_files(cut: Cut) -> dict[str, Callable[[], bytes]]:
    views = [view for view in cut.scene.views if view.name in cut.masks]
    pictures = {files.mask_file(view.name): partial(_mask_png, view, cut.masks[view.name]) for view in views}
    return {files.CUT: partial(_cut_bytes, cut.masks), **pictures}


def _mask_png(view: View, mask: Mask) -> bytes:
    matte = shown_mask(view, np.rint(255 * mask.whole(view.camera)).astype(np.uint8))
    return png_bytes(np.where(matte > 127, np.uint8(255), np.uint8(0)))


def _cut_bytes(masks: Mapping[str, Mask]) -> bytes:
    buffer = io.BytesIO()
    np.savez_compressed(
        buffer,
        names=list(masks),
        windows=[[(side.start, side.stop) for side in mask.window] for mask in masks.values()],
        shapes=[mask.pixels.shape for mask in masks.values()],
        bits=np.packbits(np.concatenate([mask.pixels.ravel() for mask in masks.values()])),
    )
    return buffer.getvalue()


def read_cut(path: Path, views: Sequence[View]) -> dict[str, Mask]:
    """The masks of those `views` that have one."""
    names, windows, shapes, bits = read_archive(path, CUT_RULES, _is_whole, "repeat the run")
    sizes = shapes.astype(np.int64).prod(1)
    pixels = np.split(np.unpackbits(bits.astype(np.uint8), count=sizes.sum()).astype(bool), sizes.cumsum()[:-1])
    masks = {
        name: Mask((slice(*rows), slice(*columns)), flat.reshape(shape))
        for name, (rows, columns), flat, shape in zip(names.tolist(), windows.tolist(), pixels, shapes, strict=True)
    }
    for view in views:
        if (mask := masks.get(view.name)) and (
            mask.window[0].stop > view.camera.height or mask.window[1].stop > view.camera.width
        ):
            raise InputError(f"{path} was made for a larger picture of {view.name}. Give the run's own data set.")
    return {view.name: masks[view.name] for view in views if view.name in masks}


def _is_whole(names: np.ndarray, windows: np.ndarray, shapes: np.ndarray, bits: np.ndarray) -> bool:
    pixels = shapes.astype(np.int64).prod(1).sum()
    has_all = len(names) == len(windows) == len(shapes) > 0 and len(bits) == (pixels + 7) // 8
    return has_all and bool((windows[..., 1] >= windows[..., 0] + 2).all())


def read_given_masks(folder: Path, views: Sequence[View]) -> dict[str, Mask]:
    """From a folder of pictures that are named after the views, and are black beside the object."""
    if not folder.is_dir():
        raise InputError(f"isolate must be {FORMS}, and there is no folder {folder}.")
    by_file = {folder.parent / files.mask_file(view.name): view for view in views}
    found = match_masks(list(images_below(folder)), list(by_file))
    if not found:
        example = Path(files.mask_file(views[0].name)).name
        raise InputError(f"{folder} has no mask of these views. Name each after its photograph, such as {example}.")

    def mask_of(file: Path) -> Mask | None:
        shown = read_shown_mask(by_file[file], found[file]) > 127
        if np.concatenate([shown[0], shown[-1], shown[:, 0], shown[:, -1]]).mean() > INVERTED and not shown.all():
            raise InputError(
                f"{found[file]} is white all along its border. A mask must be white on the object, and black round "
                "it. Invert it, and any others like it."
            )
        return Mask.of(shown, by_file[file].camera) if shown.any() else None

    masks = {by_file[file].name: mask for file, mask in zip(found, thread_map(mask_of, found), strict=True) if mask}
    if left_out := [view.name for view in views if view.name not in masks]:
        log.info("Left out the views that have no mask in %s, or a black one: %s.", folder, some_of(left_out))
    return masks
