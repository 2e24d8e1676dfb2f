"""Which poses the photos show to be wrong, judged on facets that the adjustment did not use."""

from collections.abc import Sequence

import numpy as np

from lfopt.proxy.poses.adjustment import Adjuster
from lfopt.proxy.poses.facets import Facets
from lfopt.proxy.poses.moves import moved
from lfopt.scene import Camera

CHECK_EVERY = 3  # facets, of which one is set aside to judge the trial
CHECK_ITERATIONS = 2  # steps on each level for those facets; few are needed, as the cameras are fixed
LEAST_SHARE = 0.05  # of the loss of a pair of views; removing less is not worth moving a camera for
LEAST_GAIN = 0.001  # of loss per patch, on top of that; about what a misalignment of a seventh of a pixel costs
SIGNIFICANCE = 3.0  # standard errors; fewer would move correct cameras by chance, more would miss wrong ones


def trial_losses(
    adjuster: Adjuster, cameras: Sequence[Camera], facets: Facets, iterations: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Adjusts all cameras on most facets, and returns the others' losses with the given and the adjusted cameras.

    Returns `None` if there are too few facets for that.
    """
    aside, everyone = np.arange(facets.planes.shape[1]) % CHECK_EVERY == 1, np.ones(len(cameras), bool)
    trial_facets, check_facets = facets.only(~aside), facets.only(aside)
    if not (trial_facets.visible.any() and check_facets.visible.any()):
        return None
    trial = adjuster.adjust(cameras, trial_facets, everyone, iterations)
    given, adjusted = (
        adjuster.adjust(each, check_facets, ~everyone, CHECK_ITERATIONS).losses
        for each in (cameras, moved(cameras, trial.moves))
    )
    return given, adjusted


def gains_as_a_whole(given: np.ndarray, adjusted: np.ndarray) -> bool:
    """Whether all patches together match clearly better once adjusted. The losses are as for `shown_wrong`."""
    seen = np.isfinite(given) & np.isfinite(adjusted)
    gains = np.where(seen, given - adjusted, 0).sum(2)
    worthwhile = LEAST_SHARE * given[seen].sum() + LEAST_GAIN * seen.sum()
    return bool(gains.sum() > max(worthwhile, SIGNIFICANCE * np.sqrt(np.square(gains).sum())))


def shown_wrong(given: np.ndarray, adjusted: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """Which cameras [C] match clearly better once adjusted, from the patches' losses [C, N, P] (NaN where unseen).

    A camera must gain more than chance allows. Most of its patches must also lie in pairs of views that gain clearly,
    since a right camera gains too in its pair with a wrong one.
    """
    seen = np.isfinite(given) & np.isfinite(adjusted)
    gains = np.where(seen, given - adjusted, 0)
    counts = seen.sum(1)
    improved = gains.sum(1) > LEAST_SHARE * np.where(seen, given, 0).sum(1) + LEAST_GAIN * counts

    def as_partner(values: np.ndarray) -> np.ndarray:
        return np.bincount(partners.ravel(), values.ravel(), len(partners))

    def by_camera(values: np.ndarray) -> np.ndarray:
        return values.sum(1) + as_partner(values)

    # A facet's patches share the host's pixels and one plane, so for the host they are a single sample.
    variances = np.square(gains.sum(2)).sum(1) + as_partner(np.square(gains).sum(1))
    significant = by_camera(gains.sum(1)) > SIGNIFICANCE * np.sqrt(variances)
    return significant & (2 * by_camera(counts * improved) > by_camera(counts))
