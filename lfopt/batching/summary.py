"""What a batch says of its scenes: a row for each, their means for each setting of a sweep, and a plot of those."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields, replace
from pathlib import Path
from statistics import fmean
from typing import Any

from lfopt.batching.page import index_html
from lfopt.batching.row import Row
from lfopt.batching.tasks import INDEX, PLOT
from lfopt.formats.text import some_of
from lfopt.report import wording
from lfopt.report.score_rows import DEPTH_COLUMNS, SCORE_COLUMNS
from lfopt.report.sweep_plot import sweep_plot
from lfopt.report.tables import Cells, Column, Table
from lfopt.runs.files import SUMMARY
from lfopt.timing import STAGES

MOST_PLOTTED_SCENES = 12  # with more, the plot has only their mean
UNSET = "default"  # stands for a setting in the runs that do not sweep it
_ATTRIBUTES = [item.name for item in fields(Row) if item.name not in ("swept", "timing")]
_RELEASED = _ATTRIBUTES[: _ATTRIBUTES.index("data_set")]  # with the swept settings after them, as programs expect
_TIMES = [Column(f"seconds_{stage}", stage.capitalize(), 1) for stage in STAGES]
_COSTS = [Column("vertices", "Vertices", 0), Column("seconds", "Seconds", 1, "min")]
_MEASURES = [*SCORE_COLUMNS, *_COSTS]
_HEADLINE = ("psnr", "ssim", "psnr_whole", "mse100", "badpix007", "within1", "seconds")
# A protocol's parts, each in words for when all runs share it. One that they do not share gets a column.
_PROTOCOL: dict[Column, Callable[[Any], str]] = {
    Column("split", "Split"): lambda split: "none held out" if split == "none" else split,
    Column("scored_on", "Scored on"): lambda views: f"means of {views.replace('_', '-')} views",
    Column("picture_size", "Size"): lambda size: f"at {size.replace('x', '×')}",
    Column("background", "Background"): lambda colour: f"on {colour}" if colour else "no background",
    Column("weighting", "Weighting"): lambda how: "pixels weighted " + ("by alpha" if how == "alpha" else "alike"),
    Column("isolated", "Isolated"): lambda isolated: "isolated objects alone" if isolated else "",
}


def summary_files(rows: Sequence[Row], folder: Path) -> dict[str, bytes]:
    """By name, all files of a batch in `folder` besides its runs."""
    summary = Summary(rows)
    scores = summary.scores()
    files = scores.files("summary") | {SUMMARY: summary.everything().csv().encode(errors="replace")}
    files |= summary.means().files("means") | {"means.csv": summary.all_means().csv().encode(errors="replace")}
    if plot := summary.plot():
        files[PLOT] = plot.encode()
    return files | {INDEX: index_html(rows, scores, list(files), folder)}


class Summary:
    """The tables of a batch's rows. Sweeping `data` makes scenes, and sweeping anything else makes variants of them."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self._swept = list(dict.fromkeys(key for row in rows for key in row.swept))
        self._settings = [key for key in self._swept if key != "data"]
        self._runs = [_cells(row) for row in rows]
        self._means = [self._mean(runs) for runs in _grouped(self._runs, self._variant).values()]
        self._protocol, self._unshared, self._notes = _protocol([run for run in self._runs if run["status"] == "done"])

    def everything(self) -> Table:
        """summary.csv. It has a row for each run and no other, as programs expect."""
        swept = {key: f"swept_{key}" if key in _RELEASED else key for key in self._swept}
        added = [*_ATTRIBUTES[len(_RELEASED) : -1], *(column.key for column in _TIMES), "protocol"]
        keys = dict.fromkeys([*_RELEASED, *swept.values(), *added])
        rows = [{**run, **{name: _plain(run["swept"].get(key)) for key, name in swept.items()}} for run in self._runs]
        return Table([Column(key) for key in keys], rows)

    def scores(self) -> Table:
        """Each run, with the means below. In a sweep, the runs on one scene compete for bold."""
        unshared = [column for column in self._unshared if not self._is_swept(column)]
        columns = [Column("data_set", "Scene"), *self._setting_columns(), *unshared, *self._present(_MEASURES)]
        rows = [{**run, "test": (run["data_set"] if self._settings else "", run["isolated"])} for run in self._runs]
        means = [{**mean, "data_set": _mean_label(mean)} for mean in self._means]
        notes = [*self._notes, *self._partial_means()]
        return Table(columns, rows, self._protocol, means, notes, rivals="test")

    def means(self) -> Table:
        """A row for each variant. Only means over the same scenes compete for bold."""
        lacking = [Column(key, key.capitalize()) for key in ("failed", "unfinished")]
        columns = [
            *self._setting_columns(),
            Column("scenes", "Scenes", 0),
            *(column for column in lacking if any(mean[column.key] for mean in self._means)),
            *(column for column in self._unshared if not self._is_swept(column)),
            *self._present(_MEASURES),
        ]
        protocol = f"means over scenes; {self._protocol}" if self._protocol else ""
        return Table(columns, self._means, protocol, notes=[*self._notes, *self._partial_means()], rivals="test")

    def headline(self) -> Table:
        """The means, with few enough columns for a terminal."""
        means = self.means()
        return replace(
            means, columns=[each for each in means.columns if each not in _MEASURES or each.key in _HEADLINE]
        )

    def all_means(self) -> Table:
        """means.csv, whose columns do not depend on what happened."""
        counts = ["scenes", "failed", "unfinished", "scenes_with_disparity", "scenes_with_depth"]
        figures = [column.key for column in (*_MEASURES, *_TIMES, *_PROTOCOL)]
        rows = [{**mean, **{key: _plain(mean["swept"].get(key)) for key in self._settings}} for mean in self._means]
        columns = [Column(key) for key in dict.fromkeys([*self._settings, *counts, *figures, "protocol"])]
        return replace(self.means(), columns=columns, rows=rows)

    def plot(self) -> str | None:
        """Against the setting that has the most values: a line for each scene, or for each variant of the others."""
        runs, means = ([row for row in rows if row["swept"].keys() - {"data"}] for rows in (self._runs, self._means))
        if not any(mean["scenes"] for mean in means):
            return None
        setting = max(self._settings, key=lambda key: len({_spelled(run, key) for run in runs}))
        others = [key for key in self._settings if key != setting]
        values = {_spelled(run, setting): run["swept"].get(setting) for run in runs}
        if all(type(value) in (int, float) for value in values.values()):
            values = dict(sorted(values.items(), key=lambda item: item[1]))
        # A mean that lacks a scene which the others have would look like an effect of the setting.
        most = max((mean["data_sets"] for mean in means), key=len)
        whole: list[Cells] = [mean for mean in means if mean["data_sets"] == most]
        lines = _grouped(whole, lambda mean: ", ".join(f"{key} {_spelled(mean, key)}" for key in others))
        mean_name = None
        if not others:
            scenes = _grouped(runs, lambda run: run["data_set"])
            mean_name = f"Mean: {len(most)} scenes"  # no scene's name has a colon
            lines = scenes if len(scenes) <= MOST_PLOTTED_SCENES else {}
            lines |= {mean_name: whole} if len(most) > 1 or not lines else {}
        by_value = {name: {_spelled(row, setting): row for row in rows} for name, rows in lines.items()}
        points = {name: [rows.get(value, {}) for value in values] for name, rows in by_value.items()}
        present = {column.key: column for column in self._present(_MEASURES)}
        shown = ["psnr", "badpix007" if "badpix007" in present else "within1", "seconds"]
        protocol = f"means over {wording.counted(len(most), 'scene')}; " * bool(others) + self._protocol
        protocol = "".join(filter(str.isprintable, protocol))
        measures = [present[key] for key in shown if key in present]
        return sweep_plot(setting, list(values), points, measures, protocol, mean_name)

    def _variant(self, run: Cells) -> tuple[str, ...]:
        return tuple(_spelled(run, key) for key in self._settings)

    def _mean(self, runs: list[Cells]) -> dict[str, Any]:
        """Each score's mean over the runs that have it, and which runs there are not."""
        done = [run for run in runs if run["status"] == "done"]
        known = {each.key: [run[each.key] for run in done if run[each.key] is not None] for each in _MEASURES + _TIMES}
        shared = {column.key: {run[column.key] for run in done} for column in _PROTOCOL}
        return {
            **{key: fmean(values) for key, values in known.items() if values},
            **{key: "mixed" if len(values) > 1 else next(iter(values), None) for key, values in shared.items()},
            **{f"swept_{key}": runs[0].get(f"swept_{key}") for key in self._settings},
            **{
                status: ", ".join(run["data_set"] for run in runs if run["status"] == status)
                for status in ("failed", "unfinished")
            },
            "swept": runs[0]["swept"],
            "scenes": len(done),
            "scenes_with_disparity": len(known["mse100"]),
            "scenes_with_depth": len(known["within1"]),
            "data_sets": frozenset(run["data_set"] for run in done),
            "test": frozenset((run["data_set"], run["isolated"]) for run in done),
        }

    def _setting_columns(self) -> list[Column]:
        return [Column(f"swept_{key}", key) for key in self._settings]

    def _is_swept(self, column: Column) -> bool:
        """Whether a swept setting's column says the same as this part of the protocol."""
        keys = {"split": ("inputs", "holdout"), "background": ("background",)}.get(column.key, ())
        return any(all(key in run["swept"] for run in self._runs) for key in keys)

    def _present(self, columns: Iterable[Column]) -> list[Column]:
        """Those that any run has a figure for. On a grid, the scores of depth only repeat those of disparity."""
        with_depth = any(run["within1"] is not None and run["mse100"] is None for run in self._runs)
        columns = [column for column in columns if with_depth or column not in DEPTH_COLUMNS]
        return [column for column in columns if any(run[column.key] is not None for run in self._runs)]

    def _partial_means(self) -> list[str]:
        notes, shown = [], {column.key for column in self._present(_MEASURES)}
        done = [run for run in self._runs if run["status"] == "done"]
        kinds = {"psnr": "views", "psnr_whole": "whole pictures", "mse100": "disparity", "within1": "depth"}
        for key, kind in kinds.items():
            having = list(dict.fromkeys(run["data_set"] for run in done if run[key] is not None))
            if key in shown and any(run[key] is None for run in done):
                notes.append(f"The means for {kind} are over the scenes that have such scores: {some_of(having, 8)}.")
        return notes


def _cells(row: Row) -> dict[str, Any]:
    return {
        **vars(row),
        "data_set": row.data_set or row.scene,
        "psnr": row.psnr_after,
        "ssim": row.ssim_after,
        **{f"seconds_{stage}": row.timing.get(stage) for stage in STAGES},
        **{f"swept_{key}": _spelled(vars(row), key) for key in row.swept},
    }


def _protocol(done: Sequence[Cells]) -> tuple[str, list[Column], list[str]]:
    """What the runs' protocols share, the columns for what they do not, and notes."""
    if len({run["protocol"] for run in done}) <= 1:
        return done[0]["protocol"] if done else "", [], []
    recorded = [run for run in done if run["split"] is not None]
    unshared = [column for column in _PROTOCOL if len({run[column.key] for run in recorded}) > 1]
    parts = [
        words(recorded[0][column.key] or "")
        for column, words in _PROTOCOL.items()
        if recorded and column not in unshared
    ]
    if unshared:
        parts.append(f"the runs differ in {', '.join(column.title.lower() for column in unshared)}")
    notes = []
    if twins := [run["scene"] for run in recorded if run["twins_left_out"]]:
        notes.append(f"Sources that stand where a scored view stands were left out in {some_of(twins, 8)}.")
    if older := [run["scene"] for run in done if run["split"] is None]:
        notes.append(f"An earlier lfopt scored {some_of(older, 8)}, and recorded no protocol.")
    return "; ".join(filter(None, parts)), unshared, notes


def _mean_label(mean: Cells) -> str:
    lacking = "; ".join(f"{status}: {mean[status]}" for status in ("failed", "unfinished") if mean[status])
    return f"Mean of {mean['scenes']}" + (f" ({lacking})" if lacking else "")


def _grouped(rows: Iterable[Cells], key: Callable[[Cells], Any]) -> dict[Any, list[Cells]]:
    groups: dict[Any, list[Cells]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def _spelled(run: Cells, setting: str) -> str:
    return wording.setting(_plain(run["swept"].get(setting, UNSET)))


def _plain(value: Any) -> Any:
    return ",".join(map(str, value)) if isinstance(value, list) else value
