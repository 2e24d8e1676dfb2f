"""NumPy's array files, with each header checked first: `numpy.load` allocates whatever a header claims."""

import math
import tokenize
from collections.abc import Callable
from typing import IO

import numpy as np

from lfopt.errors import InputError


def read_array_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the first axis runs fastest, and the type. The values follow in `file`."""
    try:
        major, _ = np.lib.format.read_magic(file)
        read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
        return read_header(file)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise InputError("this is not a NumPy array file, or it is damaged. Make it again.") from error


def read_array(file: IO[bytes], wanted: str, accepts: Callable[[tuple[int, ...]], bool]) -> np.ndarray:
    """The float64 array in an open `.npy` file. `accepts` judges its shape, and `wanted` words that for an error."""
    shape, column_major, dtype = read_array_header(file)
    if dtype.kind not in "fiu" or min(shape, default=0) < 0 or not accepts(shape):
        raise InputError(f"it must hold {wanted}, not an array of {dtype} shaped {shape}.")
    length = math.prod(shape) * dtype.itemsize
    content = file.read(length)
    if len(content) < length:
        raise InputError(f"the file is truncated; it ends before its array of shape {shape} does. Copy it again.")
    return np.frombuffer(content, dtype).reshape(shape, order="F" if column_major else "C").astype(np.float64)
