"""The broad brightness and tint of the texture, which follow the mean of all the pixels that show the surface there.

The best views of a point are frontal and near, so their sheen and their exposure are not those of a typical view.
"""

import numpy as np

from lfopt.export.texturing.sites import Sites
from lfopt.export.texturing.sources import TextureSource
from lfopt.export.texturing.weighing import DARKEST, OUTLIER_DIFFERENCE, Weighing, sight

PRIOR_VIEWS = 3  # that the evened exposure counts as; the mean of a few views alone has a step where one of them ends
SMOOTHING_STEPS = 30  # over the sites; about 25 pixels
OUTLIER_ALLOWANCE = 2.5  # times OUTLIER_DIFFERENCE: sheen counts, and a passer-by does not


class Tone:
    """Sums the photographs' colours at the sites."""

    def __init__(self, sites: Sites, weighing: Weighing) -> None:
        self._sites, self._weighing, self._normals = sites, weighing, sites.mesh.vertex_normals()
        self._sums = np.zeros((len(self._normals), 5))  # of weighted colours, of weights, and of squared weights

    def add(self, source: TextureSource, gains: np.ndarray) -> None:
        seen = sight(source, self._sites.mesh.vertices, self._normals)
        differences = seen.colours * gains - self._weighing.colours.take(seen.sites, 0)
        squares = np.einsum("sc,sc->s", differences, differences) / (3 * (OUTLIER_ALLOWANCE * OUTLIER_DIFFERENCE) ** 2)
        weights = seen.trust * seen.pixels_to_area / (1 + squares) ** 2
        self._sums[seen.sites] += np.column_stack([seen.colours * weights[:, None], weights, weights**2])

    def factors(self) -> np.ndarray:
        """What takes the blend's evened colours to that tone, [S, 3]."""
        seen, factors = np.flatnonzero(self._sums[:, 4]), self._weighing.exposure.copy()
        colours, weights, squares = np.split(self._sums[seen], [3, 4], axis=1)
        views = weights**2 / squares  # as many of equal weight would vary as little (Kish's effective sample size)
        blend = self._weighing.colours[seen] * factors[seen]
        means = (views * colours / weights + PRIOR_VIEWS * blend) / (views + PRIOR_VIEWS)
        smooth = self._sites.smoothed(np.hstack([means, blend]), seen, views[:, 0], SMOOTHING_STEPS) + DARKEST
        ratios = np.ones_like(factors)
        ratios[seen] = smooth[:, :3] / smooth[:, 3:]
        return factors * (self._sites.filled(ratios, self._sums[:, 4] > 0) if len(seen) else 1)
