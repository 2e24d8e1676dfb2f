"""What a batch knows of one scene."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from lfopt.report.score_rows import score_row

_SCORES = ("psnr_flat", "psnr_before", "psnr_after", "ssim_flat", "ssim_before", "ssim_after")
_HEALTH = ("crossing_percent", "folded_percent", "non_manifold_edges", "pieces", "crumbs_percent")


@dataclass(frozen=True)
class Row:
    """One scene of a batch, and one row of summary.csv. Its figures are `None` unless it is done.

    Attributes:
        scene: The name of its run folder.
        status: `done`, `failed`, or `unfinished` if the batch has not got through it.
        action: What this batch did to get it done: `new`, `resumed`, `redone` or `skipped`.
        scored_on: Which views PSNR and SSIM are of: `held_out` if there are any, else `fitted`.
        psnr_flat: With the next five, the scores on those views through a plane, LM's start and the result.
        cost_before: With the next five, as in its metrics.json.
        error: Why it failed.
        source: The data set or scene file.
        swept: Its values in a sweep. The table has a column for each.
        crossing_percent: With the next four, the health of its mesh. `None` for a run that stored none.
        within1: With the next three, its mesh against the true depth, where there is one.
        data_set: The scene's name without its values in a sweep.
        psnr_y: With `ssim_y`, the result's scores on luma.
        mse100: With the next four, the HCI benchmark's scores of disparity, for a grid with a true one.
        abs_rel: With the next two, further scores against the true depth.
        timing: Seconds by stage, as in `Result.timing`. The table has a column for each, such as `seconds_depth`.
        split: With the next six, the `protocol` of its metrics.json.
        isolated: Whether its scores are of an isolated object alone.
        psnr_whole: For cut-outs whose scores are weighted by alpha, the result's PSNR of the whole picture on white.
        protocol: That protocol in words.
    """

    scene: str
    status: str = "unfinished"
    action: str = ""
    scored_on: str = ""
    psnr_flat: float | None = None
    psnr_before: float | None = None
    psnr_after: float | None = None
    ssim_flat: float | None = None
    ssim_before: float | None = None
    ssim_after: float | None = None
    cost_before: float | None = None
    cost_after: float | None = None
    iterations: int | None = None
    vertices: int | None = None
    seconds: float | None = None
    backend: str = ""
    error: str = ""
    source: str = ""
    swept: dict[str, Any] = field(default_factory=dict)
    crossing_percent: float | None = None
    folded_percent: float | None = None
    non_manifold_edges: int | None = None
    pieces: int | None = None
    crumbs_percent: float | None = None
    within1: float | None = None
    within5: float | None = None
    phantoms: float | None = None
    uncovered: float | None = None
    data_set: str = ""
    psnr_y: float | None = None
    ssim_y: float | None = None
    mse100: float | None = None
    badpix007: float | None = None
    badpix003: float | None = None
    badpix001: float | None = None
    q25: float | None = None
    abs_rel: float | None = None
    rmse: float | None = None
    delta1: float | None = None
    timing: dict[str, float] = field(default_factory=dict)
    split: str | None = None
    scored_views: int | None = None
    twins_left_out: int | None = None
    picture_size: str | None = None
    background: str | None = None
    weighting: str | None = None
    truth_size: str | None = None
    isolated: bool | None = None
    psnr_whole: float | None = None
    protocol: str = ""


def figures_of(metrics: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes of a finished run's row, from its metrics.json."""
    views = metrics["held_out"] or metrics["fitted"] or {}
    figures = {
        **score_row(metrics),
        **{key: views.get(key) for key in _SCORES},
        **{f"cost_{stage}": cost for stage, cost in metrics["cost"].items()},
        **{key: metrics[key] for key in ("vertices", "seconds", "backend")},
        **{key: (metrics.get("health") or {}).get(f"{key}_after") for key in _HEALTH},
        "iterations": metrics["history"][-1]["iteration"] if metrics["history"] else 0,
        "timing": metrics.get("timing"),
    }
    return {item.name: figures[item.name] for item in fields(Row) if figures.get(item.name) is not None}
