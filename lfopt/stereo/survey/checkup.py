"""What will go wrong in a fit, judged from the health of the views."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lfopt.formats.text import some_of
from lfopt.scene import LightField
from lfopt.stereo.survey.pose_check import WRONG_POSES
from lfopt.stereo.survey.view_health import ViewHealth

BLURRED = 5.0  # pixels across an edge, at the working size; a sharp one has 1 to 3
SOFT, SOFTER_BY = 3.0, 2.0  # edges of so many pixels count as blurred if so many times as wide as the neighbours'
LEAST_OVERLAP = 0.3  # of a view's textured parts, which two others must see for its depth to be confirmed
LEAST_PARALLAX = 1.0  # degrees; with less, the camera has as good as only turned
MISFIT = 1 / 3  # of its neighbours' fit, below which a view is named as wrong
CREDIBLE_FIT = 0.3  # neighbours that fit worse prove nothing against a view


@dataclass(frozen=True)
class CaptureProblem:
    """`kind` is `unreadable`, `poses`, `rotation`, `overlap`, `misfit`, `blur` or `texture`."""

    kind: str
    views: tuple[str, ...]
    message: str


def find_problems(field: LightField, health: Sequence[ViewHealth]) -> list[CaptureProblem]:
    """The problems of a surveyed field, the gravest first."""
    problems = [CaptureProblem("unreadable", (view.name,), view.error) for view in health if view.error]
    health = [view for view in health if not view.error]
    by_name = {view.name: view for view in health}

    def of_neighbours(view: ViewHealth, measure: str) -> float:
        return typical([by_name[name] for name in view.neighbours if name in by_name], measure)

    def report(kind: str, views: Sequence[ViewHealth], finding: str) -> None:
        if names := tuple(view.name for view in views):
            which = f"all {len(names)} views" if len(names) == len(health) else some_of(names)
            count = f"{len(names)} views: " if 1 < len(names) < len(health) else ""
            problems.append(CaptureProblem(kind, names, finding.format(count + which)))

    are_wrong = any(warning.startswith(WRONG_POSES) for warning in field.warnings)
    misfits = [view for view in health if CREDIBLE_FIT <= of_neighbours(view, "fit") > view.fit / MISFIT]
    misfits = [view for view in misfits if view.overlap >= LEAST_OVERLAP]  # else the others hardly see it
    still = [view for view in health if view.parallax < LEAST_PARALLAX and view not in misfits]
    if are_wrong or (len(health) > 2 and typical(health, "fit") < CREDIBLE_FIT and len(still) < len(health) / 2):
        report(
            "poses",
            health,
            "Hardly any depth makes the pictures agree, in {}. The poses may be wrong, the scene may have moved, "
            "or the views stand too far apart.",
        )
        misfits = still = []  # their depths mean nothing
    if field.grid is None:  # a grid's views overlap and move by design, and a lenslet camera's hardly do
        report(
            "rotation",
            still,
            "No parallax in {}. The camera only turned, or the scene is too far for its steps, so depth cannot be "
            "found. Step sideways between pictures.",
        )
        report(
            "overlap",
            [view for view in health if view.overlap < LEAST_OVERLAP and not are_wrong],
            "Little overlap in {}. What fewer than three views see from a like direction gets holes or guessed "
            "depth. Add pictures in between, or check these poses.",
        )
    report(
        "misfit",
        misfits,
        "No other view fits {}. The pose is wrong, the picture is another, or the scene moved, and it will leave "
        "ghosts. Remove it, or for a small error try `refine_cameras=True`.",
    )
    blurred = [v for v in health if v.blur > BLURRED or SOFT < v.blur > SOFTER_BY * of_neighbours(v, "blur")]
    advice = "Remove them if others show the same parts." if len(blurred) <= len(health) / 2 else (
        "Use more light and move slowly, or save time with a larger `downscale=...`."
    )  # fmt: skip
    report("blur", blurred, "Blur in {}. New views will be soft there. " + advice)
    plain = [view for view in health if np.isnan(view.overlap)]
    report("texture", plain, "Too little texture to match in {}. Depth there will be a guess.")
    return problems


def typical(health: Sequence[ViewHealth], measure: str) -> float:
    """The median of a measure over the views that have it, or NaN."""
    values = [value for view in health if np.isfinite(value := getattr(view, measure))]
    return float(np.median(values)) if values else np.nan
