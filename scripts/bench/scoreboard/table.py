"""The scoreboard as text."""

from typing import Any, NamedTuple

Entry = dict[str, Any]  # one data set's figures
Board = dict[str, Entry]


class Column(NamedTuple):
    key: str
    title: str
    style: str


IMAGES = (
    Column("psnr", "PSNR", ".2f"),
    Column("start_psnr", "Start's PSNR", ".2f"),
    Column("vertices", "Vertices", ",d"),
    Column("crossing_percent", "Crossing, %", ".2f"),
    Column("folded_percent", "Folded, %", ".2f"),
    Column("non_manifold_edges", "Non-manifold", ",d"),
    Column("pieces", "Pieces", ",d"),
    Column("seconds", "Seconds", ".0f"),
    Column("cpu_seconds", "CPU seconds", ".0f"),
    Column("megabytes", "MB", ",.0f"),
)
DEPTHS = (
    Column("within1_percent", "Within 1 %", ".1f"),
    Column("within5_percent", "Within 5 %", ".1f"),
    Column("phantoms_percent", "Phantoms, %", ".1f"),
    Column("uncovered_percent", "Uncovered, %", ".1f"),
)
DISPARITIES = (
    Column("mse100", "MSE×100", ".3f"),
    Column("bad_percent", "Bad pixels, %", ".2f"),
    Column("start_mse100", "Start's MSE×100", ".3f"),
    Column("start_bad_percent", "Start's bad pixels, %", ".2f"),
    *IMAGES[2:],
)


def markdown(board: Board, earlier: Board) -> str:
    """A table for each kind of score. A figure that has changed has the earlier one after it, in brackets."""
    tables = []
    for columns in (IMAGES, DEPTHS, DISPARITIES):
        lines = [
            [name, *(_cell(column, entry, earlier.get(name, {})) for column in columns)]
            for name, entry in board.items()
            if columns[0].key in entry
        ]
        if lines:
            tables.append(aligned([["Data set", *(column.title for column in columns)], *lines]))
    return "\n\n".join(tables)


def caption(name: str, entry: Entry) -> str:
    score = f"{entry['psnr']:.2f} dB" if "psnr" in entry else f"{entry['mse100']:.3f} / {entry['bad_percent']:.2f}"
    return f"{name}: {score}, {entry['vertices']:,} vertices"


def _cell(column: Column, entry: Entry, earlier: Entry) -> str:
    now, before = (format(each[column.key], column.style) if column.key in each else "" for each in (entry, earlier))
    return now if before in ("", now) else f"{now} ({before})"


def aligned(lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines = [lines[0], ["-" * width for width in widths], *lines[1:]]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
