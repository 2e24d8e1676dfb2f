"""Checked, read-only copies of the arrays that callers hand in, unit vectors, and tables of arrays."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from lfopt.errors import InputError


def frozen_array(name: str, values: ArrayLike, shape: tuple[int | None, ...], dtype: type = np.float64) -> np.ndarray:
    """A finite read-only copy of `values`. `None` in `shape` stands for any length."""
    try:
        array: np.ndarray = np.array(values, dtype=dtype, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    if array.ndim != len(shape) or any(want not in (None, have) for want, have in zip(shape, array.shape, strict=True)):
        wanted = " × ".join("N" if length is None else str(length) for length in shape)
        raise InputError(f"{name} must have the shape {wanted}, not {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity.")
    return frozen(array)


def frozen(array: np.ndarray) -> np.ndarray:
    """`array` itself, made read-only so that it can be shared."""
    array.flags.writeable = False
    return array


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scaled to length 1 along the last axis. A vector of no length stays 0."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.maximum(lengths, np.finfo(lengths.dtype).tiny)


class Columns:
    """For a dataclass whose fields are all arrays with one row for each item."""

    def take(self, chosen: np.ndarray) -> Self:
        indices = np.flatnonzero(chosen) if chosen.dtype == bool else chosen  # far quicker than a mask on rows
        return type(self)(*(values.take(indices, 0) for values in vars(self).values()))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
