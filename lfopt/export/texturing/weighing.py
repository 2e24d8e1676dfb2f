"""Which views colour each site, and how their exposures are evened.

One pass over the photographs leaves each site with its few best views, so memory does not grow with their number.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfopt.export.texturing.sites import Sites
from lfopt.export.texturing.sources import TextureSource
from lfopt.formats.images import mixing_matrix

CANDIDATES = 16  # views that each site remembers; all of them set its colour at low frequencies
BLENDED = 6  # of the best views, which give the detail; more make it softer and less noisy
SHARPNESS_POWER = 6  # of a view's relative sharpness in its weight; a higher one shuts out blurred views sooner
EXPOSURE_REACH = 0.4  # of the cameras' distance; exposure is averaged this widely, to hide where a view ends
# Levels of 255. A view this far from the others' colour keeps a quarter of its weight, which removes highlights,
# passers-by and occluders that the mesh lacks.
OUTLIER_DIFFERENCE = 40
GRAZING = 0.02  # the least cosine; a site on an edge or a contour is seen, whatever its normal says
MOST_COMPARED_SITES = 8_000  # enough to fit a gain for each view, and bounds the time
DARKEST, BRIGHTEST = 8, 250  # beyond these, colours are clipped and say nothing of the exposure
ROBUST_SCALE = 0.1  # Cauchy's scale for a difference of logarithms; one of 10 % has half the weight
ROBUST_ROUNDS = 3  # of reweighting; more reject outliers more firmly, and cost time
GAIN_RIDGE, SHARPNESS_RIDGE = 1e-4, 0.05  # how much a view is held to the average
TINY = np.float32(1e-30)  # keeps a site that no view sees from dividing by zero


@dataclass(frozen=True, eq=False)
class Weighing:
    """The K candidate views of each of S sites. A slot that holds none has the `trust` 0.

    Attributes:
        views: Their indices, [S, K].
        weights: Their shares of the detail, [S, K].
        residuals: The site's colour less theirs, after the gains, [S, K, 3].
        agreement: 1 for a view that shows the site's colour, and near 0 for one that shows another, [S, K].
        trust: How much each residual counts, [S, K].
        gains: Each view's factor for each channel, [N, 3].
        sharpness: Each view's, relative to the others', [N].
        exposure: The factor that takes evened colours back to how the views round there were exposed, [S, 3].
            One exposure for the whole scene would clip its bright parts and lose its shadows.
        colours: The colour that the candidates agree on, or the neighbours' where there is none, [S, 3].
        resolution: The pixels to a unit of length in the blended views; 0 where there is none, [S].
    """

    views: np.ndarray
    weights: np.ndarray
    residuals: np.ndarray
    agreement: np.ndarray
    trust: np.ndarray
    gains: np.ndarray
    sharpness: np.ndarray
    exposure: np.ndarray
    colours: np.ndarray
    resolution: np.ndarray


class Sight(NamedTuple):
    """The N `sites` that one view shows, and how: `cosines` are to their normals, and `colours` are [N, 3]."""

    sites: np.ndarray
    homogeneous: np.ndarray
    colours: np.ndarray
    trust: np.ndarray
    cosines: np.ndarray
    pixels_to_area: np.ndarray


def sight(source: TextureSource, points: np.ndarray, normals: np.ndarray) -> Sight:
    homogeneous, rays = source.homogeneous(points), source.camera.centre - points
    facing = np.einsum("sx,sx->s", normals, rays)
    sampled = source.sample(homogeneous, facing)
    seen = np.flatnonzero(sampled[:, 3])
    homogeneous, sampled, rays = homogeneous.take(seen, 0), sampled.take(seen, 0), rays.take(seen, 0)
    cosines = (np.abs(facing.take(seen)) / np.sqrt(np.einsum("sx,sx->s", rays, rays))).clip(GRAZING)
    pixels_to_area = cosines * (source.camera.focal / homogeneous[:, 2].astype(float)) ** 2
    return Sight(seen, homogeneous, sampled[:, :3], sampled[:, 3], cosines, pixels_to_area)


class _Candidates:
    """The best views of each site so far, by their geometry."""

    def __init__(self, sites: Sites, slots: int) -> None:
        self.points, self.normals = sites.mesh.vertices, sites.mesh.vertex_normals()
        shape = (len(self.points), slots)
        self.views, self.colours = np.zeros(shape, np.int32), np.zeros((*shape, 3), np.float32)
        self.quality, self.trust, self.resolution, self.log_sharpness = np.zeros((4, *shape), np.float32)

    def offer(self, view: int, source: TextureSource) -> None:
        seen = sight(source, self.points, self.normals)
        quality = seen.trust * seen.pixels_to_area * seen.cosines  # favours frontal views beyond their finer pixels
        slots = self.quality.take(seen.sites, 0).argmin(1)
        better = quality > self.quality[seen.sites, slots]
        place = seen.sites[better], slots[better]
        self.views[place], self.quality[place] = view, quality[better]
        self.colours[place], self.trust[place] = seen.colours[better], seen.trust[better]
        self.resolution[place] = np.sqrt(seen.pixels_to_area[better])
        self.log_sharpness[place] = source.log_sharpness(seen.homogeneous[better])


def weigh_views(sites: Sites, sources: Iterable[TextureSource], count: int, even_exposure: bool) -> Weighing:
    """`sources` yields the `count` views."""
    best = _Candidates(sites, min(CANDIDATES, count))
    for view, source in enumerate(sources):
        best.offer(view, source)
    quality = best.quality / np.maximum(best.quality.max(1, keepdims=True), TINY)
    gains, sharpness = _gains_and_sharpness(best, quality, count)
    if not even_exposure:
        gains[:] = 1
    evened = best.colours * gains.take(best.views, 0)

    merit, agreement = quality * (sharpness**SHARPNESS_POWER)[best.views], np.ones_like(quality)
    for _ in range(ROBUST_ROUNDS):
        colours = np.einsum("sk,skc->sc", _shares(np.sqrt(merit) * agreement), evened)
        residuals = colours[:, None] - evened
        agreement = (1 + np.einsum("skc,skc->sk", residuals, residuals) / (3 * OUTLIER_DIFFERENCE**2)) ** -2

    weights = _shares(_above_the_rest(merit * agreement, BLENDED))
    colours = sites.filled(colours, quality.any(1))
    resolution = np.einsum("sk,sk->s", weights, best.resolution)
    exposures = np.einsum("sk,skc->sc", _shares(np.sqrt(quality)), 1 / gains.take(best.views, 0))
    exposure = sites.regional_means(exposures, quality.any(1), EXPOSURE_REACH)
    trust = best.trust * agreement
    return Weighing(best.views, weights, residuals, agreement, trust, gains, sharpness, exposure, colours, resolution)


def _shares(weights: np.ndarray) -> np.ndarray:
    return weights / np.maximum(weights.sum(1, keepdims=True), TINY)


def _above_the_rest(scores: np.ndarray, count: int) -> np.ndarray:
    """By how much the `count` best exceed the next, so that a view leaves with no weight (Buehler et al. 2001)."""
    if scores.shape[1] <= count:
        return scores
    return (scores - 0.999 * np.sort(scores, axis=1)[:, -count - 1, None]).clip(0)  # a tie must leave some weight


def _gains_and_sharpness(best: _Candidates, quality: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each view against the others that see the same sites: its gains [N, 3], and its relative sharpness [N]."""
    some = slice(None, None, 1 + len(quality) // MOST_COMPARED_SITES)
    views, colours, weights = best.views[some], best.colours[some], np.sqrt(quality[some]) * best.trust[some]
    unclipped = (colours.max(2) < BRIGHTEST) & (colours.mean(2) > DARKEST)
    exposure = _view_effects(np.log(colours.clip(DARKEST / 2)), views, weights * unclipped, count, GAIN_RIDGE)
    # Sharpness compares only between views of like quality, since a coarser one crowds more detail into a pixel.
    sharpness = _view_effects(best.log_sharpness[some, :, None], views, weights**4, count, SHARPNESS_RIDGE)[:, 0]
    return np.exp(-exposure).astype(np.float32), np.exp(sharpness).astype(np.float32)


def _view_effects(values: np.ndarray, views: np.ndarray, prior: np.ndarray, count: int, ridge: float) -> np.ndarray:
    """Fits `values` [S, K, C] as a term of the site plus one of the view, and returns the latter, [N, C].

    The sites' terms are eliminated, which leaves a graph Laplacian. Rounds after the first use Cauchy weights.
    """
    weights, effects = prior.astype(float), np.zeros((count, values.shape[2]))
    for _ in range(ROBUST_ROUNDS):
        shares = _shares(weights)
        seen, shared = (mixing_matrix(views, each, count) for each in (weights, shares))
        totals = np.bincount(views.ravel(), weights.ravel(), count)
        laplacian = np.diag(totals + ridge * (totals.mean() or 1)) - (seen.T @ shared).toarray()
        centred = values - np.einsum("sk,skc->sc", shares, values)[:, None]
        pulls = [np.bincount(views.ravel(), (weights * each).ravel(), count) for each in centred.transpose(2, 0, 1)]
        effects = np.linalg.solve(laplacian, np.transpose(pulls))
        misfit = values - effects[views]
        misfit -= np.einsum("sk,skc->sc", shares, misfit)[:, None]
        weights = prior / (1 + (misfit**2).mean(2) / ROBUST_SCALE**2)
    return effects
