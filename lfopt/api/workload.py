"""How much work each stage of a run is likely to be, from which its time left is told.

The unit is a second of one core. The factors were fitted to the stages' times on the scoreboard's data sets. Only their
ratios matter much, since a run soon measures its own pace.
"""

from collections.abc import Sized

from lfopt.progress import (
    CLOSING,
    ESTIMATING,
    FINDING,
    MEASURING,
    MESHING,
    OPTIMISING,
    OUTLINING,
    REFINING,
    SAVING,
    SWEEPING,
)
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.recipes.grid import is_grid
from lfopt.threads import thread_count

THREAD_GAIN = 0.75  # a run's speed grows as its threads to this power


def usual_pace() -> float:
    """The seconds that a unit of work takes."""
    return float(thread_count() ** -THREAD_GAIN)


def foreseen_work(inputs: Inputs, isolates: bool, is_saved: bool, held_out: Sized) -> dict[str, float]:
    """By the names of the stages, in their order."""
    settings, options, views = inputs.settings, inputs.options, inputs.field.views
    size = sum(view.camera.width * view.camera.height for view in views) / len(views) / 1e6  # megapixels
    is_measured = inputs.given is None and not settings.grid and settings.preset != "paper"
    if is_measured and is_grid(inputs.field):
        swept = size * min(len(views), options.grid_round.views)
        start, fit = {SWEEPING: 0.3 * swept}, 0.15 * swept
    else:
        vertices = (settings.max_vertices or options.rounds.vertices) / 50_000
        matched = min(size * len(views), options.stereo.image_pixels / 1e6) / 4**options.stereo.halvings
        scored = min(size * len(views), options.rounds.pixels / 1e6, 25 * vertices)
        start = {MEASURING: 1 + 0.6 * matched, MESHING: 1 + 3 * vertices} if is_measured else {}
        fit = options.rounds.steps * (2.5 * vertices + 0.8 * scored)
    work = {FINDING: 4.0, OUTLINING: 0.05 * len(views)} if isolates else {}
    work |= start | ({REFINING: 2 * fit} if settings.refine_cameras else {})
    work |= {OPTIMISING: fit, ESTIMATING: 0.04 * fit} | ({CLOSING: 5.0} if isolates else {})
    return work | ({SAVING: 0.5 + size * (0.15 * len(views) + 0.5 * (len(held_out) + 3))} if is_saved else {})
