"""What each ingredient of the default preset adds: its scores with one ingredient at a time left out or replaced."""

import argparse
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import lfopt
from lfopt.api.job import Job
from lfopt.api.optimize import run_job
from lfopt.api.settings import Settings
from lfopt.proxy.options import GENERAL_LEVELS, GRID_LEVELS, StageOptions
from lfopt.stereo.depth_maps import StereoOptions
from lfopt.stereo.grid.options import GridStereoOptions

GRIDS: dict[str, dict[str, int]] = {"hci-cotton": {}, "hci-pens": {}, "hci-antinous": {}}
OTHERS = {
    "llff-fern": {"holdout": 8},
    "colmap-lund-door": {"holdout": 8, "downscale": 2},
    "middlebury-templeRing": {"holdout": 8},
    "colmap-video7": {"holdout": 8, "downscale": 2},
    "nerf-lego": {"holdout": 8},
}
DATA_SETS = GRIDS | OTHERS


@dataclass(frozen=True)
class Variation:
    """`patches` replace names in `lfopt`. The start is made again only if `new_start`."""

    label: str
    options: StageOptions | None = None
    patches: Mapping[str, object] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    sets: tuple[str, ...] = tuple(DATA_SETS)
    new_start: bool = False


def levels(**changes: Any) -> StageOptions:
    return StageOptions(grid_levels=replace(GRID_LEVELS, **changes), levels=replace(GENERAL_LEVELS, **changes))


def of_grid_stereo(label: str, **changes: Any) -> Variation:
    return Variation(label, StageOptions(grid_stereo=GridStereoOptions(**changes)), sets=tuple(GRIDS), new_start=True)


def of_start(label: str, sets: Mapping[str, object], patches: Mapping[str, object]) -> Variation:
    return Variation(label, patches=patches, sets=tuple(sets), new_start=True)


WHOLE = Variation("The whole preset", new_start=True)
# A result's `initial` is padded already, and a fit from it would pad it again.
BARE_START = Variation(
    "The start", patches={"proxy.presets.default.PADDING": 0}, settings={"iterations": 0}, new_start=True
)
VARIATIONS = [
    Variation("No LM", settings={"iterations": 0}),
    Variation("MLM for NMLM2", settings={"method": "mlm"}),
    Variation("`central` Jacobian for `ray`", settings={"jacobian": "central"}),
    Variation("No robust loss", levels(noise=1e4)),
    Variation("No smoothness term", levels(smoothness=0)),
    Variation("No evening of shading", levels(even_shading=False), sets=tuple(OTHERS)),
    Variation("No enlarged sources", levels(source_zoom=1), sets=tuple(GRIDS)),
    Variation("A flat start for the sweeps", settings={"grid": 8}, new_start=True),
    Variation(
        "No semi-global smoothing",
        StageOptions(grid_stereo=GridStereoOptions(step_cost=0, jump_cost=0)),
        patches={"stereo.sweep.STEP_COST": 0, "stereo.sweep.JUMP_COST": 0},
        new_start=True,
    ),
    of_grid_stereo("No detail layer", detail=False),
    of_grid_stereo("No groups of views", view_groups=False),
    of_grid_stereo("No trimming of outlines", trim_outlines=False),
    Variation(
        "No cross-check of depth maps",
        StageOptions(stereo=StereoOptions(cross_check=False)),
        sets=tuple(OTHERS),
        new_start=True,
    ),
    of_start("No near points from other views", OTHERS, {"stereo.depth_maps._frontmost": lambda *_: 0.0}),
    of_start("No slant in guessed depths", OTHERS, {"stereo.depth_maps.typical_slant": lambda *_: (0.0, 0.0)}),
    of_start("No black surround", {"middlebury-templeRing": {}}, {"stereo.surround.BLACK_BORDER_SHARE": 2}),
]


def fitted(data: Path, variation: Variation, start: lfopt.Mesh | None = None) -> lfopt.Result:
    with ExitStack() as patches:
        for name, value in variation.patches.items():
            patches.enter_context(patch(f"lfopt.{name}", value))
        if not variation.new_start:
            patches.enter_context(patch("lfopt.proxy.presets.default.DefaultPreset.start", return_value=start))
        settings = Settings.from_table({"data": data, "backend": "cpu", **DATA_SETS[data.name], **variation.settings})
        return run_job(replace(Job.of(settings), options=variation.options))


def score(result: lfopt.Result) -> str:
    truth, held_out = result.metrics["ground_truth"], result.metrics["held_out"]
    if held_out:
        return f"{held_out['psnr_after']:.2f}"
    return f"{truth['mse100_after']:.2f} / {truth['bad_percent_after']:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the data sets")
    parser.add_argument("--sets", nargs="+", choices=DATA_SETS, default=list(DATA_SETS))
    flags = parser.parse_args()
    print("| | " + " | ".join(flags.sets) + " |\n" + "|---" * (len(flags.sets) + 1) + "|")
    starts = {name: fitted(flags.data / name, BARE_START).initial for name in flags.sets}
    for variation in [WHOLE, *VARIATIONS]:
        cells = [
            score(fitted(flags.data / name, variation, starts[name])) if name in variation.sets else ""
            for name in flags.sets
        ]
        print("| " + " | ".join([variation.label, *cells]) + " |", flush=True)
