"""The table of `lfopt evaluate`: a row for each run or rival, and for each method its mean over scenes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

from lfopt.report.score_rows import PROTOCOL_COLUMNS, SCORE_COLUMNS
from lfopt.report.tables import Column, Table
from lfopt.report.wording import counted

Row = Mapping[str, Any]

_NAMES = (Column("name", "Name"), Column("scene", "Scene"), Column("method", "Method"))
_NUMBERS = (*SCORE_COLUMNS, Column("seconds", "Seconds", 1), Column("vertices", "Vertices", 0))
# Only rows that agree in these compete for bold.
_SAME_TEST = ("scene", "split", "picture_size", "background", "isolated")


def full_table(rows: Sequence[Row], failed: Sequence[str]) -> Table:
    """For a spreadsheet: the same columns every time, and in each row its own protocol."""
    means = [mean | {"protocol": "; ".join(["mean of the rows above", *_failures(failed)])} for mean in _means(rows)]
    return Table((*_NAMES, *_NUMBERS, *PROTOCOL_COLUMNS, Column("protocol")), rows, footer=means)


def printed_table(rows: Sequence[Row], failed: Sequence[str]) -> Table:
    """For a reader: only the columns that say something, and each protocol once."""
    names = _NAMES[:2] if len({row["scene"] for row in rows}) > 1 else _NAMES[:1]
    numbers = [column for column in _NUMBERS if any(row[column.key] is not None for row in rows)]
    protocols: dict[str, list[str]] = {}
    for row in rows:
        protocols.setdefault(row["protocol"], []).append(row["name"])
    table = Table(
        (*names, *numbers),
        [{**row, "test": tuple(row[key] for key in _SAME_TEST)} for row in rows],
        footer=_means(rows),
        notes=[f"{failure}." for failure in _failures(failed)],
        rivals="test",
    )
    if len(protocols) == 1:
        return replace(table, protocol=next(iter(protocols)))
    notes = [f"Protocol of {', '.join(names)}: {protocol}." for protocol, names in protocols.items()]
    return replace(table, notes=[*notes, *table.notes])


def _failures(failed: Sequence[str]) -> list[str]:
    return [f"Failed or unfinished, and in no mean: {', '.join(failed)}"] if failed else []


def _means(rows: Sequence[Row]) -> list[dict[str, Any]]:
    """Of each method that has one row on every scene. A score that a scene lacks has no mean."""
    scenes = sorted({row["scene"] for row in rows})
    means = []
    for method in dict.fromkeys(row["method"] for row in rows) if len(scenes) > 1 else ():
        own = sorted((row for row in rows if row["method"] == method), key=lambda row: row["scene"])
        if [row["scene"] for row in own] == scenes:
            columns = {column.key: [row[column.key] for row in own] for column in _NUMBERS}
            mean = {key: fmean(values) for key, values in columns.items() if None not in values}
            labels = {"name": method, "method": method, "scene": f"mean of {counted(len(scenes), 'scene')}"}
            means.append(mean | labels | {"test": tuple(row[key] for row in own for key in _SAME_TEST)})
    return means
