"""Tables as people save them: any common separator, with or without a header, a title or a byte-order mark."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.text import located, parse_number, read_text

# What people call the columns of a pixel position, and of the image that it is in.
U_HEADINGS = ("u", "imagex", "pixelx", "px", "x2d", "col", "column", "x")
V_HEADINGS = ("v", "imagey", "pixely", "py", "y2d", "row", "y")
IMAGE_HEADINGS = ("image", "frame", "view", "camera", "imageid", "frameid", "file", "filename")
log = logging.getLogger(__name__)

_SEPARATORS = (";", "\t", "|", ",", " ")  # those that cannot be part of a number come first
_SAMPLE_LINES = 200  # on which each separator is tried; enough to outnumber a title, and quick on a long table
_MISSING = {"", "*", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_UNIT = re.compile(r"[(\[][^(\[]*?[)\]]|[_ ](px|pixels?|mm|cm|m)$")
_NUMBER_START = re.compile(r"[-+−]?[.,]?\d")
_SPREADSHEET_ERROR = re.compile(r"\s*#(N/A|[A-Z/0]+[!?]|#+[,;\t])")
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_GROUPED = {
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_GAP = "[ '’\u00a0\u2009\u202f]"
_GAPPED = re.compile(rf"[-+]?[1-9]\d{{0,2}}({_GAP}\d{{3}})+([.,]\d*)?")


@dataclass(frozen=True)
class Table:
    """The rows of a file as text, with their line numbers."""

    path: Path
    header: list[str] | None
    rows: list[list[str]]
    lines: list[int]

    def columns(self, wanted: Mapping[str, Sequence[str]]) -> list[int]:
        """Where the wanted columns are: by their accepted names, or else in the order given."""
        places = [self.find(names) for names in wanted.values()]
        if None not in places and len(set(places)) == len(places):
            return [place for place in places if place is not None]
        expected = ", ".join(wanted)
        misplaced = any(place not in (None, index) for index, place in enumerate(places))
        if len(self.rows[0]) != len(wanted) or misplaced:
            found = f"the columns {', '.join(self.header)}" if self.header else f"{len(self.rows[0])} columns"
            raise InputError(f"{self.path}: it has {found}. Give exactly {expected}, or name those in a header.")
        if self.header:
            log.warning("%s: took the columns %s for %s.", self.path, ", ".join(self.header), expected)
        return list(range(len(wanted)))

    def find(self, names: Sequence[str]) -> int | None:
        """The column with the first of these names. Letter case counts only where it tells two columns apart."""
        header = [re.sub(r"[\s_.-]", "", _UNIT.sub("", name)) for name in self.header or []]
        for name in names:
            alike = [place for place, own in enumerate(header) if own.lower() == name.lower()]
            alike = alike if len(alike) == 1 else [place for place in alike if header[place] == name]
            if len(alike) == 1:
                return alike[0]
        return None

    def numbers(self, columns: Sequence[int], *, allow_missing: bool = False) -> np.ndarray:
        """[rows, columns], with NaN for a missing entry if that is allowed."""
        marks = _marks([cell.replace("−", "-") for row in self.rows for cell in row])
        values = np.full((len(self.rows), len(columns)), np.nan)
        for row, line, numbers in zip(self.rows, self.lines, values, strict=True):
            with located(f"{self.path}, line {line}"):
                numbers[:] = [_number(row[column], marks, allow_missing) for column in columns]
        return values


class _Marks(NamedTuple):
    """Whether a table writes decimals with a comma, and whether the other mark then groups thousands."""

    decimal_comma: bool
    grouped: bool


def _marks(cells: Sequence[str]) -> _Marks:
    """1,234 alone could be either. An entry such as 0,5 or 1,234.5 or 1,234,567 shows what this file means."""
    cells = [_without_gaps(cell) for cell in cells]

    def groups_with(mark: str) -> bool:
        return any(_GROUPED[mark].fullmatch(cell) and len(re.findall("[.,]", cell)) > 1 for cell in cells)

    if groups_with(".") or any(_DECIMAL_COMMA.fullmatch(cell) and not _GROUPED[","].fullmatch(cell) for cell in cells):
        return _Marks(True, groups_with("."))
    return _Marks(False, groups_with(","))


def _without_gaps(cell: str) -> str:
    """Spaces and apostrophes between groups of three digits can only be thousands separators."""
    return re.sub(_GAP, "", cell) if _GAPPED.fullmatch(cell) else cell


def _number(cell: str, marks: _Marks, allow_missing: bool) -> float:
    if cell.lower() in _MISSING:
        if allow_missing:
            return np.nan
        raise InputError("a number is missing. Fill it in, or remove the row.")
    cell, group_mark = cell.replace("−", "-"), "." if marks.decimal_comma else ","
    if _GAPPED.fullmatch(cell):
        return parse_number(_without_gaps(cell).replace(",", "."))
    if marks.grouped and _GROUPED[group_mark].fullmatch(cell):
        cell = cell.replace(group_mark, "")
    if marks.decimal_comma and "." in cell:
        raise InputError(f"{cell!r} has a point, but other numbers have a decimal comma. Use one kind throughout.")
    return parse_number(cell.replace(",", ".") if marks.decimal_comma and cell.count(",") == 1 else cell)


def read_table(path: Path) -> Table:
    """Reads the rows of numbers. Of the lines above them, one with a name for each column is the header."""
    texts = [(number, text) for number, text in enumerate(read_text(path).split("\n"), 1) if text.strip(' \t,;|"')]
    sample = [text for _, text in texts if not _is_comment(text)][:_SAMPLE_LINES]
    separator = max(_SEPARATORS, key=lambda candidate: _rows_of_numbers(sample, candidate))
    lines = [_Line(number, _cells(text, separator), _is_comment(text)) for number, text in texts]
    if not any(line.is_data for line in lines):
        raise InputError(
            f"{path}: there are no rows of numbers. Save the table as CSV, or as text with spaces or tabs."
        )
    header, data = _header_and_data(lines)
    width = len(header or data[0].cells)
    for line in data:
        if len(line.cells) < width or any(line.cells[width:]):
            raise InputError(
                f"{path}, line {line.number}: it has {len(line.cells)} entries, but the table began with {width}. "
                "Complete the row, or put # before it."
            )
    used = [i for i in range(width) if (header and header[i]) or any(line.cells[i] for line in data)]
    rows = [[line.cells[i] for i in used] for line in data]
    return Table(path, [header[i] for i in used] if header else None, rows, [line.number for line in data])


class _Line(NamedTuple):
    number: int
    cells: list[str]
    is_comment: bool

    @property
    def is_data(self) -> bool:
        return not self.is_comment and sum(bool(_NUMBER_START.match(cell)) for cell in self.cells) >= 2


def _header_and_data(lines: list[_Line]) -> tuple[list[str] | None, list[_Line]]:
    """Lines with numbers are skipped as a title only above a header. Else they may be a broken row, to be reported."""
    width = Counter(len(line.cells) for line in reversed(lines) if line.is_data).most_common(1)[0][0]
    full = next(i for i, line in enumerate(lines) if line.is_data and len(line.cells) == width)
    rest = [line for line in lines[full + 1 :] if not line.is_comment]
    if full == 0 and rest and lines[0].cells == [str(column) for column in range(width)]:  # as pandas numbers them
        return None, rest
    # A header names its columns all differently, unlike a row of units below it or a row that is commented out.
    names = [
        len({cell for cell in line.cells if cell[:1].isalpha()}) * (len(line.cells) == width) for line in lines[:full]
    ]
    place = max(reversed(range(full)), key=names.__getitem__, default=None)
    header, below = (None, lines) if place is None or names[place] < 2 else (lines[place].cells, lines[place + 1 :])
    first = next(i for i, line in enumerate(below) if line.is_data)
    return header, [line for line in below[first:] if not line.is_comment and line.cells != header]


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "```")) and not _SPREADSHEET_ERROR.match(line)


def _cells(line: str, separator: str) -> list[str]:
    line = line.lstrip("#% ") if _is_comment(line) else line
    line = re.sub(r"[ \t]+", " ", line.strip()) if separator == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:  # a cell too long to be a number or a name
        return [line]


def _rows_of_numbers(lines: list[str], separator: str) -> int:
    """How many lines this separator cuts into cells of which at least two are one number each."""
    return sum(sum(map(_is_number, _cells(line, separator))) >= 2 for line in lines)


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+−]?(\d+([.,]\d+)*\.?|[.,]\d+)([eE][-+−]?\d+)?", _without_gaps(cell)))
