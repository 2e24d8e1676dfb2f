"""The `Matcher` on a torch device."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from lfopt.lumigraph.torch.workspace import Workspace, halves_on_full_memory
from lfopt.scene.tetrahedra import Tetrahedra
from lfopt.stereo.grid.costs import SweptPlanes, cost_volume
from lfopt.stereo.patch_match import Match, PatchMatch, Sweeps
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.torch import grid_filters
from lfopt.stereo.torch.grid_costs import GridCosts, reads_bicubically
from lfopt.stereo.torch.patch_match import Searches
from lfopt.stereo.torch.walk import Walk
from lfopt.stereo.walk import Lines, walk

log = logging.getLogger(__name__)


@halves_on_full_memory
@dataclass(frozen=True)
class TorchMatcher:
    workspace: Workspace

    def match_patches(self, searches: Sequence[PatchMatch], sweeps: Sweeps) -> Iterator[Match]:
        batch = Searches(self.workspace, searches)
        for sweep, reach in sweeps:
            batch.sweep(sweep, reach)
        return iter(batch.assess())

    def grid_costs(self, layers: np.ndarray) -> Callable[[SweptPlanes], np.ndarray]:
        if reads_bicubically(self.workspace.device):
            return GridCosts(self.workspace, layers).volume
        log.info("Matching the grid on the CPU, as this torch has no bicubic sampling on %s.", self.workspace.device)
        return partial(cost_volume, layers)

    def with_detail(self, images: Sequence[PosedImage], parallax_span: float) -> list[PosedImage]:
        return grid_filters.with_detail(self.workspace, images, parallax_span)

    def weighted_median(self, depths: np.ndarray, image: np.ndarray) -> np.ndarray:
        return grid_filters.weighted_median(self.workspace, depths, image)

    def walk(self, lines: Lines, tetrahedra: Tetrahedra) -> tuple[np.ndarray, np.ndarray]:
        if not self.workspace.has_float64:  # in float32, lines would lose their way between thin cells
            return walk(lines, tetrahedra)
        return Walk(self.workspace, lines, tetrahedra).tally()
