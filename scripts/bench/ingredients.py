"""What each ingredient of the default preset adds: its scores with one ingredient at a time left out or replaced."""

import argparse
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import lfopt
from lfopt.proxy.default import GENERAL, GRID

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
    """`patches` replace names in `lfopt.proxy`. The start is made again only if `new_start`."""

    label: str
    patches: Mapping[str, object] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    sets: tuple[str, ...] = tuple(DATA_SETS)
    new_start: bool = False


def recipes(**changes: Any) -> dict[str, object]:
    return {"default.GRID": replace(GRID, **changes), "default.GENERAL": replace(GENERAL, **changes)}


def unchanged(first: object, *rest: object) -> object:
    return first


def of_start(label: str, sets: Mapping[str, object], patches: Mapping[str, object]) -> Variation:
    return Variation(label, patches, sets=tuple(sets), new_start=True)


WHOLE = Variation("The whole preset", new_start=True)
# A result's `initial` is padded already, and a fit from it would pad it again.
BARE_START = Variation("The start", {"default.PADDING": 0}, {"iterations": 0}, new_start=True)
VARIATIONS = [
    Variation("No LM", settings={"iterations": 0}),
    Variation("MLM for NMLM2", settings={"method": "mlm"}),
    Variation("`central` Jacobian for `ray`", settings={"jacobian": "central"}),
    Variation("No robust loss", recipes(noise=1e4)),
    Variation("No smoothness term", recipes(smoothness=0)),
    Variation("No evening of shading", recipes(even_shading=False), sets=tuple(OTHERS)),
    Variation("No enlarged sources", {"default.GRID_SOURCE_ZOOM": 1}, sets=tuple(GRIDS)),
    Variation("A flat start for the sweeps", settings={"grid": 8}, new_start=True),
    of_start(
        "No semi-global smoothing",
        DATA_SETS,
        {f"start.{module}.{cost}": 0 for module in ("sweep", "grid_sweep") for cost in ("STEP_COST", "JUMP_COST")},
    ),
    of_start("No detail layer", GRIDS, {"default.with_detail": unchanged, "start.grid_sweep.DETAIL_WEIGHT": 0}),
    of_start("No groups of views", GRIDS, {f"start.grid_sweep.{kind}_HANDICAP": 1e6 for kind in ("HALF", "LINE")}),
    of_start("No trimming of outlines", GRIDS, {"start.grid.trim_outlines": unchanged}),
    of_start("No cross-check of depth maps", OTHERS, {"start.depth_maps.CONFIRMATIONS": 0}),
    of_start("No near points from other views", OTHERS, {"start.depth_maps._frontmost": lambda *_: 0.0}),
    of_start("No slant in guessed depths", OTHERS, {"start.depth_maps.typical_slant": lambda *_: (0.0, 0.0)}),
    of_start("No black surround", {"middlebury-templeRing": {}}, {"start.surround.BLACK_BORDER_SHARE": 2}),
]


def fitted(data: Path, variation: Variation, start: lfopt.Mesh | None = None) -> lfopt.Result:
    with ExitStack() as patches:
        for name, value in variation.patches.items():
            patches.enter_context(patch(f"lfopt.proxy.{name}", value))
        if not variation.new_start:
            patches.enter_context(patch("lfopt.proxy.default.DefaultPreset.start", return_value=start))
        return lfopt.optimize(data, backend="cpu", **DATA_SETS[data.name], **variation.settings)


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
