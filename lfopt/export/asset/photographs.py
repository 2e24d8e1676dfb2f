"""Photographs as image files."""

import io
from dataclasses import dataclass

import numpy as np
from PIL import Image


@dataclass(frozen=True, eq=False)
class Photograph:
    content: bytes
    mime_type: str


def encoded(rgba: np.ndarray, quality: int) -> Photograph:
    file, opaque = io.BytesIO(), rgba[..., 3].min() == 255
    if opaque and quality > 90:
        Image.fromarray(rgba[..., :3]).save(file, "JPEG", quality=quality, subsampling=0)
        return Photograph(file.getvalue(), "image/jpeg")
    Image.fromarray(rgba[..., :3] if opaque else rgba).save(file, "WEBP", quality=quality, method=1)
    return Photograph(file.getvalue(), "image/webp")


def decoded(content: bytes | memoryview) -> np.ndarray:
    """uint8 [H, W, 3 or 4]."""
    return np.asarray(Image.open(io.BytesIO(content)))
