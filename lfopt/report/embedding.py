"""Pictures and arrays as text that a page can hold."""

import base64
import io
import math
import zlib
from collections.abc import Sequence
from functools import partial

import numpy as np
from PIL import Image

from lfopt.export.stills import THRIFTY_QUALITY, shrunk
from lfopt.formats.images import JPEG_QUALITY, jpeg_bytes
from lfopt.threads import thread_map

SLIDER_SIDE, PANEL_SIDE, THUMBNAIL_SIDE = 1280, 720, 128  # the longer side of pictures on a page
SHRINK_MARGIN = 0.9  # of the side that should fit the budget, since smaller pictures cost more for each pixel
SAMPLE_STRIDE = 7  # one picture in so many is encoded first, to find the size and quality cheaply

PhotoUris = dict[str, str]


def picture_uri(image: np.ndarray, longest: float = math.inf, quality: int = THRIFTY_QUALITY) -> str:
    """A picture [H, W, 3] as a data URI."""
    return "data:image/jpeg;base64," + _base64(jpeg_bytes(shrunk(image, longest), quality))


def picture_uris(images: Sequence[np.ndarray], longest: float, budget: int) -> list[str]:
    """Pictures [H, W, 3] as data URIs of at most `budget` characters together."""
    return [photo["colour"] for photo in photo_uris(images, longest, budget)[0]]


def photo_uris(images: Sequence[np.ndarray], longest: float, budget: int) -> tuple[list[PhotoUris], float]:
    """Each picture's `colour` and any `alpha` as data URIs, and the longer side at which they fit the budget.

    To fit, the quality is lowered first, and then the size.
    """
    quality, sample = JPEG_QUALITY, images[SAMPLE_STRIDE // 2 :: SAMPLE_STRIDE]
    if len(sample) > 1:
        _, longest, quality = _fitted(sample, longest, quality, budget * len(sample) // len(images))
    return _fitted(images, longest, quality, budget)[:2]


def _fitted(
    images: Sequence[np.ndarray], longest: float, quality: int, budget: int
) -> tuple[list[PhotoUris], float, int]:
    while True:
        photos = thread_map(partial(_photo, longest=longest, quality=quality), images)
        length = sum(len(uri) for photo in photos for uri in photo.values())
        if length <= budget or longest <= 1:
            return photos, longest, quality
        if quality == THRIFTY_QUALITY:
            longest = min(longest, max(max(image.shape[:2]) for image in images))
            longest *= SHRINK_MARGIN * math.sqrt(max(budget, 1) / length)
        quality = THRIFTY_QUALITY


def _photo(image: np.ndarray, longest: float, quality: int) -> PhotoUris:
    image = shrunk(image, longest)
    photo = {"colour": picture_uri(image[..., :3], quality=quality)}
    if image.shape[2] == 4 and image[..., 3].min() < 255:
        file = io.BytesIO()
        Image.fromarray(np.dstack([np.zeros_like(image[..., 3]), image[..., 3]])).save(file, "PNG", compress_level=3)
        photo["alpha"] = "data:image/png;base64," + _base64(file.getvalue())
    return photo


def packed_triples(triples: np.ndarray) -> str:
    """Whole numbers [N, 3], deflated. `unpackTriples` in viewer-data.js reverses it.

    Each row is stored as its difference from the last, with the sign in the lowest bit, and then byte plane by byte
    plane, so that the high planes are runs of zeros.
    """
    steps: np.ndarray = np.diff(triples.astype(np.int32), axis=0, prepend=np.zeros((1, 3), np.int32))
    folded = ((steps << 1) ^ (steps >> 31)).astype("<i4", order="C")
    return _base64(zlib.compress(folded.view(np.uint8).reshape(-1, 4).T.tobytes(), 1))


def packed_levels(levels: np.ndarray) -> str:
    """An int8 image, plus 128 and deflated."""
    return _base64(zlib.compress((levels.view(np.uint8) ^ 128).tobytes()))


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode("ascii")
