"""The names of the files in a run folder, and the ones that describe a run before it has a result."""

import tomli_w

from lfopt.formats import mesh_bytes
from lfopt.runs.checkpoints import CHECKPOINT
from lfopt.runs.settings import Settings
from lfopt.scene import Mesh

MESH = "mesh.ply"
INITIAL = "initial.ply"
START = "start.ply"
SETTINGS = "settings.toml"
METRICS = "metrics.json"
DEPTH = "depth.pfm"
DISPARITY = "disparity.pfm"
CAMERAS = "cameras/transforms.json"
REPORT = "report.html"
RESERVED = (MESH, INITIAL, START, SETTINGS, METRICS, DEPTH, DISPARITY, CAMERAS, REPORT, CHECKPOINT)


def view_path(view: str) -> str:
    """A view's name as a relative path that cannot lead upwards."""
    return "/".join(part if part.strip(".") else "_" + part for part in view.replace("\\", "/").split("/"))


def picture_file(view: str, kind: str) -> str:
    return f"views/{view_path(view)}/{kind}.png"


def thumbnail_file(stage: str) -> str:
    return f"thumbnails/{stage}.jpg"


def setup_files(settings: Settings, start: Mesh | None) -> dict[str, bytes]:
    """settings.toml, and a copy of the given starting mesh, which it names."""
    table, files = settings.table(), {}
    if start is not None:
        table["mesh"], files[START] = START, mesh_bytes(start, ".ply")
    heading = f"# Repeat this run with: lfopt optimize {SETTINGS} --out FOLDER\n"
    if settings.data is None and settings.synthetic is None:
        heading = (
            "# The views came from memory. Repeat this run by giving them to lfopt.optimize with these settings.\n"
        )
    return files | {SETTINGS: (heading + tomli_w.dumps(table)).encode(errors="replace")}
