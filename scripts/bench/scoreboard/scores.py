"""The figures of one finished run."""

from dataclasses import asdict
from pathlib import Path
from statistics import fmean

import numpy as np
from PIL import Image

import lfopt
from lfopt.formats import read_field
from lfopt.lumigraph import Renderer
from lfopt.meshing.health import mesh_health
from lfopt.metrics.depth import depth_accuracy, depths_through
from scripts.bench.scoreboard.plain_blend import PlainBlend
from scripts.bench.scoreboard.results import Entry
from scripts.bench.scoreboard.rows import Row
from scripts.bench.scoreboard.shapes import Cone, cone_scores, flat_scores, sky_scores
from scripts.bench.scoreboard.sheet import panel

TRUE_DEPTH, TRUE_CONE, TRUE_SKY = "true_depth", "true_cone.json", "true_sky"  # in a data set's folder


def score_run(row: Row, data: Path, folder: Path, panel_file: Path | None = None) -> Entry:
    """Scores mesh.ply and initial.ply with the data set's own cameras at the row's size. May draw the run's panel."""
    run = lfopt.open_run(folder)
    field = read_field(data, downscale=row.downscale)
    fitted, held_out = field.split(run.settings.holdout)
    blend = PlainBlend(fitted.views, run.mesh, row.background, field.cutouts, row.sky)
    entry: Entry = {"vertices": len(run.mesh.vertices), **asdict(mesh_health(run.mesh))}
    if held_out:
        start = blend.through(run.initial)
        after, before = np.transpose([(blend.psnr(view), start.psnr(view)) for view in held_out]).tolist()
        by_view = {view.name: psnr for view, psnr in zip(held_out, after, strict=True)}
        entry |= {"psnr": fmean(after), "psnr_by_view": by_view, "start_psnr": fmean(before)}
        entry |= {f"own_renderer_{key}": run.metrics["held_out"][f"{key}_after"] for key in ("psnr", "ssim")}
    if field.grid:
        truth = run.metrics["ground_truth"]
        for key in ("mse100", "bad_percent"):
            entry |= {key: truth[f"{key}_after"], f"start_{key}": truth[f"{key}_before"]}
    elif field.true_depth:
        entry |= _depth_scores(data, run.mesh)
    if (data / TRUE_CONE).exists():
        entry |= cone_scores(run.mesh, Cone.read(data / TRUE_CONE), [view.camera for view in held_out])
    if (data / TRUE_SKY).exists():
        entry |= sky_scores(run.mesh, [(view.camera, _sky_labels(data, view)) for view in held_out])
    if panel_file:
        shown = held_out[(len(held_out) - 1) // 2] if held_out else field.view(run.reference)
        panel(blend.photo(shown), run.mesh, shown.camera).save(panel_file)
    return entry


def _depth_scores(data: Path, mesh: lfopt.Mesh) -> Entry:
    """At the truth's own size, whatever the size of the fit."""
    field = read_field(data, downscale=1)
    scores = depth_accuracy(field, depths_through({"mesh": Renderer(field.views, mesh)})) or {}
    entry = {
        f"{key}_percent": scores[f"{key}_mesh"] for key in ("within1", "within5", "phantoms", "uncovered") if scores
    }
    if (data / TRUE_DEPTH).exists():  # the depth that comes with NeRF's scenes is too coarse to find planes in
        entry |= flat_scores(mesh, ((field.view(name).camera, read()) for name, read in field.true_depth.items()))
    return entry


def _sky_labels(data: Path, view: lfopt.View) -> np.ndarray:
    with Image.open(data / TRUE_SKY / f"{view.name}.png") as picture:
        return np.asarray(picture.convert("L"))
