"""The scoreboard as Markdown."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from scripts.bench.scoreboard.results import Entry, Figure, Runs, figure

HIGHER, LOWER = 1, -1
MUCH = 3  # spreads; a change of one spread is often luck, and one of three seldom


class Column(NamedTuple):
    """`better` is the sign of an improvement, or 0 where a change is neither good nor bad."""

    key: str
    title: str
    style: str
    better: int = 0


# By title. A table has the data sets for which its first figure is known.
TABLES = {
    "Held-out views": (
        Column("start_psnr", "Start, dB", ".2f", HIGHER),
        Column("psnr", "After LM", ".2f", HIGHER),
        Column("own_renderer_psnr", "Own renderer, dB", ".2f", HIGHER),
        Column("own_renderer_ssim", "Its SSIM", ".3f", HIGHER),
    ),
    "True depth, %": (
        Column("within1_percent", "Within 1 %", ".1f", HIGHER),
        Column("within5_percent", "Within 5 %", ".1f", HIGHER),
        Column("phantoms_percent", "Phantoms", ".1f", LOWER),
        Column("uncovered_percent", "Uncovered", ".1f", LOWER),
        Column("flat_percent", "Flat", ".1f", HIGHER),
    ),
    "Cone": (
        Column("cone_percent", "On its side, %", ".1f", HIGHER),
        Column("cone_degrees", "Normals' error, °", ".1f", LOWER),
    ),
    "Sky, %": (
        Column("sky_meshed_percent", "Sky meshed", ".1f", LOWER),
        Column("rest_uncovered_percent", "Rest uncovered", ".1f", LOWER),
    ),
    "Camera grid": (
        Column("start_mse100", "Start: MSE×100", ".3f", LOWER),
        Column("start_bad_percent", "Start: bad, %", ".2f", LOWER),
        Column("mse100", "MSE×100", ".3f", LOWER),
        Column("bad_percent", "Bad, %", ".2f", LOWER),
    ),
    "Mesh": (
        Column("vertices", "Vertices", ",.0f"),
        Column("crossing_percent", "Self-intersecting, %", ".2f", LOWER),
        Column("folded_percent", "Folded, %", ".2f", LOWER),
        Column("non_manifold_edges", "Non-manifold", ",.1f", LOWER),
        Column("pieces", "Pieces", ",.0f"),
    ),
    "Cost": (
        Column("seconds", "Seconds", ".0f"),  # they tell more of the machine's other work than of lfopt
        Column("cpu_seconds", "CPU seconds", ".0f", LOWER),
        Column("megabytes", "MB", ",.0f", LOWER),
    ),
}


def markdown(runs: Runs, earlier: Runs) -> str:
    """A table for each kind of score. A figure that has changed has the earlier one after it, in brackets."""
    tables = []
    for title, columns in TABLES.items():
        lines = [
            [name, str(len(entries)), *(cell(column, entries, earlier.get(name, ())) for column in columns)]
            for name, entries in runs.items()
            if columns[0].key in entries[0]
        ]
        if lines:
            tables.append(aligned([[title, "Runs", *(column.title for column in columns)], *lines]))
    return "\n\n".join(tables)


def cell(column: Column, runs: Sequence[Entry], earlier: Sequence[Entry]) -> str:
    now, before = figure(runs, column.key), figure(earlier, column.key)
    if now is None:
        return ""
    text = _written(now, column.style)
    if before is None or format(before.mean, column.style) == format(now.mean, column.style):
        return text
    return f"{text} ({', '.join(filter(None, [_written(before, column.style), _verdict(column, now, before)]))})"


def _written(value: Figure, style: str) -> str:
    return format(value.mean, style) + ("" if value.spread is None else f" ± {value.spread:{style}}")


def _verdict(column: Column, now: Figure, before: Figure) -> str:
    """Names a change that exceeds the larger of the two spreads. Without any spread, nothing can be said."""
    spread = max((each.spread for each in (now, before) if each.spread is not None), default=math.inf)
    gain = column.better * (now.mean - before.mean)
    if abs(gain) <= spread:
        return ""
    return ("much " if abs(gain) > MUCH * spread else "") + ("better" if gain > 0 else "worse")


def caption(name: str, entry: Entry) -> str:
    score = f"{entry['psnr']:.2f} dB" if "psnr" in entry else f"{entry['mse100']:.3f} / {entry['bad_percent']:.2f}"
    return f"{name}: {score}, {entry['vertices']:,} vertices"


def aligned(lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines = [lines[0], ["-" * width for width in widths], *lines[1:]]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)
