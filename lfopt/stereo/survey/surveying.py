"""Decides what a light field lacks, and fills it in."""

from collections.abc import Collection
from dataclasses import replace

from lfopt.formats.assembly import check_baseline
from lfopt.formats.text import located
from lfopt.scene import LightField
from lfopt.stereo.survey.depth_range import guessed_range, measured_range
from lfopt.stereo.survey.plain_grid import NO_CALIBRATION, calibrate_grid
from lfopt.stereo.survey.pose_check import WRONG_POSES, pose_warning
from lfopt.stereo.survey.probes import run_probes
from lfopt.stereo.survey.rectification import NOT_RECTIFIED, as_taken
from lfopt.stereo.survey.thumbnails import Thumbnails

GUESSED_RANGE = "The depth range is a guess"
THUMBNAIL_SIDE, THUMBNAIL_BLUR = 200, 0.8  # pixels; trade the time of loading against fine texture
# How many views are probed, and with how many patches each. A range needs more than a check of the poses.
PROBES_FOR_RANGE = 4, 250
PROBES_FOR_CHECK = 2, 100


def survey(field: LightField, ignore: Collection[str] = ()) -> LightField:
    """`field` with a depth range, real cameras if it is a plain grid, and a warning if its poses look wrong.

    The images of the views named in `ignore` are not read and influence nothing, but those views stay in the result
    and get their cameras. What an earlier survey found is discarded, so the result depends only on the views used.
    """
    field = _as_read(field)
    used = [view for view in field.views if view.name not in ignore]
    with located(field.path or "The light field"):
        check_baseline(used)
    if field.grid_steps:
        return calibrate_grid(field, used)
    if field.grid is not None and field.depth_range is not None:
        return field

    thumbnails = Thumbnails(THUMBNAIL_SIDE, THUMBNAIL_BLUR, field.cutouts)
    if field.depth_range is not None:
        near, far = field.depth_range
        warning = pose_warning(run_probes(used, thumbnails, *PROBES_FOR_CHECK, (1 / near + 1 / far) / 2))
        return replace(field, warnings=(*field.warnings, warning)) if warning else field

    probes = run_probes(used, thumbnails, *PROBES_FOR_RANGE, None)
    cameras = [view.camera for view in used]
    warning = pose_warning(probes)
    depth_range = None if warning else measured_range(probes, cameras)
    if depth_range is None:
        depth_range = guessed_range(cameras)
        guess = f"{GUESSED_RANGE} from where the cameras stand: the images have too little texture to match."
        warning = warning or guess
    warnings = (*field.warnings, warning) if warning else field.warnings
    return replace(field, depth_range=depth_range, estimated_range=depth_range, warnings=warnings)


def _as_read(field: LightField) -> LightField:
    """Without the findings of an earlier survey. A range that the user has set since then stays."""
    findings = NO_CALIBRATION, NOT_RECTIFIED, WRONG_POSES, GUESSED_RANGE
    warnings = tuple(text for text in field.warnings if not text.startswith(findings))
    given = None if field.depth_range == field.estimated_range else field.depth_range
    views = [as_taken(view) for view in field.views]
    return replace(field, views=views, depth_range=given, estimated_range=None, warnings=warnings)
