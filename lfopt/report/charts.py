"""Line charts, laid out in percentages so that a page can draw them at any width with text of one size."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from lfopt.report.wording import number, power_of_ten

History = Sequence[Mapping[str, float]]
Stroke = list[tuple[float, float]]

TICKS = 5  # about so many intervals on an axis, whose labels must fit a narrow page
MOST_POINTS = 2000  # of a stroke; a chart has fewer pixels across
LOG_FROM_RATIO = 20  # a cost that falls by more than this gets a logarithmic axis


@dataclass(frozen=True)
class Chart:
    """Ticks are (percent, label), from the left or the top. `paths` holds SVG path data for each series."""

    title: str
    x_label: str
    x_ticks: list[tuple[float, str]]
    y_ticks: list[tuple[float, str]]
    paths: list[str]


def cost_chart(histories: Sequence[History], against: str = "iteration") -> Chart | None:
    """One stroke for each level. Where costs do not compare, each is drawn as a share of its level's first."""
    series = [_strokes(history, against, "cost") for history in histories]
    firsts = [stroke[0][1] for strokes in series for stroke in strokes]
    title = "Cost"
    if any(len(strokes) > 1 for strokes in series) or not np.allclose(firsts, firsts[:1], rtol=1e-6, atol=0):
        title = "Cost, % of its level's first"
        series = [[[(x, 100 * y / (stroke[0][1] or 1)) for x, y in stroke] for stroke in strokes] for strokes in series]
    costs = [y for strokes in series for stroke in strokes for _, y in stroke]
    log = bool(costs) and 0 < LOG_FROM_RATIO * min(costs) < max(costs)
    return _chart(title, against, series, log)


def damping_chart(histories: Sequence[History]) -> Chart | None:
    series = [_strokes([step for step in steps if step["damping"]], "iteration", "damping") for steps in histories]
    return _chart("Damping λ", "iteration", series, log=True)


def _strokes(history: History, x: str, y: str) -> list[Stroke]:
    finite = [step for step in history if step[y] is not None and math.isfinite(step[y])]
    return [[(step[x], step[y]) for step in steps] for _, steps in groupby(finite, lambda step: step.get("level"))]


def _chart(title: str, x_label: str, series: list[list[Stroke]], log: bool) -> Chart | None:
    """`None` where there is no line to draw."""
    if not any(len(stroke) > 1 for strokes in series for stroke in strokes):
        return None
    xs, ys = np.array([point for strokes in series for stroke in strokes for point in stroke]).T
    x_end = float(xs.max()) or 1.0
    x_ticks = round_ticks(0, x_end, least_step=1 if x_label == "iteration" else 0)
    heights = np.log10(ys) if log else ys
    y_ticks = round_ticks(heights.min(), heights.max(), least_step=1 if log else 0)

    def down(height: float) -> float:
        return round(100 * (y_ticks[-1] - height) / (y_ticks[-1] - y_ticks[0]), 2)

    def path(stroke: Stroke) -> str:
        # The last point is repeated, so that a stroke of one point shows as a dot.
        kept = [*stroke[:: 1 + len(stroke) // MOST_POINTS], stroke[-1]]
        return "M" + "L".join(f"{100 * x / x_end:.2f} {down(math.log10(y) if log else y)}" for x, y in kept)

    return Chart(
        title,
        x_label,
        [(round(100 * x / x_end, 2), number(x, 6)) for x in x_ticks if x <= x_end],
        [(down(y), power_of_ten(round(y)) if log else number(y, 6)) for y in y_ticks],
        ["".join(map(path, strokes)) for strokes in series],
    )


def round_ticks(low: float, high: float, least_step: float) -> list[float]:
    """At least two round numbers, evenly spaced, that enclose `low` and `high`."""
    rough = max((high - low) / TICKS, least_step, 1e-5 * abs(high)) or 1.0
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= rough)
    first = math.floor(low / step)
    return [index * step for index in range(first, max(math.ceil(high / step), first + 1) + 1)]
