"""Scores against the values of a setting, as an SVG file that stands alone."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

from lfopt.report.charts import round_ticks
from lfopt.report.tables import Cells, Column
from lfopt.report.templates import fill
from lfopt.report.wording import number

# Okabe and Ito's colours, which the colour-blind can tell apart. Further lines repeat them with dashes.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9")
DASHES = ("none", "6 3", "2 3")
WIDTH, HEIGHT = 260, 200  # pixels inside a panel's axes
LETTER = 6.5  # pixels; the usual width of a character, by which labels are given room
LONGEST_LABEL = 28  # characters


def sweep_plot(
    setting: str,
    values: Sequence[str],
    lines: Mapping[str, Sequence[Cells]],
    measures: Sequence[Column],
    protocol: str,
    mean: str | None = None,
) -> str:
    """A panel for each measure. Each line has a row of scores for each of `values`, which are evenly spaced.

    The line named `mean` is drawn in black. A row without a score leaves a gap.
    """
    xs = [round(WIDTH * (index + 0.5) / len(values), 1) for index in range(len(values))]
    labels = [_shortened(value) for value in values]
    longest = LETTER * max(map(len, labels))
    slanted = longest > WIDTH / len(values)
    stride = 1 + len(values) // 16  # so many slanted labels fit under a panel
    styles = [
        {"label": _shortened(name), "colour": COLOURS[index % len(COLOURS)], "width": 1.5}
        | {"dashes": DASHES[index // len(COLOURS) % len(DASHES)]}
        | ({"colour": "#000", "width": 2.5, "dashes": "none"} if name == mean else {})
        for index, name in enumerate(lines)
    ]
    return fill(
        "sweep.svg",
        setting=setting,
        x_ticks=list(zip(xs, labels, strict=True))[::stride],
        slanted=slanted,
        below=round(18 + 0.7 * longest * slanted),
        panels=[panel for measure in measures if (panel := _panel(measure, xs, list(lines.values())))],
        styles=styles,
        protocol=protocol,
        width=WIDTH,
        height=HEIGHT,
        letter=LETTER,
    )


def _panel(measure: Column, xs: list[float], lines: list[Sequence[Cells]]) -> dict[str, Any] | None:
    scores = [[row.get(measure.key) for row in line] for line in lines]
    known = [score for line in scores for score in line if score is not None]
    if not known:
        return None
    ticks = round_ticks(min(known), max(known), least_step=10.0 ** -(measure.decimals or 0))

    def down(score: float) -> float:
        return round(HEIGHT * (ticks[-1] - score) / (ticks[-1] - ticks[0]), 1)

    def strokes(line: list[float | None]) -> list[list[tuple[float, float]]]:
        pieces = groupby(zip(xs, line, strict=True), lambda point: point[1] is None)
        return [[(x, down(y)) for x, y in piece if y is not None] for is_gap, piece in pieces if not is_gap]

    y_ticks = [(down(tick), number(tick, 6)) for tick in ticks]
    return {"title": measure.heading, "y_ticks": y_ticks, "lines": [strokes(line) for line in scores]}


def _shortened(label: str) -> str:
    """Also without control characters, which XML forbids."""
    label = "".join(character if character.isprintable() else " " for character in label)
    half = LONGEST_LABEL // 2
    return label if len(label) <= LONGEST_LABEL else f"{label[: half - 1]}…{label[-half:]}"
