"""A proxy's pictures, scored against the photographs."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, product
from statistics import fmean

import numpy as np

from lfopt.formats.images import colours_of
from lfopt.lumigraph import Blend, Renderer, Shot
from lfopt.lumigraph.blends import softened
from lfopt.lumigraph.fitting import fit_blend
from lfopt.lumigraph.own_depth_fitting import SHRINK, fit_own_depths
from lfopt.lumigraph.renderer import batches, laid_on, side_by_side
from lfopt.metrics.image import PEAK, SSIM_RADIUS, luma, psnr, ssim
from lfopt.metrics.twins import twins_of
from lfopt.scene import View
from lfopt.threads import thread_map

STAGES = ("flat", "before", "after")
SCORED_FITTED_VIEWS = 3  # a sample only, since each is rendered at every stage and saved
VIEWS_AT_ONCE = 32  # that are rendered before any is scored; bounds the memory of their pictures on white
# A photograph has no score if it shows less than one window of SSIM, and less than this share of itself.
LEAST_PIXELS, LEAST_SHARE = (2 * SSIM_RADIUS + 1) ** 2, 0.01

Scores = dict[str, float | None]


@dataclass(frozen=True, eq=False)
class ScoredView:
    """One view, rendered without its own photograph or any other that was taken from its place.

    Attributes:
        original: The photograph, uint8 [height, width, 4]. Its alpha weighs the scores.
        pictures: For each of `flat`, `before` and `after`, the rendering as uint8 [height, width, 3].
        scores: `psnr_flat`, `psnr_before`, `psnr_after`, the same for `ssim`, and on luma `psnr_y_after` and
            `ssim_y_after`. A `cutout` also has `psnr_whole_flat` and so on, of the whole picture on white. All are
            `None` if the photograph is wholly masked, or if all sources stand in its place.
        twins: The fitted views that were not blended, because they stand where this one stands.
        cutout: Whether the photograph's transparent pixels are empty space, rather than masked.
    """

    name: str
    held_out: bool
    original: np.ndarray
    pictures: dict[str, np.ndarray]
    scores: Scores
    twins: tuple[str, ...] = ()
    cutout: bool = False

    @property
    def has_score(self) -> bool:
        return self.scores["psnr_after"] is not None


@dataclass(frozen=True, eq=False)
class _Run:
    """Views that a backend renders as one batch. They have the same `twins`, and `has_source` if others are left."""

    views: Sequence[View]
    held_out: bool
    twins: set[str]
    has_source: bool


def sampled_views(reference: str, targets: Sequence[str]) -> list[str]:
    """The reference view, and a few more spread over the fit's targets."""
    others = [name for name in targets if name != reference]
    count = min(len(others), SCORED_FITTED_VIEWS - 1)
    return [reference, *(others[(2 * index + 1) * len(others) // (2 * count)] for index in range(count))]


def with_own_depths(renderer: Renderer, cutouts: bool, shrink: float = SHRINK) -> Renderer:
    """The renderer, with the own depths of its views measured against its mesh, at their size over `shrink`."""
    own = fit_own_depths(renderer.soft, softened(renderer.blend, cutouts), twins_of(renderer.views), shrink)
    return renderer.with_own_depths(own)


def fitted_blend(
    renderer: Renderer, views: Sequence[View], cutouts: bool, zenith: tuple[float, ...] | None = None
) -> Blend:
    """The renderer's blend, made soft and fitted to render `views`, which are among its own, from other places."""
    twins = twins_of(renderer.views)
    left_out = set().union(*(twins[view.name] for view in views))
    if len(renderer.views) - len(left_out) >= 2:
        renderer = renderer.without(left_out)
    return fit_blend(renderer.with_blend(replace(softened(renderer.blend, cutouts), zenith=zenith)), views)


def score_views(
    held_out: Sequence[View], fitted: Sequence[View], renderers: Mapping[str, Renderer], cutouts: bool = False
) -> tuple[ScoredView, ...]:
    """Renders each view at each stage and scores the 8-bit pictures, as they are saved. Held-out ones come first."""
    after = renderers["after"]
    twins, names = twins_of([*after.views, *held_out]), {view.name for view in after.views}
    cutouts = cutouts and after.background is None  # on a background they are opaque pictures

    def runs(views: Sequence[View], are_held_out: bool) -> Iterator[_Run]:
        for left_out, group in groupby(views, lambda view: twins[view.name] & names):
            alike = list(group)
            for run in batches(after.backend, [view.camera for view in alike]):
                yield _Run(alike[run], are_held_out, left_out, len(names) - len(left_out) > (0 if are_held_out else 1))

    # The fitted views come first, while the sources that the blend was fitted on are still loaded.
    all_runs = [*runs(fitted, False), *runs(held_out, True)]
    step = max(1, VIEWS_AT_ONCE // max((len(run.views) for run in all_runs), default=1))
    groups = (all_runs[first : first + step] for first in range(0, len(all_runs), step))
    scored = [view for group in groups for view in _scored(group, renderers, cutouts)]
    return tuple(sorted(scored, key=lambda view: not view.held_out))


def _scored(runs: Sequence[_Run], renderers: Mapping[str, Renderer], cutouts: bool) -> list[ScoredView]:
    after, cameras = renderers["after"], [view.camera for run in runs for view in run.views]
    jobs = list(product(runs, dict.fromkeys(renderers.values())))  # two stages may share a renderer
    series = side_by_side(lambda job: _rendered(job[0], job[1], cutouts), jobs, after.backend, cameras)
    drawn = dict(zip(jobs, series, strict=True))

    def scored(run: _Run, at: int) -> ScoredView:
        by_stage = {stage: drawn[run, renderer][at] for stage, renderer in renderers.items()}
        pictures = {stage: picture for stage, (picture, _) in by_stage.items()}
        on_white = {stage: laid for stage, (_, laid) in by_stage.items() if laid is not None}
        view, original = run.views[at], after.photograph(run.views[at])
        scores = picture_scores(pictures, original, after.background, on_white)
        scores = scores if run.has_source else dict.fromkeys(scores)
        return ScoredView(view.name, run.held_out, original, pictures, scores, tuple(sorted(run.twins)), cutouts)

    places = [(run, at) for run in runs for at in range(len(run.views))]
    return side_by_side(lambda place: scored(*place), places, None, cameras)


def _rendered(run: _Run, renderer: Renderer, cutouts: bool) -> list[tuple[np.ndarray, np.ndarray | None]]:
    """Each view's picture, and of a cut-out also that on white."""
    renderer = renderer.without(run.twins) if run.has_source else renderer
    shots = [Shot(view.camera, None if run.held_out else view.name) for view in run.views]
    if cutouts:
        return [(as_bytes(picture), as_bytes(laid)) for picture, laid in renderer.render_also_on(shots, PEAK)]
    return [(as_bytes(picture), None) for picture in renderer.render_all(shots)]


def picture_scores(
    pictures: Mapping[str, np.ndarray],
    original: np.ndarray,
    background: int | None,
    on_white: Mapping[str, np.ndarray] | None = None,
) -> Scores:
    """Each stage's picture against the photograph [height, width, 4], which lies on `background` if there is one.

    Alpha gives no weight to what is drawn outside a cut-out, so its pictures `on_white` are also scored whole.
    """
    photo, alpha = colours_of(original), original[..., 3].copy()
    weight = None if alpha.min() == PEAK else alpha
    stages = {id(picture): stage for stage, picture in pictures.items()}  # two stages may share a picture
    pairs = {stage: (pictures[stage], photo) for stage in stages.values()}
    pairs["luma"] = luma(pictures["after"]), luma(photo)
    measured = dict(zip(pairs, thread_map(lambda pair: _measures(*pair, weight), pairs.values()), strict=True))
    scores = {
        f"{measure}_{stage}": measured[stages[id(picture)]][measure]
        for measure in ("psnr", "ssim")
        for stage, picture in pictures.items()
    } | {f"{measure}_y_after": value for measure, value in measured["luma"].items()}
    if on_white:
        laid = colours_of(laid_on(original, PEAK))
        scores |= {f"psnr_whole_{stage}": psnr(picture, laid) for stage, picture in on_white.items()}
    shown = alpha.sum() / PEAK if background is None else (photo != background).any(-1).sum()
    if shown < min(LEAST_PIXELS, LEAST_SHARE * alpha.size) or any(map(math.isnan, scores.values())):
        return dict.fromkeys(scores)
    return dict(scores)


def _measures(picture: np.ndarray, photo: np.ndarray, weight: np.ndarray | None) -> dict[str, float]:
    return {"psnr": psnr(picture, photo, weight), "ssim": ssim(picture, photo, weight)}


def as_bytes(image: np.ndarray) -> np.ndarray:
    """A rendering on 0..255, rounded to uint8."""
    return np.rint(image.clip(0, 255), out=np.empty(image.shape, np.uint8), casting="unsafe")


def mean_scores(views: Sequence[ScoredView]) -> dict[str, float] | None:
    """Each score's mean over those of `views` that have scores, or `None` without any."""
    scored = [view.scores for view in views if view.has_score]
    if not scored:
        return None
    shared = [key for key in scored[0] if all(key in scores for scores in scored)]
    return {key: fmean(score for scores in scored if (score := scores[key]) is not None) for key in shared}
