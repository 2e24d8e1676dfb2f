"""Several runs side by side in one HTML file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from lfopt.report import pictures, wording
from lfopt.report.charts import cost_chart, damping_chart
from lfopt.report.colours import Scale, depth_scale
from lfopt.report.embedding import PANEL_SIDE, SLIDER_SIDE, THUMBNAIL_SIDE, picture_uri, picture_uris
from lfopt.report.templates import Panel, fill
from lfopt.timing import FIT_STAGES, STAGES

SHOWN_VIEWS = 4  # more would share the budget, and each be smaller
MOST_PANES = 4  # more runs than this leave no room in a slider
LARGE_BUDGET, SMALL_BUDGET = 11_000_000, 4_000_000  # characters for sliders and for panels; bound the page's size


@dataclass(frozen=True, eq=False)
class ComparedRun:
    """One column of a comparison.

    Attributes:
        metrics: The contents of metrics.json.
        picture: Reads the `original` or `after` picture of a view in the metrics, given its name and that word.
        depth: The reference view's depth.
    """

    label: str
    metrics: Mapping[str, Any]
    settings: Mapping[str, Any]
    picture: Callable[[str, str], np.ndarray]
    depth: np.ndarray

    @property
    def views(self) -> dict[str, Mapping[str, Any]]:
        """The scores of each view by its name."""
        return {view["name"]: view for view in self.metrics["views"]}


@dataclass(frozen=True)
class TableLine:
    """A line of the table: a cell for each run, and which cells are the best."""

    label: str
    cells: list[str]
    best: list[bool]


def comparison_page(runs: Sequence[ComparedRun]) -> str:
    shared = _shared_views(runs)
    views, errors = _view_pictures(runs, [[name] * len(runs) for name in shared] or [_references(runs)], bool(shared))
    histories = [run.metrics["history"] for run in runs]
    charts = [cost_chart(histories), cost_chart(histories, "seconds"), damping_chart(histories)]
    keys = list(dict.fromkeys(key for run in runs for key in run.settings))
    differing = [key for key in keys if any(run.settings.get(key) != runs[0].settings.get(key) for run in runs)]
    return fill(
        "comparison.html",
        runs=runs,
        shared=bool(shared),
        slides=bool(shared) and len(runs) <= MOST_PANES,
        views=views,
        errors=errors,
        figures=_figures(runs, bool(shared)),
        depths=_depth_panels(runs, bool(shared)),
        charts=[chart for chart in charts if chart],
        differing=differing,
        common={key: runs[0].settings[key] for key in keys if key not in differing},
    )


def _references(runs: Sequence[ComparedRun]) -> list[str]:
    return [run.metrics["reference"] for run in runs]


def _shared_views(runs: Sequence[ComparedRun]) -> list[str]:
    """A few views whose photograph is the same in every run, those that most runs held out first."""
    names = [name for name in runs[0].views if all(name in run.views for run in runs)]
    names.sort(key=lambda name: -sum(run.views[name]["held_out"] for run in runs))
    shared = []
    for name in names[:SHOWN_VIEWS]:
        first = runs[0].picture(name, "original")
        if all(np.array_equal(first, run.picture(name, "original")) for run in runs[1:]):
            shared.append(name)
    return shared


def _view_pictures(
    runs: Sequence[ComparedRun], rows: Sequence[Sequence[str]], shared: bool
) -> tuple[list[dict[str, Any]], Scale]:
    """The pictures of each row of view names, one name for each run, and the one scale of the differences."""
    original = cache(lambda run, name: (runs[0] if shared else run).picture(name, "original"))
    cells = [(run, name) for row in rows for run, name in zip(runs, row, strict=True)]
    renderings = [run.picture(name, "after")[..., :3] for run, name in cells]
    errors = [
        pictures.colour_error(rendering, original(runs[0] if shared else run, name))
        for rendering, (run, name) in zip(renderings, cells, strict=True)
    ]
    scale = pictures.colour_error_scale(errors)
    photos = [pictures.on_black(original(runs[0], row[0])) for row in rows]
    large = picture_uris(renderings + photos, SLIDER_SIDE, LARGE_BUDGET)
    small = picture_uris([scale.paint(error) for error in errors], PANEL_SIDE, SMALL_BUDGET)
    columns = [
        {"run": run, "scores": run.views[name], "after": after, "error": error}
        for (run, name), after, error in zip(cells, large, small, strict=False)
    ]
    return [
        {
            "name": row[0],
            "shape": photo.shape,
            "original": large[len(cells) + index],
            "thumbnail": picture_uri(photo, THUMBNAIL_SIDE),
            "columns": columns[index * len(runs) : (index + 1) * len(runs)],
        }
        for index, (row, photo) in enumerate(zip(rows, photos, strict=True))
    ], scale


def _depth_panels(runs: Sequence[ComparedRun], one_scene: bool) -> list[Panel]:
    scales = (
        [depth_scale(*(run.depth for run in runs))] * len(runs)
        if one_scene
        else [depth_scale(run.depth) for run in runs]
    )
    images = [pictures.depth_picture(run.depth, scale) for run, scale in zip(runs, scales, strict=True)]
    uris = picture_uris(images, PANEL_SIDE, SMALL_BUDGET)
    return [
        Panel(run.label, uri, run.metrics["reference"], scale)
        for run, uri, scale in zip(runs, uris, scales, strict=True)
    ]


def _figures(runs: Sequence[ComparedRun], one_scene: bool) -> list[TableLine]:
    """The table. The best of a row is marked only where the runs were measured on the same thing."""
    rows = []

    def add(label: str, values: list[Any], write: Callable[[Any], str], best: Callable[..., Any] | None = None) -> None:
        cells = ["–" if value is None else write(value) for value in values]
        winner = write(best(values)) if best and one_scene and None not in values and len(set(cells)) > 1 else None
        if any(value is not None for value in values):
            rows.append(TableLine(label, cells, [cell == winner for cell in cells]))

    def column(group: str, key: str) -> list[Any]:
        return [(run.metrics.get(group) or {}).get(key) for run in runs]

    for group, label in (("held_out", "Held-out"), ("fitted", "Fitted")):
        names = {
            tuple(name for name, view in run.views.items() if view["held_out"] == (group == "held_out")) for run in runs
        }
        best = max if len(names) == 1 else None
        add(f"{label} PSNR before, dB", column(group, "psnr_before"), "{:.2f}".format)
        add(f"{label} PSNR, dB", column(group, "psnr_after"), "{:.2f}".format, best)
        add(f"{label} SSIM", column(group, "ssim_after"), "{:.3f}".format, best)
    for key, label in wording.TRUTH_MEASURES.items():
        best = min if len(set(_references(runs))) == 1 else None
        add(label, column("ground_truth", f"{key}_after"), "{:.2f}".format, best)
    for key, label in wording.ACCURACY_MEASURES.items():
        best = max if key.startswith(("within", "delta")) else min
        add(label, column("true_depth", f"{key}_after"), partial(wording.measured, measure=key), best)
    for key, label in wording.HEALTH_MEASURES.items():
        add(label, column("health", f"{key}_after"), wording.measured, None if key == "pieces" else min)
    starts = column("cost", "before")
    add("Cost before", starts, _cost)
    add("Cost", column("cost", "after"), _cost, min if len(set(map(_cost, starts))) == 1 else None)
    add("Steps", [max((step["iteration"] for step in run.metrics["history"]), default=0) for run in runs], str)
    add("Time", [run.metrics["seconds"] for run in runs], wording.duration)
    for stage in STAGES:
        if any(seconds := column("timing", stage)):
            add(f"{'Of which' if stage in FIT_STAGES else 'Besides,'} {stage}", seconds, wording.duration)
    add("Vertices", [run.metrics["vertices"] for run in runs], "{:,}".format)
    return rows


def _cost(value: float) -> str:
    return wording.number(value, 4)
