"""Portable float maps, in which the HCI benchmark keeps depth and disparity."""

import re
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.limits import MAX_PIXELS, check_limit
from lfopt.formats.text import read_bytes

_HEADER = re.compile(rb"P([fF])\s+(?:#.*\n\s*)*(\d{1,12})\s+(\d{1,12})\s+([-+]?)[\d.]+(?:[eE][-+]?\d+)?(?:\r\n|\s)")


def read_pfm(path: Path | str) -> np.ndarray:
    """float32 [height, width] or [height, width, 3], top row first."""
    content = read_bytes(Path(path))
    header = _HEADER.match(content)
    if header is None:
        raise InputError(f"{path}: this is not a PFM file, which starts with Pf or PF, a size and a scale.")
    width, height, channels = int(header[2]), int(header[3]), 3 if header[1] == b"F" else 1
    check_limit(path, width * height, MAX_PIXELS, "pixels")
    count = width * height * channels
    if len(content) - header.end() < 4 * count:
        raise InputError(f"{path}: the file ends before its {width} × {height} pixels do. Copy it again.")
    values = np.frombuffer(content, "<f4" if header[4] == b"-" else ">f4", count, header.end())
    return values.reshape((height, width, 3) if channels == 3 else (height, width))[::-1].astype(np.float32)


def pfm_bytes(array: np.ndarray) -> bytes:
    """A PFM file of `array`, [height, width] or [height, width, 3]."""
    if array.ndim < 2 or array.shape[2:] not in ((), (3,)):
        raise InputError(f"A PFM file holds height × width or height × width × 3 values, not {array.shape}.")
    header = f"{'Pf' if array.ndim == 2 else 'PF'}\n{array.shape[1]} {array.shape[0]}\n-1.0\n"
    return header.encode() + array[::-1].astype("<f4").tobytes()
