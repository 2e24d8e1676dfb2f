"""A proxy's pictures, scored against the photographs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lfopt.lumigraph import Renderer, Shot
from lfopt.lumigraph.renderer import batches
from lfopt.metrics.image import psnr, ssim
from lfopt.proxy.outcome import Fit
from lfopt.scene import View
from lfopt.threads import thread_map

STAGES = ("flat", "before", "after")
SCORED_FITTED_VIEWS = 3  # a sample only, since each is rendered at every stage and saved


@dataclass(frozen=True, eq=False)
class ScoredView:
    """One view, rendered without its own photograph.

    Attributes:
        original: The photograph, uint8 [height, width, 4]. Its alpha weighs the scores.
        pictures: For each of `flat`, `before` and `after`, the rendering as uint8 [height, width, 3].
        scores: `psnr_flat`, `psnr_before`, `psnr_after`, and the same for `ssim`.
    """

    name: str
    held_out: bool
    original: np.ndarray
    pictures: dict[str, np.ndarray]
    scores: dict[str, float]


def shown_fitted_views(fit: Fit) -> list[str]:
    """The reference view, and a few more spread over the fit's targets."""
    others = [name for name in fit.targets if name != fit.reference]
    count = min(len(others), SCORED_FITTED_VIEWS - 1)
    return [fit.reference, *(others[(2 * index + 1) * len(others) // (2 * count)] for index in range(count))]


def score_views(
    held_out: Sequence[View], fitted: Sequence[View], renderers: Mapping[str, Renderer]
) -> tuple[ScoredView, ...]:
    """Renders each view at each stage and scores the 8-bit pictures, as they are saved. Held-out ones come first."""
    # The fitted ones are rendered first, while the sources that the blend was fitted on are still loaded.
    last = list(_scored(fitted, False, renderers))
    return (*_scored(held_out, True, renderers), *last)


def _scored(views: Sequence[View], held_out: bool, renderers: Mapping[str, Renderer]) -> Iterator[ScoredView]:
    """A batch at a time through all stages, which share its sources."""
    shots = [Shot(view.camera, None if held_out else view.name) for view in views]
    for run in batches(renderers["after"].backend, [view.camera for view in views]):
        series = [list(map(as_bytes, each.render_all(shots[run]))) for each in dict.fromkeys(renderers.values())]
        for view, *rendered in zip(views[run], *series, strict=True):
            yield _score_view(view, held_out, renderers, rendered)


def _score_view(
    view: View, held_out: bool, renderers: Mapping[str, Renderer], rendered: list[np.ndarray]
) -> ScoredView:
    """`rendered` has a picture from each distinct renderer."""
    original = renderers["after"].photograph(view)
    photo = original[..., :3]
    weight = None if original[..., 3].min() == 255 else original[..., 3]
    distinct = list(dict.fromkeys(renderers.values()))
    measured = thread_map(lambda picture: (psnr(picture, photo, weight), ssim(picture, photo, weight)), rendered)
    place = {stage: distinct.index(renderers[stage]) for stage in STAGES}
    scores = {
        f"{measure}_{stage}": measured[place[stage]][column]
        for column, measure in enumerate(("psnr", "ssim"))
        for stage in STAGES
    }
    return ScoredView(view.name, held_out, original, {stage: rendered[place[stage]] for stage in STAGES}, scores)


def as_bytes(image: np.ndarray) -> np.ndarray:
    """A rendering on 0..255, rounded to uint8."""
    return np.rint(image.clip(0, 255), out=np.empty(image.shape, np.uint8), casting="unsafe")


def mean_scores(views: Sequence[ScoredView]) -> dict[str, float] | None:
    """Each score's mean over `views`, or `None` without any."""
    if not views:
        return None
    return {key: float(np.mean([view.scores[key] for view in views])) for key in views[0].scores}
