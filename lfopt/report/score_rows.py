"""A run's scores as one flat row of a table, and its protocol in words."""

from collections.abc import Mapping
from typing import Any

from lfopt.report.tables import Column
from lfopt.report.wording import counted

VIEW_COLUMNS = (
    Column("psnr", "PSNR", 2, "max"),
    Column("ssim", "SSIM", 3, "max"),
    Column("psnr_y", "PSNR-Y", 2, "max"),
    Column("ssim_y", "SSIM-Y", 3, "max"),
    Column("psnr_whole", "Whole PSNR on white", 2, "max"),
)
DISPARITY_COLUMNS = (
    Column("mse100", "MSE×100", 3, "min"),
    Column("badpix007", "BadPix 0.07", 2, "min"),
    Column("badpix003", "BadPix 0.03", 2, "min"),
    Column("badpix001", "BadPix 0.01", 2, "min"),
    Column("q25", "Q25", 2, "min"),
)
DEPTH_COLUMNS = (
    Column("abs_rel", "AbsRel", 4, "min"),
    Column("rmse", "RMSE", 4, "min"),
    Column("delta1", "Within ×1.25", 2, "max"),
    Column("within1", "Within 1 %", 2, "max"),
    Column("within5", "Within 5 %", 2, "max"),
    Column("phantoms", "Phantoms", 2, "min"),
    Column("uncovered", "Uncovered", 2, "min"),
)
SCORE_COLUMNS = (*VIEW_COLUMNS, *DISPARITY_COLUMNS, *DEPTH_COLUMNS)
PROTOCOL_COLUMNS = (
    Column("split"),
    Column("scored_on"),
    Column("scored_views", decimals=0),
    Column("twins_left_out", decimals=0),
    Column("picture_size"),
    Column("background"),
    Column("weighting"),
    Column("truth_size"),
    Column("isolated"),
)
# The released key `bad_percent` also serves cameras that form no grid, where it is not the benchmark's BadPix.
_IN_METRICS = {"badpix007": "bad_percent", "badpix003": "bad003_percent", "badpix001": "bad001_percent"}


def score_row(metrics: Mapping[str, Any]) -> dict[str, Any]:
    """The final scores under the keys of `SCORE_COLUMNS`, those of `PROTOCOL_COLUMNS`, and `protocol` as a phrase.

    Views are the held-out ones, or else the fitted. What does not apply, or an older run lacks, is `None`.
    """
    truth = metrics.get("ground_truth") or {}
    groups = [
        (VIEW_COLUMNS, metrics["held_out"] or metrics["fitted"] or {}),
        (DISPARITY_COLUMNS, truth if "mse100_after" in truth else {}),
        (DEPTH_COLUMNS, metrics.get("true_depth") or {}),
    ]
    row = {
        column.key: scores.get(f"{_IN_METRICS.get(column.key, column.key)}_after")
        for columns, scores in groups
        for column in columns
    }
    protocol = metrics.get("protocol") or {"scored_on": "held_out" if metrics["held_out"] else "fitted"}
    row |= {column.key: protocol.get(column.key) for column in PROTOCOL_COLUMNS}
    return row | {"isolated": is_isolated(metrics), "protocol": protocol_phrase(metrics)}


def is_isolated(metrics: Mapping[str, Any]) -> bool:
    """Whether the scores are of an isolated object. Earlier runs do not say, and none of them was."""
    return bool(metrics.get("protocol", {}).get("isolated"))


def protocol_phrase(metrics: Mapping[str, Any]) -> str:
    """The split, the pictures' size, the background and the weighting, and what was left out."""
    protocol = metrics.get("protocol")
    if protocol is None:
        return "not recorded by the earlier lfopt that scored this run; lfopt evaluate scores it by today's rules"
    held_out, scored = protocol["held_out_views"], protocol["scored_views"]
    parts = [
        f"{protocol['split']} ({protocol['fitted_views']} fitted, {held_out} held out)" if held_out else "none held out"
    ]
    if scored:
        kind = "held-out view" if protocol["scored_on"] == "held_out" else "fitted view"
        parts += [
            f"mean of {counted(scored, kind)} at {protocol['picture_size'].replace('x', '×')}",
            f"on {protocol['background']}" if protocol["background"] else "no background",
            "pixels weighted by alpha" if protocol["weighting"] == "alpha" else "all pixels weighted alike",
        ]
    if scored and is_isolated(metrics):
        parts.append("the isolated object alone" if protocol["background"] else "the isolated object's own pixels only")
    if protocol["twins_left_out"]:
        parts.append(
            f"{counted(protocol['twins_left_out'], 'source')} left out for standing where a scored view stands"
        )
    if protocol["truth_size"]:
        parts.append(f"truth of {protocol['truth_view']} at {protocol['truth_size'].replace('x', '×')}")
    return "; ".join(parts)
