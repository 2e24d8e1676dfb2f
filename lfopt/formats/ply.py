"""Parses PLY files, text or binary, whose lists may differ in length from row to row."""

import io
import re
import struct
from array import array
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.limits import MAX_FACES, MAX_POINTS, check_limit
from lfopt.formats.text import as_utf8, damaged_mesh, read_bytes

_NAMED_TYPES = {
    "char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4", "float": "f4", "double": "f8"
}  # fmt: skip
_TYPES = _NAMED_TYPES | {np.dtype(code).name: code for code in (*_NAMED_TYPES.values(), "i8", "u8", "f2")}
_BYTE_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_END_OF_HEADER = re.compile(rb"(?:\r\n?|\n)[ \t]*+end_header[ \t]*+(?:\r*+\n|\r|\Z)", re.IGNORECASE)
_MOST_HEADER_BYTES = 1 << 20  # real headers have a few hundred
_TEXT_BLOCK = 1 << 20  # bytes that are split into words at a time, since words take far more room than numbers


@dataclass(frozen=True)
class _Property:
    """A value of a `kind`, or a list of them after a `length` of its own type."""

    name: str
    kind: np.dtype
    length: np.dtype | None


@dataclass
class Element:
    """`count` rows. `values` has each property's column; a list's runs on from row to row, with its `lengths`."""

    count: int
    properties: list[_Property] = field(default_factory=list)
    values: dict[str, np.ndarray] = field(default_factory=dict)
    lengths: dict[str, np.ndarray] = field(default_factory=dict)


def read_ply(path: Path) -> dict[str, Element]:
    """The elements of a file, by name."""
    content = read_bytes(path)
    if content[:3].lower() != b"ply":
        content = as_utf8(content).lstrip()  # as an editor may have saved a PLY of text
    end = _END_OF_HEADER.search(content, 0, _MOST_HEADER_BYTES)
    if content[:3].lower() != b"ply" or end is None:
        raise damaged_mesh(path, "there is no PLY header")
    is_text, elements = _header(path, content[: end.start()])
    for name, limit in (("vertex", MAX_POINTS), ("face", MAX_FACES)):
        check_limit(path, elements.get(name, Element(0)).count, limit, f"{name} elements")
    if sum(element.count for element in elements.values()) > len(content):
        raise damaged_mesh(path, "its header claims more than it holds")
    body = _as_doubles(path, content[end.end() :]) if is_text else content[end.end() :]
    offset = 0
    for name, element in elements.items():
        try:
            offset = _read_rows(element, body, offset, is_text)
        except EOFError:
            raise damaged_mesh(path, f"it ends before its {element.count} {name[:40]} elements do") from None
    if is_text and offset < len(body):  # all that follows a number too many would be read out of step
        raise damaged_mesh(path, "it holds more numbers than its header lists")
    return elements


def _header(path: Path, header: bytes) -> tuple[bool, dict[str, Element]]:
    elements: dict[str, Element] = {}
    order = element = None
    for number, line in enumerate(header.splitlines(), 1):
        match line.decode(errors="replace").lower().split():
            case ["format", name, *_] if name in _BYTE_ORDERS:
                order = _BYTE_ORDERS[name]
            case ["element", name, count] if re.fullmatch("[0-9]{1,30}", count) and name not in elements:
                element = elements[name] = Element(int(count))
            case ["property", "list", length, kind, name] if element and {length, kind} <= _TYPES.keys():
                kinds = (np.dtype((order or "=") + _TYPES[each]) for each in (kind, length))
                element.properties.append(_Property(name, *kinds))
            case ["property", kind, name] if element and kind in _TYPES:
                element.properties.append(_Property(name, np.dtype((order or "=") + _TYPES[kind]), None))
            case ["format" | "element" | "property" as word, *_]:
                raise damaged_mesh(path, f"the {word} on line {number} of its header is not valid")
    if order is None:
        raise damaged_mesh(path, "its header names no format")
    return not order, elements


def _as_doubles(path: Path, text: bytes) -> bytes:
    """The numbers of a body of text, so that it can be read as a binary one."""
    stream, blocks = io.BytesIO(text.rstrip(b"\x1a\0")), []
    while block := stream.read(_TEXT_BLOCK) + stream.readline():
        words = re.sub(rb"#[^\r\n]*", b"", block).split()
        try:
            blocks.append(array("d", map(float, words)).tobytes())
        except ValueError as error:
            hint = "Write decimals with a point." if b"," in block else "Export it again."
            raise InputError(f"{path}: its rows must hold only numbers ({str(error)[:80]}). {hint}") from None
    return b"".join(blocks)


def _read_rows(element: Element, body: bytes, offset: int, is_text: bool) -> int:
    """Fills in an element that starts at `offset`, and returns where it ends."""
    double, count = np.dtype(float), element.count
    stored = [
        _Property(each.name, double, None if each.length is None else double) if is_text else each
        for each in element.properties
    ]
    if not stored:
        return offset
    if (
        count * sum((each.kind if each.length is None else each.length).itemsize for each in stored)
        > len(body) - offset
    ):
        raise EOFError
    places, sizes, end = _locate(stored, body, offset, min(count, 1))
    stride = end - offset

    def column(kind: np.dtype, place: int, size: int) -> np.ndarray:
        return np.ndarray((count, size), kind, body, place, (stride, kind.itemsize)).ravel()

    # Nearly always, all rows are like the first. That needs no loop over them.
    alike = 0 < count * stride <= len(body) - offset and all(
        each.length is None or (column(each.length, place - each.length.itemsize, 1) == size).all()
        for each, place, size in zip(stored, places[0], sizes[0], strict=True)
    )
    if not alike:
        places, sizes, end = _locate(stored, body, offset, count)
    for each, declared, place, size in zip(stored, element.properties, places.T, sizes.T, strict=True):
        values = column(each.kind, place[0], size[0]) if alike else _gathered(body, each.kind, place, size)
        with np.errstate(all="ignore"):  # text gives what the same numbers would in binary
            element.values[each.name] = values.astype(declared.kind) if declared.kind.kind == "f" else values
        if each.length is not None:
            element.lengths[each.name] = np.broadcast_to(size, count)
    return offset + count * stride if alike else end


def _locate(properties: list[_Property], body: bytes, offset: int, rows: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Where each property's values begin in so many rows and how many they are, both [rows, P], and the rows' end."""
    steps = [(each.kind.itemsize, None if each.length is None else _length_reader(each.length)) for each in properties]
    places, sizes = array("q"), array("q")
    for _ in range(rows):
        for itemsize, read_length in steps:
            size, offset = read_length(body, offset) if read_length else (1, offset)
            places.append(offset)
            sizes.append(size)
            offset += size * itemsize
        if offset > len(body):
            raise EOFError
    return np.array(places).reshape(rows, len(steps)), np.array(sizes).reshape(rows, len(steps)), offset


def _length_reader(kind: np.dtype) -> Callable[[bytes, int], tuple[int, int]]:
    code = {"i8": "q", "u8": "Q"}.get(kind.str[1:], kind.char)
    layout = struct.Struct(kind.str[0].replace("|", "<") + code)

    def read(body: bytes, offset: int) -> tuple[int, int]:
        """A list's length, and where its values begin."""
        if offset + layout.size > len(body):
            raise EOFError
        (length,) = layout.unpack_from(body, offset)
        if not 0 <= length <= len(body) or length % 1:
            raise EOFError
        return int(length), offset + layout.size

    return read


def _gathered(body: bytes, kind: np.dtype, places: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The runs of `sizes` values that begin at the bytes `places`, joined."""
    at_every_byte = np.ndarray(max(len(body) - kind.itemsize + 1, 0), kind, body, strides=(1,))
    before = np.cumsum(sizes) - sizes
    return at_every_byte[np.repeat(places - before * kind.itemsize, sizes) + np.arange(sizes.sum()) * kind.itemsize]
