"""How much work each stage of a run is likely to be, from which its time left is told.

The unit is a second of one core. The factors were fitted to the stages' times on the scoreboard's data sets. Only their
ratios matter much, since a run soon measures its own pace.
"""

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
from lfopt.proxy.inputs import Inputs, grid_view_count
from lfopt.proxy.recipes import is_measured, is_swept
from lfopt.proxy.schedule import usual_rounds
from lfopt.stereo.posed_image import pixel_count
from lfopt.threads import thread_count

THREAD_GAIN = 0.65  # a run's speed grows as its threads to this power


def usual_pace() -> float:
    """The seconds that a unit of work takes."""
    return float(thread_count() ** -THREAD_GAIN)


def foreseen_work(inputs: Inputs, isolates: bool, is_saved: bool) -> dict[str, float]:
    """By the names of the stages, in their order. Sizes are in megapixels."""
    settings, options, views = inputs.settings, inputs.options, inputs.field.views
    size = pixel_count(views) / 1e6
    if is_swept(inputs):
        swept = size / len(views) * grid_view_count(inputs)
        start, fit, saving = {SWEEPING: 0.25 * swept}, 0.17 * swept, 0.5 + 0.04 * size
    else:
        stereo, rounds = options.stereo, options.rounds
        vertices = (settings.max_vertices or rounds.vertices) / 50_000
        matched = min(size, stereo.image_pixels / 1e6) / 4**stereo.halvings
        density = 6 if 1e6 * matched <= stereo.dense_pixels else 1
        meshing = (3.5 + 0.22 * matched) * (0.4 + 0.6 * vertices)
        start = {MEASURING: 2.1 * (density * matched) ** 0.6, MESHING: meshing} if is_measured(inputs) else {}
        one_round = 0.8 * vertices + 0.4 * min(size, rounds.pixels / 1e6, 25 * vertices)
        fit = one_round * usual_rounds(rounds.least_gain, rounds.late_rise, rounds.most_rounds)
        saving = 0.8 + 0.27 * size
    work = {FINDING: 4.0, OUTLINING: 0.05 * len(views)} if isolates else {}
    work |= start | ({REFINING: 2 * fit} if settings.refine_cameras else {})
    work |= {OPTIMISING: fit, ESTIMATING: 0.06 * fit} | ({CLOSING: 5.0} if isolates else {})
    return work | ({SAVING: saving} if is_saved else {})
