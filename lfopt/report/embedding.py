"""Pictures and arrays as text that a page can hold."""

import base64
import io
import math
import zlib
from collections.abc import Sequence
from functools import partial

import numpy as np
from PIL import Image

from lfopt.threads import thread_map

SLIDER_SIDE, PANEL_SIDE, THUMBNAIL_SIDE = 1280, 720, 128  # the longer side of pictures on a page
JPEG_QUALITY = 90
SHRINK_MARGIN = 0.9  # smaller pictures cost more for each pixel


def fitted_size(width: int, height: int, longest: float) -> tuple[int, int]:
    """The size reduced, if need be, until no side exceeds `longest`."""
    scale = min(1.0, longest / max(width, height))
    return max(1, round(width * scale)), max(1, round(height * scale))


def shrunk(image: np.ndarray, longest: float) -> np.ndarray:
    """A uint8 picture reduced, if need be, until no side exceeds `longest`."""
    size = fitted_size(image.shape[1], image.shape[0], longest)
    if size == image.shape[1::-1]:
        return image
    return np.asarray(Image.fromarray(image).resize(size, Image.Resampling.HAMMING))


def jpeg_bytes(image: np.ndarray) -> bytes:
    """A picture [H, W, 3], with its colour at full resolution."""
    file = io.BytesIO()
    Image.fromarray(image).save(file, "JPEG", quality=JPEG_QUALITY, subsampling=0)
    return file.getvalue()


def picture_uri(image: np.ndarray, longest: float = math.inf) -> str:
    """A picture [H, W, 3] as a data URI."""
    return "data:image/jpeg;base64," + _base64(jpeg_bytes(shrunk(image, longest)))


def mask_uri(alpha: np.ndarray) -> str:
    """A black picture with the alpha [H, W], without loss."""
    file = io.BytesIO()
    Image.fromarray(np.dstack([np.zeros_like(alpha), alpha])).save(file, "PNG", compress_level=3)
    return "data:image/png;base64," + _base64(file.getvalue())


def picture_uris(images: Sequence[np.ndarray], longest: float, budget: int) -> list[str]:
    """Data URIs of at most `budget` characters together. The pictures shrink alike until they fit."""
    longest = min(longest, max((max(image.shape[:2]) for image in images), default=1))
    while True:
        uris = thread_map(partial(picture_uri, longest=longest), images)
        length = sum(map(len, uris))
        if length <= budget or longest <= 1:
            return uris
        longest = smaller_side(longest, length, budget)


def smaller_side(longest: float, length: int, budget: int) -> float:
    """The side at which pictures that took `length` characters should take under `budget`."""
    return longest * SHRINK_MARGIN * math.sqrt(budget / length)


def packed_triples(triples: np.ndarray) -> str:
    """Whole numbers [N, 3], deflated. `unpackTriples` in viewer-data.js reverses it.

    Each row is stored as its difference from the last, with the sign in the lowest bit, and then byte plane by byte
    plane, so that the high planes are runs of zeros.
    """
    steps: np.ndarray = np.diff(triples.astype(np.int32), axis=0, prepend=np.zeros((1, 3), np.int32))
    folded = ((steps << 1) ^ (steps >> 31)).astype("<i4", order="C")
    return _base64(zlib.compress(folded.view(np.uint8).reshape(-1, 4).T.tobytes(), 1))


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode("ascii")
