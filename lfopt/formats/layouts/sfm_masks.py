"""What masks mean for recovering poses.

What a mask hides gives no features. An object's surroundings are another matter: they hold the cameras steady if the
camera went round the object, and mislead if the object turned before them.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from lfopt.formats.cameras import intrinsics
from lfopt.formats.colmap.copies import inner_part
from lfopt.formats.colmap.model import Model
from lfopt.formats.finishing import mask_roots
from lfopt.formats.images import read_header
from lfopt.formats.masks import find_masks
from lfopt.formats.options import ReadOptions
from lfopt.formats.overlays import spread
from lfopt.formats.photo import PhotoFile, PhotoReader, photo_reader, readers_of
from lfopt.formats.transparency import with_transparency
from lfopt.scene import Camera, LightField, View
from lfopt.threads import thread_map

_JUDGED_SIDE = 200  # pixels; a camera that moves shifts the backdrop by several of them
_EDGE = 6.0  # grey levels from the local mean; less is a plain backdrop's noise
_LEAST_EDGES = 0.003  # of the picture; a backdrop with fewer gives too few features to matter
_STILL = 0.4  # correlation of the backdrop's edges in two views; a part of it may turn with the object
_LEAST_DENSITY = 0.15  # of a model's points on the object, against the whole picture; with less it turned on its own


def masked_pictures(
    root: Path, folder: Path, paths: Sequence[Path], options: ReadOptions
) -> tuple[dict[Path, PhotoReader], bool]:
    """Readers of the photographs in `folder` that have a mask or alpha, and whether those outline an object."""

    def view(path: Path, mask: Path | None) -> View:
        header = read_header(path)
        unposed = Camera(intrinsics(1, 1, 0, 0), np.eye(3), np.zeros(3), header.width, header.height)
        reader = photo_reader(PhotoFile(path, unposed, mask=mask), header, None)
        return View(str(path), reader.camera, reader)

    views = thread_map(lambda pair: view(*pair), zip(paths, find_masks(root, paths), strict=True))
    field = LightField(views, "photos", folder)
    field = with_transparency(field, mask_roots(field, root), options)
    readers = [each for each in readers_of(field).values() if each.photo.mask or each.header.has_alpha]
    return {each.photo.path: each for each in readers}, field.cutouts


def shown_part(reader: PhotoReader) -> np.ndarray:
    """bool [height, width] at the working size, true where neither mask nor alpha hides the picture."""
    if not reader.header.has_alpha:
        return reader.mask_weights() >= 0.5
    image = reader()
    return image[..., 3] >= np.iinfo(image.dtype).max / 2


def has_still_backdrop(readers: Sequence[PhotoReader]) -> bool:
    """Whether the surroundings have a pattern that stays in place from one picture to the next, as on a turntable."""
    pairs = spread(list(pairwise(readers))) if len(readers) > 1 else []
    return 2 * sum(thread_map(lambda pair: _stays(*map(_backdrop, pair)), pairs)) > len(pairs)


def _backdrop(reader: PhotoReader) -> np.ndarray:
    """The fine pattern of the surroundings in grey levels, and NaN on and near the object."""
    from scipy.ndimage import maximum_filter, uniform_filter

    small = reader.small(_JUDGED_SIDE)
    image = small()
    grey = image[..., :3].mean(axis=2) * (255 / np.iinfo(image.dtype).max)
    return np.where(maximum_filter(shown_part(small), 7), np.nan, grey - uniform_filter(grey, 5))


def _stays(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape:
        return False
    edges = np.maximum(np.abs(first), np.abs(second)) > _EDGE
    here, there = first[edges], second[edges]
    return bool(edges.mean() > _LEAST_EDGES and here @ there > _STILL * np.linalg.norm(here) * np.linalg.norm(there))


def follows_object(model: Model, readers: Mapping[str, PhotoReader]) -> bool:
    """Whether the model has points on the object, and not only round it. `readers` go by its images' names."""
    found = expected = 0.0
    for image in spread([image for image in model.images.values() if image.name in readers]):
        inside, camera = inner_part(shown_part(readers[image.name])), model.cameras[image.camera_id]
        places = model.observations(image)[1][:, ::-1] / (camera.height, camera.width)
        rows, columns = (places * inside.shape).astype(int).clip(0, np.subtract(inside.shape, 1)).T
        found, expected = found + inside[rows, columns].sum(), expected + inside.mean() * len(places)
    return found >= _LEAST_DENSITY * expected
