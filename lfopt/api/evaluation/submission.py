"""The folder that the HCI 4D Light Field Benchmark takes: a disparity map and a run time for each scene."""

import math
from pathlib import Path

from lfopt.api.evaluation.methods import full_camera
from lfopt.api.evaluation.setups import Setup
from lfopt.api.result import scene_title
from lfopt.errors import InputError
from lfopt.formats import pfm_bytes
from lfopt.formats.archives import is_archive, unpacked
from lfopt.formats.folders import as_file_name
from lfopt.formats.layouts.hci import scene_name
from lfopt.formats.text import located, parse_number, read_text
from lfopt.metrics.depth import Depths, inverse_depth

MAPS, RUN_TIMES = "disp_maps", "runtimes"
# fmt: off
BENCHMARK_SCENES = (
    "backgammon", "dots", "pyramids", "stripes", "boxes", "cotton", "dino", "sideboard",
    "bedroom", "bicycle", "herbs", "origami",
)
# fmt: on


def is_submission(folder: Path) -> bool:
    return (folder / MAPS).is_dir()


def submitted_name(setup: Setup) -> str:
    """The benchmark's own name for the scene, whatever its folder is called."""
    field = setup.field
    own = None
    if field.format == "hci" and field.path:
        own = scene_name(unpacked(field.path) if is_archive(field.path) else field.path)
    return own or scene_title(field, setup.settings)


def submitted_files(folder: Path, name: str) -> tuple[Path, Path]:
    """Where a scene's map and run time lie."""
    return folder / MAPS / as_file_name(f"{name}.pfm"), folder / RUN_TIMES / as_file_name(f"{name}.txt")


def read_run_time(path: Path) -> float | None:
    if not path.is_file():
        return None
    line = read_text(path).strip().partition("\n")[0]
    with located(path):
        return parse_number(line)


def check_submittable(setup: Setup, seconds: float | None) -> None:
    grid = setup.field.grid
    if grid is None or setup.field.grid_steps:
        raise InputError("the benchmark takes disparity in a calibrated camera grid, which this data set is not.")
    if math.hypot(*setup.field.central_view().camera.centre) > grid.baseline / 4:
        raise InputError("the benchmark takes the centre view's disparity, and that view has no part in this run.")
    if seconds is None:
        raise InputError("the benchmark wants a run time, which only a run has. Leave this out of the submission.")


def submission(setup: Setup, depths: Depths, seconds: float) -> tuple[bytes, bytes]:
    """The contents of the two files. The map has the size of the scene's files, whatever that of the fit."""
    view, grid = setup.field.central_view(), setup.field.grid
    assert grid is not None
    camera = full_camera(view)
    disparity = grid.disparity(inverse_depth(depths(view, camera)["after"]), camera.focal)
    return pfm_bytes(disparity), f"{seconds:.3f}\n".encode()
