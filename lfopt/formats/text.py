"""Files as bytes, text and numbers, however an editor saved them."""

import codecs
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.limits import LARGEST_NUMBER, MAX_FILE_BYTES, check_limit

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_END_OF_FILE_MARKS = "\x1a\0"  # left by DOS tools and by interrupted copies


def read_bytes(path: Path, most_bytes: int = MAX_FILE_BYTES) -> bytes:
    """The whole file."""
    try:
        check_limit(path, path.stat().st_size, most_bytes, "bytes")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}). Check the path.") from error
    except InputError:
        raise
    except ValueError as error:  # NUL, or half a surrogate pair
        raise InputError(f"{str(path)!r}: no file can have this name. Check the path.") from error


def read_text(path: Path | str, *, strict: bool = True, most_bytes: int = MAX_FILE_BYTES) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, without byte-order marks and with every line ending as `\\n`.

    Other code pages cannot be told apart, so they are refused. Pass `strict=False` for formats in which only
    comments can hold letters beyond ASCII.
    """
    content = read_bytes(Path(path), most_bytes)
    encoding = _encoding(content)
    try:
        text = content.decode(encoding, "strict" if strict else "replace")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: this is not {encoding.upper()} text. Save it as UTF-8.") from error
    return (
        text.replace("\ufeff", "")
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
        .rstrip(_END_OF_FILE_MARKS)
    )


def as_utf8(content: bytes) -> bytes:
    """Text in any Unicode encoding as UTF-8 without a mark, for a parser that works on bytes."""
    return content.decode(_encoding(content), "replace").lstrip("\ufeff").encode()


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows itself by the zero bytes of its first ASCII letter.
    if len(content) >= 2 and content[:2].count(0) == 1:
        return "utf-16-le" if content[0] else "utf-16-be"
    return "utf-8"


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are neither blank nor `#` comments, stripped, with their numbers from 1."""
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if line and not line.startswith("#"):
            yield number, line


def parse_numbers(words: Sequence[str]) -> np.ndarray:
    """Finite numbers from their spelling."""
    try:
        numbers = np.array(words, np.float64)
        if (np.abs(numbers) <= LARGEST_NUMBER).all():
            return numbers
    except ValueError:
        pass
    return np.array([parse_number(word) for word in words])


def parse_number(word: str) -> float:
    """A finite number from its spelling."""
    try:
        number = float(word)
    except ValueError:
        hint = " Write decimals with a point, and no other separators." if "," in word else ""
        raise InputError(f"{word[:40]!r} is not a number.{hint}") from None
    if not np.isfinite(number):
        raise InputError(f"{word[:40]!r} is NaN or infinite. Correct or remove this entry.")
    if abs(number) > LARGEST_NUMBER:
        raise InputError(f"{word[:40]!r} is beyond the limit of {LARGEST_NUMBER:g}. Correct or remove this entry.")
    return number


@contextmanager
def located(place: Path | str) -> Iterator[None]:
    """Puts `place` before the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def damaged_mesh(path: Path, cause: str) -> InputError:
    return InputError(f"{path}: the mesh is truncated or damaged ({cause}). Export it again.")


def in_natural_order(names: Iterable[str]) -> list[str]:
    """As people count, with 2 before 10. A field's own order, which decides its split, is by code point.

    Where only some names have a folder, it is there to tell equal stems apart: `test/r_2` comes before `r_100`.
    """

    def counted(text: str) -> list[int | str]:
        return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d{1,100})", text))]

    ordered = sorted(names, key=lambda name: (counted(name), name))
    if all("/" in name for name in ordered):
        return ordered
    return sorted(ordered, key=lambda name: counted(name.rpartition("/")[2]))


def some_of(names: Sequence[str], shown: int = 3) -> str:
    """The first few names in natural order, for a message."""
    first = in_natural_order(names)[:shown]
    return ", ".join(first) + (f" and {len(names) - shown} more" if len(names) > shown else "")
