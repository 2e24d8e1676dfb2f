"""`--isolate auto` beside a default run: its time, and whether its mesh is a valid solid of the true shape.

python scripts/bench objects DATA

The time is the CPU time of the whole command, report included. The kernels must have been compiled before.
"""

import argparse
from pathlib import Path

import numpy as np
import trimesh

import lfopt
from lfopt.meshing.health import mesh_health
from scripts.bench.scoreboard.scores import TRUE_CONE
from scripts.bench.scoreboard.shapes import Cone, cone_scores
from scripts.bench.timing import TimedRun, timed_run

HOLDOUTS = {
    "phone-toy": "8",
    "phone-flask": "8",
    "street-dragon": "8",
    "middlebury-templeRing": "8",
    "nerf-chair": "split",
}


def against_truth(data: Path, run: TimedRun) -> str:
    if (data / TRUE_CONE).exists():
        saved = lfopt.open_run(run.folder)
        cameras = [saved.field.view(name).camera for name in saved.held_out]
        return "{cone_percent:.1f} %, {cone_degrees:.1f}°".format(
            **cone_scores(saved.mesh, Cone.read(data / TRUE_CONE), cameras)
        )
    depth = run.metrics["true_depth"]
    return f"{depth['within1_after']:.1f} %" if depth else ""


def row(data: Path, out: Path) -> str:
    flags = ["--holdout", HOLDOUTS[data.name]]
    whole = timed_run(data, out / f"{data.name}-whole", flags)
    alone = timed_run(data, out / data.name, [*flags, "--isolate", "auto"])
    mesh = lfopt.read_mesh(alone.folder / "mesh.ply")
    welded = trimesh.Trimesh(mesh.vertices.astype(np.float32), mesh.faces)
    health = mesh_health(lfopt.Mesh(welded.vertices, welded.faces))
    cells = [
        data.name,
        f"{whole.cpu_seconds:.0f} / {alone.cpu_seconds:.0f}",
        f"{alone.cpu_seconds / whole.cpu_seconds:.2f}",
        "yes" if welded.is_volume and not health.crossing_percent and health.pieces == 1 else "no",
        f"{alone.metrics['subject']['unseen_percent']:.0f}",
        f"{alone.metrics['held_out']['psnr_after']:.2f}",
        " / ".join(filter(None, (against_truth(data, run) for run in (whole, alone)))),
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of the public data sets")
    parser.add_argument("--sets", nargs="+", choices=HOLDOUTS, default=list(HOLDOUTS))
    parser.add_argument("--out", type=Path, default=Path("runs/objects"), help="where the runs are kept")
    arguments = parser.parse_args()
    print("| Data set | CPU s, whole / isolated | Ratio | One valid solid | Unseen, % | dB | Truth, whole / isolated |")
    print("|---" * 7 + "|")
    for name in arguments.sets:
        print(row(arguments.data / name, arguments.out), flush=True)
