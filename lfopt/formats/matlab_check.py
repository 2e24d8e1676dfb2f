"""Checks a variable of a MATLAB 5 file before SciPy reads it, which trusts each tag and crashes on a wrong one."""

import math
import struct
import zlib
from typing import IO

from lfopt.formats.limits import MAX_NESTING

_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # of numbers and of text
_COMPLEX = 0x800  # among an array's flags, whose lowest byte is its class
_NUMERIC_CLASSES = range(6, 16)
_SPARSE, _OPAQUE = 5, 17
# By class, the elements of data after an array's name: cell, struct, object, text, sparse and function.
_DATA_ELEMENTS = {1: 0, 2: 2, 3: 3, 4: 1, _SPARSE: 3, 16: 0, _OPAQUE: 3} | dict.fromkeys(_NUMERIC_CLASSES, 1)
_MOST_DIMENSIONS = 32  # as in SciPy
_CHUNK_BYTES = 1 << 16


def check_variable(file: IO[bytes], byte_order: str) -> None:
    """Raises `ValueError` unless the variable at which `file` stands has the elements that its classes need."""
    stream = _Stream(file, byte_order)
    kind, size = stream.numbers("II")
    if kind == _COMPRESSED:
        stream = _Stream(file, byte_order, zlib.decompressobj())
        kind, size = stream.numbers("II")
    _check_array(stream, kind, size, 0)


class _Stream:
    """Reads a file forwards, through an `inflater` if it is compressed."""

    def __init__(self, file: IO[bytes], byte_order: str, inflater: "zlib._Decompress | None" = None) -> None:
        self._file, self.byte_order, self._inflater, self.place = file, byte_order, inflater, 0

    def take(self, size: int) -> bytes:
        content = b"" if self._inflater else self._file.read(size)
        while self._inflater and len(content) < size and not self._inflater.eof:
            packed = self._inflater.unconsumed_tail or self._file.read(_CHUNK_BYTES)
            content += (more := self._inflater.decompress(packed, size - len(content)))
            if not packed and not more:
                break
        if len(content) < size:
            raise ValueError("a variable ends early")
        self.place += size
        return content

    def numbers(self, layout: str) -> tuple[int, ...]:
        return struct.unpack(self.byte_order + layout, self.take(struct.calcsize(layout)))

    def data(self, whole: bool = True) -> bytes:
        """Passes an element of data, or only its tag unless `whole`, and returns how it begins."""
        (word,), rest = self.numbers("I"), self.take(4)
        if word & 0xFFFF not in _DATA_TYPES:
            raise ValueError("an element is of no known type")
        if word >> 16 or not whole:  # up to four bytes lie in the tag itself
            return rest
        (size,) = struct.unpack(self.byte_order + "I", rest)
        end = self.place + size + -size % 8
        start = self.take(min(size, 4 * _MOST_DIMENSIONS))
        while self.place < end:
            self.take(min(end - self.place, _CHUNK_BYTES))
        return start


def _check_array(stream: _Stream, kind: int, size: int, depth: int) -> None:
    if kind != _MATRIX or depth > MAX_NESTING:
        raise ValueError("an array is missing, or nested too deeply")
    if not size:
        return
    end, flags = stream.place + size, stream.numbers("IIII")[2]
    array_class = flags & 0xFF
    if array_class not in _DATA_ELEMENTS:
        raise ValueError("an array is of no known class")
    if array_class != _OPAQUE:
        lengths, _name = stream.data(), stream.data()
        shape = struct.unpack_from(f"{stream.byte_order}{len(lengths) // 4}i", lengths)
        if len(shape) < 2 or min(shape) < 0 or (array_class != _SPARSE and math.prod(shape) > size):
            raise ValueError("an array claims more than it holds")
    count = _DATA_ELEMENTS[array_class] + bool(flags & _COMPLEX and array_class in (_SPARSE, *_NUMERIC_CLASSES))
    if depth == 0 and array_class in _NUMERIC_CLASSES and count == 1:
        stream.data(whole=False)  # nothing follows, so a large array is not decompressed twice
        return
    for _ in range(count):
        stream.data()
    while stream.place < end:
        inner_kind, inner_size = stream.numbers("II")
        _check_array(stream, inner_kind, inner_size, depth + 1)
