"""What each ingredient of the default preset adds: its scores with one ingredient at a time left out or replaced."""

import argparse
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import lfopt
from lfopt.api.job import Job
from lfopt.api.optimize import run_job
from lfopt.api.settings import Settings
from lfopt.meshing.surface import SurfaceOptions
from lfopt.proxy.options import GridRoundOptions, RoundOptions, StageOptions
from lfopt.stereo.completion import CompletionOptions
from lfopt.stereo.grid.options import GridStereoOptions
from lfopt.stereo.options import StereoOptions
from lfopt.stereo.patch_match import PatchMatchOptions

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
    label: str
    sets: Collection[str]
    options: StageOptions | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)


def grid_round(**changes: Any) -> StageOptions:
    return StageOptions(grid_round=GridRoundOptions(**changes))


def grid_stereo(**changes: Any) -> StageOptions:
    return StageOptions(grid_stereo=GridStereoOptions(**changes))


def stereo(**changes: Any) -> StageOptions:
    return StageOptions(stereo=StereoOptions(**changes))


def surface(**changes: Any) -> StageOptions:
    return StageOptions(surface=SurfaceOptions(**changes))


def rounds(**changes: Any) -> StageOptions:
    return StageOptions(rounds=RoundOptions(**changes))


VARIATIONS = [
    Variation("The whole preset", DATA_SETS),
    Variation("No LM", DATA_SETS, settings={"iterations": 0}),
    Variation("MLM for NMLM2", DATA_SETS, settings={"method": "mlm"}),
    Variation("`central` Jacobian for `ray`", DATA_SETS, settings={"jacobian": "central"}),
    Variation("No robust loss on grids", GRIDS, grid_round(noise=1e4)),
    Variation("No smoothness term on grids", GRIDS, grid_round(smoothness=0)),
    Variation("No enlarged sources", GRIDS, grid_round(source_zoom=1)),
    Variation("A flat start for the sweeps", DATA_SETS, settings={"grid": 8}),
    Variation("No semi-global smoothing on grids", GRIDS, grid_stereo(step_cost=0, jump_cost=0)),
    Variation("No detail layer", GRIDS, grid_stereo(detail=False)),
    Variation("No groups of views", GRIDS, grid_stereo(view_groups=False)),
    Variation("No second sweep with visibility", GRIDS, grid_stereo(visibility=False)),
    Variation("No weighted median", GRIDS, grid_stereo(weighted_median=False)),
    Variation("No placing of outlines", GRIDS, grid_stereo(place_contours=False)),
    Variation("No coverage by parallax", GRIDS, grid_stereo(parallax_coverage=False)),
    Variation("No slanted patches", OTHERS, stereo(matching=PatchMatchOptions(slanted=False))),
    Variation("No cross-check of depth maps", OTHERS, stereo(confirmations=0)),
    Variation("No planes in plain areas", OTHERS, stereo(completion=CompletionOptions(planes=False))),
    Variation("No overruling of guesses", OTHERS, surface(overrule_guesses=False)),
    Variation("No fairing of the start", OTHERS, surface(fairing=0)),
    Variation("No robust loss", OTHERS, rounds(noise=1e4, blend_noise=1e4)),
    Variation("No cost of bends", OTHERS, rounds(stiffness=0)),
    Variation("No pairwise term", OTHERS, rounds(pairwise=0)),
    Variation("No error of the blend", OTHERS, rounds(blended=0)),
    Variation("No derivatives at outlines", OTHERS, rounds(contours=False)),
    Variation("No evening of exposure", OTHERS, rounds(exposure=False)),
    Variation("No turnover of vertices", OTHERS, rounds(turnover=0)),
    Variation("No black surround", ["middlebury-templeRing"], stereo(black_surround=False)),
]


def fitted(data: Path, variation: Variation) -> lfopt.Result:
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
    for variation in VARIATIONS:
        cells = [score(fitted(flags.data / name, variation)) if name in variation.sets else "" for name in flags.sets]
        print("| " + " | ".join([variation.label, *cells]) + " |", flush=True)
