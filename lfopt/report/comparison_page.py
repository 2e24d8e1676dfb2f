"""Several runs side by side in one HTML file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from lfopt.export.stills import shrunk
from lfopt.metrics.image import SAME_PHOTOGRAPH, psnr
from lfopt.report import pictures, wording
from lfopt.report.charts import cost_chart, damping_chart
from lfopt.report.colours import Scale, depth_scale
from lfopt.report.embedding import PANEL_SIDE, SLIDER_SIDE, THUMBNAIL_SIDE, picture_uri, picture_uris
from lfopt.report.score_rows import is_isolated, protocol_phrase
from lfopt.report.shown_views import shown_views
from lfopt.report.templates import Panel, fill
from lfopt.timing import FIT_STAGES, STAGES

SHOWN_VIEWS = 4  # more would share the budget, and each be smaller
MOST_PANES = 4  # more runs than this leave no room in a slider
LARGE_BUDGET, SMALL_BUDGET = 11_000_000, 4_000_000  # characters for sliders and for panels; bound the page's size


@dataclass(frozen=True, eq=False)
class ComparedRun:
    """One column of a comparison.

    Attributes:
        metrics: The contents of metrics.json, or of scores.json.
        picture: Reads the `original` or `after` picture of a view in the metrics, given its name and that word.
        depth: The reference view's depth. A method that gave only pictures has none.
    """

    label: str
    metrics: Mapping[str, Any]
    settings: Mapping[str, Any]
    picture: Callable[[str, str], np.ndarray]
    depth: np.ndarray | None

    @property
    def views(self) -> dict[str, Mapping[str, Any]]:
        """The scores of each view by its name."""
        return {view["name"]: view for view in self.metrics["views"]}

    @property
    def has_cutouts(self) -> bool:
        """Earlier runs say so only in their blend."""
        return any(self.metrics.get(part, {}).get("cutouts") for part in ("protocol", "blend"))

    @property
    def is_isolated(self) -> bool:
        return is_isolated(self.metrics)

    @property
    def weighting(self) -> str | None:
        """`alpha` or `uniform`, if it has pictures and recorded that."""
        return self.metrics.get("protocol", {}).get("weighting") if self.views else None


@dataclass(frozen=True)
class TableLine:
    """A line of the table: a cell for each run, and which cells are the best."""

    label: str
    cells: list[str]
    best: list[bool]

    @property
    def is_detail(self) -> bool:
        """A label in lower case goes on from the line above."""
        return self.label[0].islower()


def comparison_page(runs: Sequence[ComparedRun]) -> str:
    pictured = [run for run in runs if run.views]  # a disparity map renders nothing
    shared = _shared_views(pictured) if pictured else []
    rows = [[name] * len(pictured) for name in shared] if shared or not pictured else [_own_views(pictured)]
    views, errors = _view_pictures(pictured, rows, bool(shared)) if pictured else ([], None)
    sources = {wording.setting([run.settings.get("data"), run.settings.get("synthetic")]) for run in runs}
    one_scene = bool(shared or not pictured) and (len(pictured) == len(runs) or len(sources) == 1)
    on_object = [] if one_scene else _lines_on_object(runs)
    protocols: dict[str, list[str]] = {}
    for run in runs:
        protocols.setdefault(protocol_phrase(run.metrics), []).append(run.label)
    histories = [run.metrics.get("history", []) for run in runs]
    charts = [cost_chart(histories), cost_chart(histories, "seconds"), damping_chart(histories)]
    keys = list(dict.fromkeys(key for run in runs for key in run.settings))
    differing = [key for key in keys if any(run.settings.get(key) != runs[0].settings.get(key) for run in runs)]
    return fill(
        "comparison.html",
        runs=runs,
        shared=bool(shared),
        one_scene=one_scene,
        protocols=protocols,
        slides=bool(shared) and len(pictured) <= MOST_PANES,
        views=views,
        errors=errors,
        changes=_change_panels(views) if shared else [],
        figures=on_object + _figures(runs, one_scene),
        on_object=on_object,
        depths=_depth_panels(runs, one_scene),
        charts=[chart for chart in charts if chart],
        differing=differing,
        common={key: runs[0].settings[key] for key in keys if key not in differing},
    )


def _shared_views(runs: Sequence[ComparedRun]) -> list[str]:
    """A few views whose photograph is the same in every run."""
    shared = []
    for name in shown_views([run.metrics for run in runs], SHOWN_VIEWS):
        first = runs[0].picture(name, "original")
        if all(np.array_equal(first, run.picture(name, "original")) for run in runs[1:]):
            shared.append(name)
    return shared


def _own_views(runs: Sequence[ComparedRun]) -> list[str]:
    """A typical view for each run. Runs of one scene at two sizes show the same, if all held it out."""
    for name in shown_views([run.metrics for run in runs], 1):
        if all(run.views[name]["held_out"] for run in runs):
            return [name] * len(runs)
    return [shown_views([run.metrics], 1)[0] for run in runs]


def _view_pictures(
    runs: Sequence[ComparedRun], rows: Sequence[Sequence[str]], shared: bool
) -> tuple[list[dict[str, Any]], Scale]:
    """The pictures of each row of view names, one name for each run, and the one scale of the differences."""
    original = cache(lambda run, name: run.picture(name, "original"))
    cells = [(run, name) for row in rows for run, name in zip(runs, row, strict=True)]
    renderings = [run.picture(name, "after")[..., :3] for run, name in cells]
    errors, interiors = [], []
    for rendering, (run, name) in zip(renderings, cells, strict=True):
        alike = runs if shared else [run]  # one of them may be too old to say that it has cut-outs
        error = pictures.colour_error(rendering, original(alike[0], name), any(each.has_cutouts for each in alike))
        errors.append(shrunk(error, PANEL_SIDE))
        interiors.append(pictures.interior(errors[-1], original(alike[0], name)))
    scale = pictures.colour_error_scale(interiors)
    photos = [pictures.on_black(original(runs[0], row[0])) for row in rows]
    large = picture_uris(renderings + photos, SLIDER_SIDE, LARGE_BUDGET)
    small = picture_uris([scale.paint(error) for error in errors], PANEL_SIDE, SMALL_BUDGET)
    columns = [
        {"run": run, "scores": run.views[name], "after": after, "difference": difference, "error": error}
        for (run, name), after, difference, error in zip(cells, large, small, errors, strict=False)
    ]
    return [
        {
            "name": row[0],
            "shape": photo.shape,
            "pixels": original(runs[0], row[0]),
            "original": large[len(cells) + index],
            "thumbnail": picture_uri(photo, THUMBNAIL_SIDE),
            "columns": columns[index * len(runs) : (index + 1) * len(runs)],
        }
        for index, (row, photo) in enumerate(zip(rows, photos, strict=True))
    ], scale


def _change_panels(views: Sequence[Mapping[str, Any]]) -> list[list[Panel]]:
    """For each view, where every later run is better than the first, and where worse."""
    pairs = [(view["columns"][0], column) for view in views for column in view["columns"][1:]]
    if not pairs:
        return []
    drops = [pictures.error_drop(first["error"], other["error"]) for first, other in pairs]
    photos = [view["pixels"] for view in views for _ in view["columns"][1:]]
    scale = pictures.error_drop_scale(list(map(pictures.interior, drops, photos)), ("worse", "better"))
    uris = picture_uris([scale.paint(drop) for drop in drops], PANEL_SIDE, SMALL_BUDGET)
    panels = [
        Panel(other["run"].label, uri, f"against {first['run'].label}", scale)
        for (first, other), uri in zip(pairs, uris, strict=True)
    ]
    count = len(panels) // len(views)
    return [panels[start : start + count] for start in range(0, len(panels), count)]


def _depth_panels(runs: Sequence[ComparedRun], one_scene: bool) -> list[Panel]:
    depths = {run: run.depth for run in runs if run.depth is not None}
    if not depths:
        return []
    scales = [depth_scale(*depths.values())] * len(depths) if one_scene else list(map(depth_scale, depths.values()))
    images = [pictures.depth_picture(depth, scale) for depth, scale in zip(depths.values(), scales, strict=True)]
    uris = picture_uris(images, PANEL_SIDE, SMALL_BUDGET)
    return [
        Panel(run.label, uri, run.metrics["reference"], scale)
        for run, uri, scale in zip(depths, uris, scales, strict=True)
    ]


def _lines_on_object(runs: Sequence[ComparedRun]) -> list[TableLine]:
    """Each run's PSNR on the pixels of the first isolated run's object, over the views that all held out.

    There are no lines unless the runs saw the same photographs. The second leaves out the outline, where a cut that
    is off by a pixel counts only against the run that is cut out.
    """
    cut = next((run for run in runs if run.is_isolated), None)
    if cut is None:
        return []
    scores = []
    for name in cut.views:
        views = [run.views.get(name) for run in runs]
        if not all(view and view["held_out"] and view["psnr_after"] is not None for view in views):
            continue
        photo = cut.picture(name, "original")
        if not _is_cut_from(photo, [run.picture(name, "original") for run in runs if run is not cut]):
            return []
        renderings = [run.picture(name, "after")[..., :3] for run in runs]
        weights = photo[..., 3], pictures.interior(photo[..., 3], photo)
        scores.append([[psnr(each, photo[..., :3], weight) for each in renderings] for weight in weights])
    if not scores:
        return []
    labels = "Held-out PSNR on the object's pixels, dB", "without its outline"
    return [_line(*pair, "{:.2f}".format, max) for pair in zip(labels, np.mean(scores, 0).tolist(), strict=True)]


def _is_cut_from(cutout: np.ndarray, photos: Sequence[np.ndarray]) -> bool:
    """One that was laid on a background no longer says where the object is."""
    if cutout.shape[2] == 3 or any(photo.shape[:2] != cutout.shape[:2] for photo in photos):
        return False
    return all(psnr(photo[..., :3], cutout[..., :3], cutout[..., 3]) >= SAME_PHOTOGRAPH for photo in photos)


def _line(label: str, values: list[Any], write: Callable[[Any], str], best: Callable[..., Any] | None) -> TableLine:
    cells = ["–" if value is None else write(value) for value in values]
    known = [value for value in values if value is not None]
    winner = write(best(known)) if best and len(set(map(write, known))) > 1 else None
    return TableLine(label, cells, [cell == winner for cell in cells])


def _figures(runs: Sequence[ComparedRun], one_scene: bool) -> list[TableLine]:
    """The table. The best of a row is marked only where the runs were measured on the same thing."""
    rows = []

    def add(label: str, values: list[Any], write: Callable[[Any], str], best: Callable[..., Any] | None = None) -> None:
        if any(value is not None for value in values):
            rows.append(_line(label, values, write, best if one_scene else None))

    def column(group: str, key: str) -> list[Any]:
        return [(run.metrics.get(group) or {}).get(key) for run in runs]

    def gains(before: list[Any], after: list[Any]) -> list[Any]:
        return [None if None in pair else pair[1] - pair[0] for pair in zip(before, after, strict=True)]

    isolated = [run.is_isolated for run in runs]
    measures = {"psnr": "PSNR", "psnr_whole": "whole PSNR on white"}
    if any(isolated):
        add("Scored on", isolated, lambda alone: "the object alone" if alone else "all that is shown")
        if not all(isolated):
            del measures["psnr_whole"]  # it would be mistaken for the score of the whole photograph
    add("Pixels weighted", [run.weighting for run in runs], lambda how: "by alpha" if how == "alpha" else "alike")
    for group, label in (("held_out", "Held-out"), ("fitted", "Fitted")):
        names = {
            tuple(name for name, view in run.views.items() if view["held_out"] == (group == "held_out")) for run in runs
        }
        best = max if len(names - {()}) == 1 else None
        for key, measure in measures.items():
            before, after = column(group, f"{key}_before"), column(group, f"{key}_after")
            add(f"{label} {measure}, dB", after, "{:.2f}".format, best)
            if key == "psnr":
                add("before LM", before, "{:.2f}".format)
            add("gain from LM", gains(before, after), wording.signed)  # none is best: a worse start gains more
            if best and one_scene:
                add("gain over the first run", [None, *gains(after[:1] * len(runs), after)[1:]], wording.signed)
        add(f"{label} SSIM", column(group, "ssim_after"), "{:.3f}".format, best)
        if group == "held_out" or not any(run.metrics["held_out"] for run in runs):
            add(f"{label} PSNR on luma, dB", column(group, "psnr_y_after"), "{:.2f}".format, best)
            add(f"{label} SSIM on luma", column(group, "ssim_y_after"), "{:.3f}".format, best)
    truths = {_truth(run) for run in runs if run.metrics.get("ground_truth")}
    for key, label in wording.TRUTH_MEASURES.items():
        best = min if len(truths) == 1 else None
        add(label, column("ground_truth", f"{key}_after"), "{:.2f}".format, best)
    for key, label in wording.ACCURACY_MEASURES.items():
        best = max if key.startswith(("within", "delta")) else min
        best = best if len(set(column("true_depth", "views")) - {None}) == 1 else None
        add(label, column("true_depth", f"{key}_after"), partial(wording.measured, measure=key), best)
    for key, label in wording.HEALTH_MEASURES.items():
        add(label, column("health", f"{key}_after"), wording.measured, None if key == "pieces" else min)
    starts = column("cost", "before")
    add("Cost before", starts, _cost)
    one_objective = None not in starts and len(set(map(_cost, starts))) == 1
    add("Cost", column("cost", "after"), _cost, min if one_objective else None)
    add("Steps", [_steps(run.metrics.get("history")) for run in runs], str)
    add("Time", [run.metrics.get("seconds") for run in runs], wording.duration)
    for stage in STAGES:
        if any(seconds := column("timing", stage)):
            add(f"{'Of which' if stage in FIT_STAGES else 'Besides,'} {stage}", seconds, wording.duration)
    add("Vertices", [run.metrics.get("vertices") for run in runs], "{:,}".format)
    return rows


def _truth(run: ComparedRun) -> tuple[str, str | None]:
    """The view and the size of its `ground_truth`. Earlier runs scored the reference view at the size of the fit."""
    if protocol := run.metrics.get("protocol"):
        return protocol["truth_view"], protocol["truth_size"]
    return run.metrics["reference"], None if run.depth is None else "{1}x{0}".format(*run.depth.shape)


def _steps(history: Sequence[Mapping[str, Any]] | None) -> int | None:
    return None if history is None else max((step["iteration"] for step in history), default=0)


def _cost(value: float) -> str:
    return wording.number(value, 4)
