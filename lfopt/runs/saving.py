"""Writes a result as a run folder."""

import json
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.errors import InputError
from lfopt.formats import mesh_bytes, pfm_bytes, png_bytes, transforms_json
from lfopt.report.embedding import THRIFTY_QUALITY, jpeg_bytes, shrunk
from lfopt.report.pictures import colour_error
from lfopt.runs import run_files
from lfopt.runs.checkpoints import CHECKPOINT
from lfopt.runs.folder import claim
from lfopt.runs.identity import run_identity
from lfopt.runs.keeper import Keeper
from lfopt.runs.result import Result
from lfopt.runs.scoring import STAGES, ScoredView
from lfopt.scene import View
from lfopt.threads import thread_map

INDEX_PICTURE_SIDE = 400
DIFFERENCE_GAIN = 4  # white is a mean channel difference of 64 or more, in every picture of every run

Files = dict[str, Callable[[], bytes]]


def save_result(result: Result, path: Path, *, overwrite: bool, report: bool) -> Path:
    """Claims `path` and writes `result` there."""
    with claim(path) as folder:
        identity = run_identity(result.settings, result.field, result.start)
        keeper = Keeper(folder, identity, result.settings, result.start)
        if folder.identity is not None and not overwrite:
            raise InputError(f"{path} already holds a run. Replace it with overwrite=True, or choose another folder.")
        keeper.admit(resume=False, overwrite=overwrite)
        write_result(result, keeper, report)
    return path


def write_result(result: Result, keeper: Keeper, report: bool) -> None:
    """The mesh comes first, so that nothing after it can lose it. metrics.json comes last, and marks the end."""
    folder = keeper.folder
    keeper.begin()
    folder.write(run_files.MESH, mesh_bytes(result.mesh, ".ply"))
    files: Files = {run_files.INITIAL: partial(mesh_bytes, result.initial, ".ply")}
    files |= _depth_files(result) | _camera_files(result)
    for view in result.scored_views:
        files |= _picture_files(view)
    for stage in ("before", "after"):
        files[run_files.thumbnail_file(stage)] = partial(_thumbnail, result.scored_views[0].pictures[stage])
    folder.announce(files)
    thread_map(lambda name: folder.write(name, files[name]()), files)
    if report:
        from lfopt.runs.reporting import report_html

        folder.write(run_files.REPORT, report_html(result).encode(errors="replace"))
    folder.write(run_files.METRICS, (json.dumps(_finite(result.metrics), indent=1) + "\n").encode())
    folder.remove(CHECKPOINT)


def _depth_files(result: Result) -> Files:
    depth, grid = result.depths["after"], result.field.grid
    files: Files = {run_files.DEPTH: partial(pfm_bytes, depth)}
    if grid is not None:
        inverse = np.divide(1, depth, out=np.zeros_like(depth), where=depth > 0)
        focal = result.field.view(result.fit.reference).camera.focal
        files[run_files.DISPARITY] = partial(pfm_bytes, grid.disparity(inverse, focal))
    return files


def _camera_files(result: Result) -> Files:
    """Refined cameras, as a data set of their own: the poses belong to the undistorted images at the working size."""
    if not result.fit.cameras:
        return {}
    views = {f"images/{run_files.view_path(view.name)}.png": view for view in result.field.views}
    root = run_files.CAMERAS.rpartition("/")[0]
    files: Files = {f"{root}/{path}": partial(_photo_png, view) for path, view in views.items()}
    poses = transforms_json({path: view.camera for path, view in views.items()})
    return files | {run_files.CAMERAS: partial(poses.encode, errors="replace")}


def _photo_png(view: View) -> bytes:
    return png_bytes(view.read())


def _picture_files(view: ScoredView) -> Files:
    opaque = view.original[..., 3].min() == 255
    pictures = {"original": view.original[..., :3] if opaque else view.original, **view.pictures}
    files: Files = {kind: partial(png_bytes, picture) for kind, picture in pictures.items()}
    files |= {f"difference_{stage}": partial(_difference_png, view, stage) for stage in STAGES[1:]}
    return {run_files.picture_file(view.name, kind): content for kind, content in files.items()}


def _difference_png(view: ScoredView, stage: str) -> bytes:
    return png_bytes(DIFFERENCE_GAIN * colour_error(view.pictures[stage], view.original))


def _thumbnail(picture: np.ndarray) -> bytes:
    return jpeg_bytes(shrunk(picture, INDEX_PICTURE_SIDE), THRIFTY_QUALITY)


def _finite(value: Any) -> Any:
    """Plain JSON, which has no NaN or infinity: they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
