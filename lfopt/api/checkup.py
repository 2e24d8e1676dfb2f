"""The check-up behind `lfopt info`: how a data set was read, and what will go wrong with it."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from lfopt.api.load import load
from lfopt.errors import InputError
from lfopt.formats import png_bytes
from lfopt.formats.images import read_header
from lfopt.formats.output import check_writable, write_files
from lfopt.formats.photo import PhotoReader
from lfopt.formats.video.data_set import data_set_of, read_record
from lfopt.report.camera_plot import camera_plot
from lfopt.scene import LightField
from lfopt.scene.notes import notes_among
from lfopt.stereo.survey.checkup import find_problems, typical
from lfopt.stereo.survey.view_health import ViewHealth, measure_views

MEASURES = ("blur", "overlap", "parallax", "fit")
_POSES = {"photos": "recovered", "video": "recovered"}


def check_up(path: Path, cameras: Path | None = None, overwrite: bool = False, **settings: Any) -> dict[str, Any]:
    """The findings, as plain data. With `cameras`, also draws them into that PNG file."""
    if cameras is not None:
        if cameras.suffix.lower() != ".png":
            raise InputError(f"{cameras}: the drawing of the cameras is a PNG file. Give a name that ends in .png.")
        check_writable([cameras], overwrite)
    field = load(path, **settings)
    health = measure_views(field)
    problems = find_problems(field, health)
    if cameras is not None:
        points = np.concatenate([view.points for view in health]) if field.points is None else field.points
        flagged = {name for problem in problems for name in problem.views}
        write_files({cameras: png_bytes(camera_plot(field, points, flagged))})
    return _as_read(field) | {
        "masks": _masks(field, health),
        "typical": {measure: _number(typical(health, measure)) for measure in MEASURES},
        "measures": {view.name: {measure: _number(getattr(view, measure)) for measure in MEASURES} for view in health},
        "problems": [asdict(problem) for problem in problems],
    }


def _as_read(field: LightField) -> dict[str, Any]:
    sizes = Counter((view.camera.width, view.camera.height) for view in field.views)
    width, height = sizes.most_common(1)[0][0]
    frames = data_set_of(field)
    record = frames and read_record(frames)
    return {
        "format": field.format,
        "views": len(field.views),
        "width": width,
        "height": height,
        "same_size": len(sizes) == 1,
        "grid": field.grid and {"rows": int(field.grid.rows), "columns": int(field.grid.columns)},
        "camera_model": field.camera_model,
        "depth_range": field.depth_range and [float(depth) for depth in field.depth_range],
        "points": 0 if field.points is None else len(field.points),
        "central_view": field.central_view().name,
        "sensor_depth": sum(view.sensor_depth is not None for view in field.views),
        "ground_truth": bool(field.true_depth),
        "test_views": list(field.test_views),
        "warnings": list(field.warnings),
        "notes": notes_among(field.warnings),
        "names": [view.name for view in field.views],
        "spare_views": list(field.spare_views),
        "poses": "estimated" if field.grid_steps else _POSES.get(field.format, "given"),
        "orientation": _orientation(field),
        "video": record and {**asdict(record), "data_set": str(frames)},
    }


def _orientation(field: LightField) -> dict[str, int]:
    """How many views have each shape, and how many of their files have a tag that turns or mirrors them."""
    shapes = Counter(np.sign(view.camera.width - view.camera.height) for view in field.views)
    headers = [read_header(view.read.photo.path) for view in field.views if isinstance(view.read, PhotoReader)]
    tagged = sum(header.orientation != 1 or header.applied != 1 for header in headers)
    return {"landscape": shapes[1], "portrait": shapes[-1], "square": shapes[0], "tagged": tagged}


def _masks(field: LightField, health: Sequence[ViewHealth]) -> dict[str, Any]:
    masked = [view.hidden for view in health if view.hidden > 0]
    files = sum(isinstance(view.read, PhotoReader) and view.read.photo.mask is not None for view in field.views)
    hidden = float(np.mean(masked)) if masked else 0.0
    return {"files": files, "views": len(masked), "hidden": _number(hidden), "cutouts": bool(field.cutouts)}


def _number(value: float) -> float | None:
    return round(value, 3) if math.isfinite(value) else None
