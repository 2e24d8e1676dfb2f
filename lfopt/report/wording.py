"""Numbers and names as the pages write them."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lfopt.timing import FIT_STAGES, STAGES

SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

# By their keys in metrics.json, less the stage.
TRUTH_MEASURES = {
    "mse100": "Mean squared error of disparity × 100",
    "depth_error_percent": "Mean error of inverse depth, %",
    "bad_percent": "Pixels of wrong depth, %",
    "bad003_percent": "BadPix 0.03, %",
    "bad001_percent": "BadPix 0.01, %",
    "q25": "Q25 of disparity × 100",
}
ACCURACY_MEASURES = {
    "within1": "Within 1 % of the true depth, %",
    "within5": "Within 5 % of the true depth, %",
    "delta1": "Within a factor of 1.25, %",
    "phantoms": "Phantoms, %",
    "uncovered": "Uncovered, %",
    "abs_rel": "Mean relative error of depth",
    "rmse": "RMS error of depth",
}
HEALTH_MEASURES = {
    "crossing_percent": "Self-intersecting faces, %",
    "folded_percent": "Folded edges, %",
    "non_manifold_edges": "Non-manifold edges",
    "pieces": "Pieces",
    "crumbs_percent": "Faces in crumbs, %",
}


def measured(value: float, measure: str = "") -> str:
    """A count in full, or a score to two decimals; errors of depth, which may be of any size, to three digits."""
    if measure in ("abs_rel", "rmse"):
        return number(value)
    return f"{value:,}" if isinstance(value, int) else f"{value:.2f}"


def number(value: float, digits: int = 3) -> str:
    """`value` to `digits` significant digits, with a power of ten only if it is very large or small."""
    value = float(f"{value:.{digits}g}")
    if value == 0 or 1e-3 <= abs(value) < 1e6:
        return f"{value:,.12g}"
    mantissa, _, exponent = f"{value:.{digits - 1}e}".partition("e")
    if not exponent:
        return mantissa
    return f"{float(mantissa):g}×{power_of_ten(int(exponent))}"


def power_of_ten(exponent: int) -> str:
    return "10" + str(exponent).translate(SUPERSCRIPTS)


def signed(value: float, decimals: int = 2) -> str:
    return f"{round(value, decimals) + 0.0:+.{decimals}f}".replace("-", "−")


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    return "{} min {} s".format(*divmod(round(seconds), 60))


def stage_times(timing: Mapping[str, float]) -> str:
    """The stages that took any time, and then what a run's `seconds` leave out."""
    parts = {stage: f"{stage} {duration(timing[stage])}" for stage in STAGES if timing.get(stage)}
    inside = ", ".join(text for stage, text in parts.items() if stage in FIT_STAGES)
    apart = " and ".join(text for stage, text in parts.items() if stage not in FIT_STAGES)
    return f"{inside}; besides that, {apart}" if apart else inside


def counted(count: int, one: str, many: str | None = None) -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def setting(value: Any) -> str:
    """A setting's value, much as a scene file has it."""
    if isinstance(value, dict):
        return ", ".join(f"{key} = {setting(item)}" for key, item in value.items())
    return value if isinstance(value, str) else json.dumps(value, default=str)


def path_labels(paths: Sequence[Path]) -> list[str]:
    """The paths' names, with as many of their parents' as it takes to tell them apart."""
    parts = [Path(os.path.normpath(path.absolute())).parts for path in paths]
    longest = max(map(len, parts), default=0)
    depth = next((n for n in range(1, longest) if len({each[-n:] for each in parts}) == len(parts)), longest)
    return ["/".join(each[-depth:]) for each in parts]
