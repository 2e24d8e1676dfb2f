"""The figures of one finished run."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

import lfopt
from lfopt.formats import read_field
from lfopt.lumigraph import Renderer
from lfopt.meshing.health import mesh_health
from lfopt.metrics.depth import depth_accuracy
from scripts.bench.scoreboard.plain_blend import PlainBlend
from scripts.bench.scoreboard.rows import Row
from scripts.bench.scoreboard.sheet import panel
from scripts.bench.scoreboard.table import Entry


def score_run(row: Row, data: Path, folder: Path, panel_file: Path) -> Entry:
    """Scores mesh.ply and initial.ply with the data set's own cameras at the row's size, and draws the run's panel."""
    run = lfopt.open_run(folder)
    field = read_field(data, downscale=row.downscale)
    fitted, held_out = field.split(run.settings.holdout)
    blend = PlainBlend(fitted.views, run.mesh, row.background, field.cutouts)
    entry: Entry = {"vertices": len(run.mesh.vertices), **asdict(mesh_health(run.mesh))}
    if held_out:
        by_view = {view.name: blend.psnr(view) for view in held_out}
        entry |= {"psnr": float(np.mean(list(by_view.values()))), "psnr_by_view": by_view}
        start = PlainBlend(fitted.views, run.initial, row.background, field.cutouts)
        entry["start_psnr"] = float(np.mean([start.psnr(view) for view in held_out]))
        entry["own_renderer_psnr"] = run.metrics["held_out"]["psnr_after"]
    if field.grid:
        truth = run.metrics["ground_truth"]
        for key in ("mse100", "bad_percent"):
            entry |= {key: truth[f"{key}_after"], f"start_{key}": truth[f"{key}_before"]}
    elif field.true_depth:
        entry |= _depth_scores(data, run.mesh)
    shown = held_out[(len(held_out) - 1) // 2] if held_out else field.view(run.reference)
    panel(blend.photo(shown), run.mesh, shown.camera).save(panel_file)
    return entry


def _depth_scores(data: Path, mesh: lfopt.Mesh) -> Entry:
    """At the truth's own size, whatever the size of the fit."""
    field = read_field(data, downscale=1)
    scores = depth_accuracy(field, {"mesh": Renderer(field.views, mesh)}) or {}
    return {key.replace("_mesh", "_percent"): value for key, value in scores.items() if key != "views"}
