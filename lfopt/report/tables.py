"""Tables of scores as CSV, Markdown and LaTeX. Each says its protocol, and users' words stay text in each."""

import csv
import io
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

Cells = Mapping[str, Any]
"""One row, by the columns' keys. A key that is absent, `None` or NaN is an empty cell."""

# A spreadsheet splits a line at whichever separator its locale or its user chose, even inside quotes. Splitting at
# spaces is rare, so only an unmistakable formula is stopped there, and prose keeps its dashes.
_FORMULA = re.compile(r"""(?:^|(?<=[,;|\t\r\n]))(?=[ "\xa0]*[=+\-@＝＋－＠])|^(?=[\t\r])|(?<= )(?="*=\S)""")
_MARKDOWN_SPECIAL = re.compile(r"[\\`*_\[\]<>|~&$@]|:(?=//)|(?<=www)\.")
_LATEX_SPECIALS = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*"}  # at the start of a row, they would belong to its \\
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "`": r"\textasciigrave{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}"}
    | {"×": r"$\times$", "↑": r"$\uparrow$", "↓": r"$\downarrow$", "−": "$-$"}
)
_BREAKS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+")
_ARROWS = {"max": " ↑", "min": " ↓", None: ""}
_EMPTY = "–"


@dataclass(frozen=True)
class Column:
    """`key` heads the CSV, which keeps seven digits. `title` heads the printed tables, which round to `decimals`.

    `best` says which end of a score is set in bold. A column without `decimals` is text.
    """

    key: str
    title: str = ""
    decimals: int | None = None
    best: Literal["max", "min"] | None = None

    @property
    def heading(self) -> str:
        return (self.title or self.key) + _ARROWS[self.best]


@dataclass(frozen=True)
class Table:
    """Rows of scores, and how they were measured.

    Attributes:
        protocol: Split, picture size, background and weighting, as a phrase. A CSV has it as a column, which keeps
            the file one rectangle; a row there may have a `protocol` of its own.
        footer: Rows under a rule, such as means. They compete for bold among themselves.
        notes: Sentences under a printed table.
        rivals: The key whose value rows must share to compete for bold. Without it, all do.
    """

    columns: Sequence[Column]
    rows: Sequence[Cells]
    protocol: str = ""
    footer: Sequence[Cells] = ()
    notes: Sequence[str] = ()
    rivals: str | None = None

    def files(self, stem: str) -> dict[str, bytes]:
        """The contents of `stem`.csv, `stem`.md and `stem`.tex, by name."""
        texts = {"csv": self.csv(), "md": self.markdown(), "tex": self.latex()}
        return {f"{stem}.{suffix}": text.encode(errors="replace") for suffix, text in texts.items()}

    def csv(self) -> str:
        keys = [column.key for column in self.columns]
        if self.protocol and "protocol" not in keys:
            keys.append("protocol")
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(map(_spreadsheet_cell, keys))
        for row in (*self.rows, *self.footer):
            cells = {"protocol": self.protocol, **row}
            writer.writerow(_spreadsheet_cell(cells.get(key)) for key in keys)
        return text.getvalue()

    def markdown(self) -> str:
        """Padded, so that it also reads well in a terminal."""
        head, body, footer = self.printed(_markdown_text, "**{}**")
        widths = [max(3, *map(len, cells)) for cells in zip(head, *body, *footer, strict=True)]
        sized = list(zip(widths, (column.decimals is not None for column in self.columns), strict=True))
        rule = ["-" * (width - 1) + (":" if is_number else "-") for width, is_number in sized]

        def line(cells: list[str]) -> str:
            pairs = zip(cells, sized, strict=True)
            return f"| {' | '.join(cell.rjust(n) if right else cell.ljust(n) for cell, (n, right) in pairs)} |\n"

        captions = "".join(f"\n{_markdown_text(sentence)}\n" for sentence in self.caption())
        return "".join(map(line, [head, rule, *body, *footer])) + captions

    def latex(self) -> str:
        head, body, footer = self.printed(_latex_text, r"\textbf{{{}}}")
        parts = ["".join(" & ".join(cells) + " \\\\\n" for cells in part) for part in ([head], body, footer) if part]
        alignment = "".join("l" if column.decimals is None else "r" for column in self.columns)
        caption = " ".join(map(_latex_text, self.caption()))
        return "".join(
            [
                "% Needs \\usepackage{booktabs,graphicx}.\n\\begin{table*}\n\\centering\\footnotesize\n",
                "\\setlength{\\tabcolsep}{3pt}\n",
                f"\\caption{{{caption}}}\n" if caption else "",
                "\\resizebox{\\ifdim\\width>\\linewidth\\linewidth\\else\\width\\fi}{!}{%\n",  # only if it is too wide
                f"\\begin{{tabular}}{{{alignment}}}\n\\toprule\n",
                "\\midrule\n".join(parts),
                "\\bottomrule\n\\end{tabular}}\n\\end{table*}\n",
            ]
        )

    def caption(self) -> list[str]:
        return [*([f"Protocol: {self.protocol.rstrip('.')}."] if self.protocol else []), *self.notes]

    def printed(self, escape: Callable[[str], str], bold: str) -> tuple[list[str], list[list[str]], list[list[str]]]:
        """The head, the rows and the footer as text. `bold` is a format for the best numbers."""

        def cell(row: Cells, column: Column, bests: dict[Any, float]) -> str:
            value = row.get(column.key)
            if _is_empty(value):
                return "" if column.decimals is None else _EMPTY
            if column.decimals is None:
                return escape(str(value))
            text = f"{value:.{column.decimals}f}"
            return bold.format(text) if bests.get(self._group(row)) == float(text) else text

        def part(rows: Sequence[Cells]) -> list[list[str]]:
            bests = [self._bests(rows, column) for column in self.columns]
            return [[cell(row, each, best) for each, best in zip(self.columns, bests, strict=True)] for row in rows]

        head = [escape(column.heading) for column in self.columns]
        return head, part(self.rows), part(self.footer)

    def _group(self, row: Cells) -> Any:
        return None if self.rivals is None else row.get(self.rivals)

    def _bests(self, rows: Sequence[Cells], column: Column) -> dict[Any, float]:
        """For each group that has rivals, its best number as printed. So what looks like a tie is one."""
        if column.best is None:
            return {}
        groups: dict[Any, list[float]] = {}
        for row in rows:
            if not _is_empty(value := row.get(column.key)):
                groups.setdefault(self._group(row), []).append(float(f"{value:.{column.decimals}f}"))
        best = max if column.best == "max" else min
        return {group: best(values) for group, values in groups.items() if len(values) > 1}


def _is_empty(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def _spreadsheet_cell(value: Any) -> str:
    if _is_empty(value):
        return ""
    if isinstance(value, int | float):
        return f"{value:.7g}" if isinstance(value, float) else str(value)
    return _FORMULA.sub("'", str(value))


def text_of_cell(cell: str) -> str:
    """A CSV's text without the apostrophes that kept it from being a formula."""
    for place in reversed(range(len(cell))):
        if cell[place] == "'" and _FORMULA.match(without := cell[:place] + cell[place + 1 :], place):
            cell = without
    return cell


def _markdown_text(text: str) -> str:
    return _MARKDOWN_SPECIAL.sub(r"\\\g<0>", _BREAKS.sub(" ", text))


def _latex_text(text: str) -> str:
    return re.sub("-(?=-)", "-{}", _BREAKS.sub(" ", text).translate(_LATEX_SPECIALS))
