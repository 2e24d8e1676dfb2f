"""The names of the files in a run folder."""

from lfopt.formats.folders import as_file_name
from lfopt.runs.checkpoints import CHECKPOINT
from lfopt.runs.folder import PRIVATE

MESH = "mesh.ply"
INITIAL = "initial.ply"
START = "start.ply"
SETTINGS = "settings.toml"
METRICS = "metrics.json"
DEPTH = "depth.pfm"
DISPARITY = "disparity.pfm"
OWN_DEPTHS = "own_depths.npz"
CUT = "cut.npz"
MASKS = "masks"
CAMERAS = "cameras/transforms.json"
DATA_SET = "dataset"
REPORT = "report.html"
KNOWN_VIEWS = f"{PRIVATE}/views.json"
WAY_TO_DATA = f"{PRIVATE}/way-to-data"
SCORES = "scores.json"  # in place of metrics.json, in a folder that `evaluate` wrote
SUMMARY = "summary.csv"  # of a batch, beside its run folders
RESERVED = (MESH, INITIAL, START, SETTINGS, METRICS, DEPTH, DISPARITY, OWN_DEPTHS, CAMERAS, REPORT, CHECKPOINT)


def view_path(view: str) -> str:
    """A view's name as a relative path that cannot lead upwards."""
    view = as_file_name(view)
    return "/".join(part if part.strip(".") else "_" + part for part in view.replace("\\", "/").split("/"))


def picture_file(view: str, kind: str) -> str:
    return f"views/{view_path(view)}/{kind}.png"


def passers_by_file(view: str) -> str:
    return f"passers-by/{view_path(view)}.png"


def mask_file(view: str) -> str:
    return f"{MASKS}/{view_path(view)}.png"


def thumbnail_file(stage: str) -> str:
    return f"thumbnails/{stage}.jpg"
