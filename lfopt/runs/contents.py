"""What a run folder holds: a fit's meshes, depths, cameras and pictures as files, and the settings."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from lfopt.export.stills import THRIFTY_QUALITY, shrunk
from lfopt.formats import mesh_bytes, pfm_bytes, png_bytes, read_field, transforms_json
from lfopt.formats.folders import as_text
from lfopt.formats.images import jpeg_bytes
from lfopt.lumigraph.own_depths import OwnDepths
from lfopt.metrics.views import STAGES, ScoredView
from lfopt.proxy import Fit
from lfopt.report.pictures import colour_error
from lfopt.runs import files
from lfopt.runs.own_depths_file import own_depths_bytes
from lfopt.runs.passers_by import mask_png
from lfopt.runs.provenance import known_views_bytes
from lfopt.scene import LightField, Mesh, View

INDEX_PICTURE_SIDE = 400
DIFFERENCE_GAIN = 4  # white is a mean channel difference of 64 or more, in every picture of every run

Contents = dict[str, Callable[[], bytes]]
"""By file name, a function that encodes the file."""


def setup_files(settings: Mapping[str, Any], start: Mesh | None) -> dict[str, bytes]:
    """settings.toml, and a copy of the given starting mesh, which it names."""
    table, contents = dict(settings), {}
    if start is not None:
        table["mesh"], contents[files.START] = files.START, mesh_bytes(start, ".ply")
    heading = f"# Repeat this run with: lfopt optimize {files.SETTINGS} --out FOLDER\n"
    if "data" not in table and "synthetic" not in table:
        heading = (
            "# The views came from memory. Repeat this run by giving them to lfopt.optimize with these settings.\n"
        )
    if "terms" in table:
        heading = "# This run had terms of its own. Repeat it by giving them to lfopt.optimize with these settings.\n"
    return contents | {files.SETTINGS: as_text(heading + tomli_w.dumps(table)).encode(errors="replace")}


def result_files(
    field: LightField, fit: Fit, depth: np.ndarray, scored: Sequence[ScoredView], own: OwnDepths
) -> Contents:
    """All that a finished run holds besides its mesh, metrics and report. `depth` is the reference view's."""
    contents: Contents = {files.INITIAL: partial(mesh_bytes, fit.initial, ".ply")}
    contents[files.KNOWN_VIEWS] = partial(known_views_bytes, field)
    contents |= _depth_files(field, fit.reference, depth)
    if own:
        contents[files.OWN_DEPTHS] = partial(own_depths_bytes, own)
    if fit.cameras:
        contents |= _camera_files(field)
    contents |= {files.passers_by_file(name): partial(mask_png, mask) for name, mask in fit.passers_by.items()}
    for view in scored:
        contents |= picture_files(view)
    for stage in ("before", "after"):
        contents[files.thumbnail_file(stage)] = partial(_thumbnail, scored[0].pictures[stage])
    return contents


def _depth_files(field: LightField, reference: str, depth: np.ndarray) -> Contents:
    contents: Contents = {files.DEPTH: partial(pfm_bytes, depth)}
    if field.grid is not None:
        inverse = np.divide(1, depth, out=np.zeros_like(depth), where=depth > 0)
        focal = field.view(reference).camera.focal
        contents[files.DISPARITY] = partial(pfm_bytes, field.grid.disparity(inverse, focal))
    return contents


def _camera_files(field: LightField) -> Contents:
    """Refined cameras, as a data set of their own: the poses belong to the undistorted images at the working size."""
    views = {f"images/{files.view_path(view.name)}.png": view for view in field.views}
    root = files.CAMERAS.rpartition("/")[0]
    contents: Contents = {f"{root}/{path}": partial(_photo_png, view) for path, view in views.items()}
    poses = transforms_json({path: view.camera for path, view in views.items()})
    return contents | {files.CAMERAS: partial(as_text(poses).encode, errors="replace")}


def _photo_png(view: View) -> bytes:
    return png_bytes(view.read())


def picture_files(view: ScoredView) -> Contents:
    opaque = view.original[..., 3].min() == 255
    pictures = {"original": view.original[..., :3] if opaque else view.original, **view.pictures}
    contents: Contents = {kind: partial(png_bytes, picture) for kind, picture in pictures.items()}
    contents |= {
        f"difference_{stage}": partial(_difference_png, view, stage) for stage in STAGES[1:] if stage in view.pictures
    }
    return {files.picture_file(view.name, kind): content for kind, content in contents.items()}


def _difference_png(view: ScoredView, stage: str) -> bytes:
    return png_bytes(DIFFERENCE_GAIN * colour_error(view.pictures[stage], view.original, view.cutout))


def _thumbnail(picture: np.ndarray) -> bytes:
    return jpeg_bytes(shrunk(picture, INDEX_PICTURE_SIDE), THRIFTY_QUALITY)


def with_refined_cameras(field: LightField, folder: Path) -> LightField:
    """The field with the cameras that a run saved, if it saved any."""
    if not (folder / files.CAMERAS).is_file():
        return field
    refined = read_field(folder / files.CAMERAS, downscale=1)
    return field.with_cameras({view.name: view.camera for view in refined.views})
