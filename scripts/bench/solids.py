"""What closing a fitted object to a solid costs: time, held-out PSNR and true depth.

python scripts/bench solids runs/scoreboard/{nerf-chair,middlebury-templeRing}

The scoreboard's fixed blend renders the views. A solid leaves out the table that the open mesh may hold, so both are
also scored on the pixels that the solid covers. The time is CPU time, with the kernels loaded.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import trimesh

import lfopt
from lfopt.api.staging import arrangement_of
from lfopt.lumigraph import Renderer, rasterize
from lfopt.meshing.health import mesh_health
from lfopt.meshing.solid.closing import solid_of
from lfopt.metrics.depth import depth_accuracy, depths_through
from scripts.bench.scoreboard.plain_blend import PlainBlend

WHITE, BLACK = 255, 0
WARM_UP_VIEWS, WARM_UP_VERTICES = 2, 1000


def held_out_psnr(run: lfopt.SavedRun, solid: lfopt.Mesh) -> np.ndarray:
    """Through the open mesh and the solid: of whole pictures, then of the solid's pixels."""
    blend = PlainBlend(run.fitted_views, run.mesh, WHITE if run.field.cutouts else BLACK, run.field.cutouts)
    blends, errors = (blend, blend.through(solid)), []
    for view in map(run.field.view, run.held_out):
        squares = [np.square(each.render(view.camera) - blend.photo(view)) for each in blends]
        covered = rasterize(solid, view.camera).triangle >= 0
        errors.append([each[pixels].mean(dtype=float) for pixels in (..., covered) for each in squares])
    return np.mean(10 * np.log10(255**2 / np.array(errors)), axis=0)


def depth_within_one_percent(run: lfopt.SavedRun, solid: lfopt.Mesh) -> str:
    renderers = {"open": Renderer(run.fitted_views, run.mesh), "solid": Renderer(run.fitted_views, solid)}
    scores = depth_accuracy(run.field, depths_through(renderers)) if run.field.true_depth else None
    return "{within1_open:.1f} / {within1_solid:.1f}".format(**scores) if scores else ""


def row(run: lfopt.SavedRun) -> str:
    up = arrangement_of(run).up
    solid_of(run.mesh, run.fitted_views[:WARM_UP_VIEWS], up, budget=WARM_UP_VERTICES)
    began = time.process_time()
    solid = solid_of(run.mesh, run.fitted_views, up).mesh
    seconds = time.process_time() - began
    welded = trimesh.Trimesh(solid.vertices.astype(np.float32), solid.faces)
    health = mesh_health(lfopt.Mesh(welded.vertices, welded.faces))
    cells = [
        run.folder.name,
        f"{seconds:.1f}",
        f"{len(solid.vertices):,}",
        "yes" if welded.is_volume and not health.crossing_percent else "no",
        f"{health.pieces} / {health.pieces - welded.euler_number // 2}",
        "{:.2f} / {:.2f} | {:.2f} / {:.2f}".format(*held_out_psnr(run, solid)),
        depth_within_one_percent(run, solid),
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("runs", nargs="+", type=Path, help="finished runs of cut-outs that held views out")
    runs = [lfopt.open_run(folder) for folder in parser.parse_args().runs]
    for run in runs:
        if not run.held_out:
            parser.error(f"{run.folder} held no views out.")
    print("| Run | CPU s | Vertices | Valid | Pieces / holes | dB, open / solid | On the solid | Depth within 1 % |")
    print("|---" * 8 + "|")
    for run in runs:
        print(row(run), flush=True)
