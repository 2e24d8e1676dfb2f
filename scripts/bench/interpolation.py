"""The light-field papers' table: the middle 7 × 7 views of the HCI scenes, made from their four corners."""

import argparse
from pathlib import Path
from statistics import fmean

import numpy as np

import lfopt
from lfopt.metrics.image import luma, psnr
from lfopt.report.score_rows import score_row
from lfopt.report.tables import Column, Table

SCENES = ("hci-cotton", "hci-pens", "hci-antinous")
INPUTS = "2x2:7x7"
COLUMNS = (
    Column("scene", "Scene"),
    Column("scored_views", "Views scored", 0),
    Column("crossfade", "Cross-fade, dB", 2),
    Column("psnr_y", "lfopt, dB", 2),
    Column("ssim_y", "SSIM", 4),
    Column("worst", "Worst view, dB", 2),
    Column("mse100", "MSE×100", 2),
    Column("badpix007", "BadPix 0.07", 2),
)


def crossfade_psnr(result: lfopt.Result) -> float:
    """What no geometry gives: each view as the bilinear mean of the four corners."""
    corners = result.fitted_views
    places = np.array([view.camera.centre[:2] for view in corners])
    pictures, scores = np.array([view.rgba()[..., :3] for view in corners]), []
    for view in map(result.field.view, result.held_out):
        weights = (1 - np.abs(places - view.camera.centre[:2]) / np.ptp(places, axis=0)).prod(1)
        scores.append(psnr(luma(np.rint(np.tensordot(weights, pictures, 1))), luma(view.rgba()[..., :3])))
    return fmean(scores)


def measured(data: Path) -> dict:
    result = lfopt.optimize(data, inputs=INPUTS, downscale=1, backend="cpu")
    worst = min(view["psnr_y_after"] for view in result.metrics["views"] if view["held_out"])
    return score_row(result.metrics) | {"scene": data.name, "crossfade": crossfade_psnr(result), "worst": worst}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the scenes")
    parser.add_argument("--scenes", nargs="+", default=SCENES, help="their folders' names")
    flags = parser.parse_args()
    rows = [measured(flags.data / scene) for scene in flags.scenes]
    mean = {"scene": "Mean"} | {column.key: fmean(row[column.key] for row in rows) for column in COLUMNS[2:]}
    sizes = ", ".join(dict.fromkeys(row["picture_size"].replace("x", "×") for row in rows))
    protocol = f"inputs {INPUTS}; means of the held-out views at {sizes}, on luma; no background; all pixels alike"
    print(Table(COLUMNS, rows, protocol, [mean]).markdown())
