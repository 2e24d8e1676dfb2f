"""Photometric adjustment of the poses together with the facets, coarse to fine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfopt.proxy.poses.facets import Facets
from lfopt.proxy.poses.moves import image_metrics, in_pixels
from lfopt.proxy.poses.prior import PosePrior
from lfopt.proxy.poses.problem import PoseProblem
from lfopt.proxy.poses.pyramid import PyramidLevel
from lfopt.proxy.settings import FitSettings
from lfopt.scene import Camera
from lfopt.solver import Options, minimize

EXPECTED_ERROR = 2.0  # pixels; the least error that the prior expects of a wrong pose, so less would hold it back
DAMPING = 1e-3  # λ at the start, for steps in pixels; more gives shorter steps, and a level has only a few


class Adjusted(NamedTuple):
    """The cameras' `moves` [C, 6], those in `pixels` [C], and the last level's `PoseProblem.patch_losses`."""

    moves: np.ndarray
    pixels: np.ndarray
    losses: np.ndarray


@dataclass(frozen=True)
class Adjuster:
    """Adjusts on the `levels` of one pyramid, and calls `level_done` after each. See `PosePrior` for the error."""

    levels: Sequence[PyramidLevel]
    settings: FitSettings
    level_done: Callable[[], None]
    expected_error: float = EXPECTED_ERROR

    def adjust(self, cameras: Sequence[Camera], facets: Facets, free: np.ndarray, iterations: int) -> Adjusted:
        """Only the `free` [C] cameras move. Each level gets at most `iterations` steps."""
        metrics = image_metrics(cameras, facets)
        units = free[:, None] / np.sqrt(np.einsum("cii->ci", metrics))
        x, pixels = np.concatenate([np.zeros(units.size), facets.planes.ravel()]), np.zeros(len(cameras))
        prior = PosePrior(cameras, metrics, self.expected_error)
        for level in self.levels:
            problem = PoseProblem(cameras, level, facets, x, units, prior.matrix(pixels))
            x = minimize(problem, problem.reseated(x), self._options(iterations)).x
            moves = problem.split(x)[0]
            if free.all():
                moves[:] = prior.anchored(moves, pixels)
            pixels = in_pixels(moves, metrics)
            self.level_done()
        return Adjusted(moves, pixels, problem.patch_losses(x))

    def _options(self, iterations: int) -> Options:
        return Options(
            method=self.settings.method,
            memory=self.settings.memory,
            iterations=iterations,
            initial_damping=DAMPING,
            min_damping=DAMPING / 8,
            max_damping=DAMPING * 1e4,
            damping_factor=4.0,
            acceptance=0.1,
            cost_tolerance=1e-3,
        )
