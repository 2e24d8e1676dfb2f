"""MLM against the default rule in the default preset, from one start, with its own rounds and with longer ones."""

import argparse
import time
from dataclasses import replace
from pathlib import Path
from statistics import fmean

from lfopt.api.load import field_for_fit
from lfopt.formats import read_field
from lfopt.lumigraph import open_backend
from lfopt.proxy import Checkpoint, FitSettings, Progress, StageOptions
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.options import GridRoundOptions, RoundOptions
from lfopt.proxy.recipes import choose_recipe
from lfopt.proxy.rounds import run_rounds
from lfopt.proxy.state import FitState
from scripts.bench.scoreboard.plain_blend import PlainBlend
from scripts.bench.scoreboard.rows import ROWS, Row
from scripts.bench.speed.command import SETS

DESIGNS = {
    "usual": StageOptions(),
    "long": StageOptions(
        rounds=RoundOptions(steps=6, pixels=1_000_000), grid_round=GridRoundOptions(iterations=20, cost_tolerance=0)
    ),
}


def measured_start(inputs: Inputs) -> FitState:
    start = choose_recipe(inputs).start
    return start.surface(start.depth_maps(lambda *_: None), lambda *_: None)


def compare_rules(row: Row, data: Path, designs: list[str]) -> None:
    as_read = read_field(data / row.name, downscale=row.downscale)
    fitted, held_out = field_for_fit(as_read, row.holdout).split(row.holdout)
    inputs = Inputs.of(fitted, FitSettings(), open_backend("cpu"))
    start, rejected = measured_start(inputs), dict[int, int]()

    def count(progress: Progress) -> None:
        if progress.checkpoint and (checkpoint := progress.checkpoint()).solver:
            rejected[checkpoint.state.round] = checkpoint.solver.rejected

    for design in designs:
        for method in ("mlm", inputs.settings.method):
            recipe = choose_recipe(replace(inputs, settings=FitSettings(method=method), options=DESIGNS[design]))
            rejected.clear()
            began = time.process_time()
            fit = run_rounds(recipe, Checkpoint(start), count)
            seconds, blend = (
                time.process_time() - began,
                PlainBlend(fitted.views, fit.mesh, row.background, False, False),
            )
            psnr = f"{fmean(map(blend.psnr, held_out)):.2f}" if held_out else ""
            cells = [row.name, design, method, f"{fit.cost_after / fit.cost_before:.4f}", psnr, f"{seconds:.0f}"]
            print("|", " | ".join([*cells, f"{fit.history[-1].iteration} | {sum(rejected.values())}"]), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the data sets")
    parser.add_argument("--sets", nargs="+", default=SETS, metavar="NAME", help="names or parts of names")
    parser.add_argument("--designs", nargs="+", default=list(DESIGNS), choices=DESIGNS)
    arguments = parser.parse_args()
    print("| Data set | Rounds | Rule | Error over the start's | Held out, dB | CPU s | Steps | Rejected on the way |")
    print("|---" * 8 + "|")
    for row in (row for row in ROWS if any(part in row.name for part in arguments.sets)):
        compare_rules(row, arguments.data, arguments.designs)
