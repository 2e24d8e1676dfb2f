"""Pictures and files as text that a page can hold."""

import base64
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from lfopt.export.stills import THRIFTY_QUALITY, shrunk
from lfopt.formats.images import JPEG_QUALITY, jpeg_bytes
from lfopt.threads import thread_map

SLIDER_SIDE, PANEL_SIDE, THUMBNAIL_SIDE = 1280, 720, 128  # the longer side of pictures on a page
SHRINK_MARGIN = 0.9  # of the side that should fit the budget, since smaller pictures cost more for each pixel
SAMPLE_STRIDE = 7  # one picture in so many is encoded first, to find the size and quality cheaply


def picture_uri(image: np.ndarray, longest: float = math.inf, quality: int = THRIFTY_QUALITY) -> str:
    """A picture [H, W, 3] as a data URI."""
    return "data:image/jpeg;base64," + as_base64(jpeg_bytes(shrunk(image, longest), quality))


def picture_uris(images: Sequence[np.ndarray], longest: float, budget: int) -> list[str]:
    """Pictures [H, W, 3] as data URIs of at most `budget` characters together.

    To fit, the quality is lowered first, and then the size.
    """
    quality, sample = JPEG_QUALITY, images[SAMPLE_STRIDE // 2 :: SAMPLE_STRIDE]
    if len(sample) > 1:
        _, longest, quality = _fitted(sample, longest, quality, budget * len(sample) // len(images))
    return _fitted(images, longest, quality, budget)[0]


def _fitted(images: Sequence[np.ndarray], longest: float, quality: int, budget: int) -> tuple[list[str], float, int]:
    while True:
        uris = thread_map(partial(picture_uri, longest=longest, quality=quality), images)
        length = sum(map(len, uris))
        if length <= budget or longest <= 1:
            return uris, longest, quality
        if quality == THRIFTY_QUALITY:
            longest = min(longest, max(max(image.shape[:2]) for image in images))
            longest *= SHRINK_MARGIN * math.sqrt(max(budget, 1) / length)
        quality = THRIFTY_QUALITY


def as_base64(content: bytes) -> str:
    return base64.b64encode(content).decode("ascii")
