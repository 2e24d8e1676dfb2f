"""The arrays in NumPy, MATLAB and HDF5 files: what they are, without reading them, and then any part of one."""

import math
import struct
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.archives import ZIP_ERRORS
from lfopt.formats.matlab_check import check_variable
from lfopt.formats.npy import read_array_header
from lfopt.formats.text import located

ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf")
Index = tuple[int | slice, ...]  # for every axis

_NUMERIC = "fiu"
_MATLAB_HEADER = 128  # bytes before the first variable
_MATLAB_TYPES = {"double": "f8", "single": "f4"} | {
    f"{sign}int{8 * size}": f"{sign or 'i'}{size}" for sign in ("", "u") for size in (1, 2, 4, 8)
}
_DAMAGE = (*ZIP_ERRORS, TypeError, LookupError, ArithmeticError)


@dataclass(frozen=True)
class StoredArray:
    """`read` gives the part at an `Index`, or everything for `()`.

    Attributes:
        shape: As the program that wrote it shows it.
        block: The shape of the least that must be read from the file to get any one value.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    block: tuple[int, ...]
    read: Callable[[Index], np.ndarray]

    @classmethod
    def of(cls, array: np.ndarray, name: str = "") -> "StoredArray":
        """An array that is at hand."""
        return cls(name, array.shape, array.dtype, (1,) * array.ndim, array.__getitem__)

    @property
    def bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def stored_arrays(path: Path) -> list[StoredArray]:
    """The arrays of numbers in a file. A truncated file is refused. Nothing is unpickled."""
    with _reading(path):
        with path.open("rb") as file:
            start = file.read(_MATLAB_HEADER)
        if path.suffix.lower() == ".npy":
            return [_npy(path)]
        if path.suffix.lower() == ".npz":
            return _npz(path)
        if start.startswith(b"MATLAB") and not start.startswith(b"MATLAB 7.3"):
            return _matlab_5(path, ">" if start.endswith(b"MI") else "<")
        return _hdf5(path, start.startswith(b"MATLAB"))


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, PermissionError):
        raise
    except MemoryError:
        raise InputError(f"{path}: its array is too large for this computer's memory. Save fewer views.") from None
    except _DAMAGE as error:
        raise InputError(
            f"{path}: the file is truncated or damaged, or not of the kind that its name says ({error}). Copy it again."
        ) from error


def _truncated(path: Path, length: int) -> InputError:
    size = path.stat().st_size
    return InputError(f"{path}: the file is truncated; it has {size:,} of {length:,} bytes. Copy it again.")


def _contiguous_block(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """The values that share a page of the file, where the last axis runs fastest."""
    block, room = [], 4096 // itemsize
    for length in reversed(shape):
        block.append(max(1, min(length, room)))
        room //= max(1, length)
    return tuple(block[::-1])


def _npy(path: Path) -> StoredArray:
    with path.open("rb") as file:
        try:
            shape, column_major, dtype = read_array_header(file)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        offset = file.tell()
    if dtype.kind not in _NUMERIC:
        raise InputError(f"{path}: it must hold numbers, not {dtype}. Save the views as one array of uint8 or floats.")
    if path.stat().st_size < (length := offset + math.prod(shape) * dtype.itemsize):
        raise _truncated(path, length)
    shape = shape[::-1] if column_major else shape
    block = _contiguous_block(shape, dtype.itemsize)
    array = StoredArray("", shape, dtype, block, partial(_read_npy, path, offset, shape, dtype))
    return _reversed(array) if column_major else array


def _read_npy(path: Path, offset: int, shape: tuple[int, ...], dtype: np.dtype, index: Index) -> np.ndarray:
    while index and isinstance(index[0], int):  # so that no more is mapped than is needed
        offset += index[0] * math.prod(shape[1:]) * dtype.itemsize
        shape, index = shape[1:], index[1:]
    with _reading(path):
        return np.array(np.memmap(path, dtype, "r", offset, shape)[index])


def _reversed(array: StoredArray) -> StoredArray:
    return StoredArray(array.name, array.shape[::-1], array.dtype, array.block[::-1], partial(_read_reversed, array))


def _read_reversed(array: StoredArray, index: Index) -> np.ndarray:
    return array.read(index[::-1]).T


def _npz(path: Path) -> list[StoredArray]:
    def read(name: str, index: Index) -> np.ndarray:
        with _reading(path), np.load(path, allow_pickle=False) as arrays:
            return arrays[name][index]

    found = []
    with zipfile.ZipFile(path) as archive:
        for member in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(member) as file, located(f"{path}, {member[:-4]}"):
                shape, _, dtype = read_array_header(file)
                if dtype.kind in _NUMERIC and math.prod(shape) * dtype.itemsize > archive.getinfo(member).file_size:
                    raise InputError(
                        f"the file is truncated; it ends before its array shaped {shape} does. Copy it again."
                    )
            if dtype.kind in _NUMERIC:
                found.append(StoredArray(member[:-4], shape, dtype, shape, partial(read, member[:-4])))
    return found


def _matlab_5(path: Path, byte_order: str) -> list[StoredArray]:
    """Structs and cells must be read to see what they hold, so they are opened only if no plain array can serve."""
    from scipy.io import loadmat, whosmat

    def load(name: str) -> np.ndarray:
        with _reading(path), path.open("rb") as file:
            file.seek(starts[[each[0] for each in variables].index(name)])
            check_variable(file, byte_order)
            return loadmat(path, variable_names=[name])[name]

    def read(name: str, index: Index) -> np.ndarray:
        return load(name)[index]

    with path.open("rb") as file:  # each variable begins with its type and its length
        starts, end, size = [], _MATLAB_HEADER, path.stat().st_size
        while end + 8 <= size:
            starts.append(end)
            file.seek(end)
            end += 8 + struct.unpack(byte_order + "II", file.read(8))[1]
        if end > size:
            raise _truncated(path, end)
    variables = whosmat(path)
    found = [
        StoredArray(name, shape, np.dtype(_MATLAB_TYPES[kind]), shape, partial(read, name))
        for name, shape, kind in variables
        if kind in _MATLAB_TYPES
    ]
    if any(len(array.shape) == 5 for array in found):
        return found
    nested = [name for name, _, kind in variables if kind in ("struct", "cell")]
    return found + [array for name in nested for array in _within(load(name), name)]


def _within(value: Any, name: str) -> Iterator[StoredArray]:
    """The arrays in a MATLAB value. A cell array of pictures counts as one."""
    if not isinstance(value, np.ndarray) or not value.size:
        return
    if value.dtype.kind in _NUMERIC:
        yield StoredArray.of(value, name)
    elif value.dtype.names and value.size == 1:
        for member in value.dtype.names:
            yield from _within(value.flat[0][member], f"{name}/{member}")
    elif all(isinstance(each, np.ndarray) for each in value.flat):
        is_even = len({(each.shape, each.dtype) for each in value.flat}) == 1
        if is_even and value.flat[0].dtype.kind in _NUMERIC:
            yield StoredArray.of(np.stack(list(value.flat)).reshape(value.shape + value.flat[0].shape), name)


def _hdf5(path: Path, is_matlab: bool) -> list[StoredArray]:
    import h5py

    found = []

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in _NUMERIC and not name.startswith("#"):
            block = item.chunks or _contiguous_block(item.shape, item.dtype.itemsize)
            array = StoredArray(name, item.shape, item.dtype, block, partial(_read_hdf5, path, name))
            found.append(_reversed(array) if is_matlab or "MATLAB_class" in item.attrs else array)

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(visit)
    return found


def _read_hdf5(path: Path, name: str, index: Index) -> np.ndarray:
    import h5py

    with _reading(path), h5py.File(path, "r", locking=False) as file:
        return file[name][index]
