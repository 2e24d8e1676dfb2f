"""The steps of stereo that run on the backend's device: matching costs, a grid's filters, and lines of sight."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Protocol

import numpy as np

from lfopt.lumigraph import Backend
from lfopt.scene.tetrahedra import Tetrahedra
from lfopt.stereo.grid.costs import SweptPlanes, cost_volume
from lfopt.stereo.grid.detail import with_detail
from lfopt.stereo.grid.weighted_median import weighted_median
from lfopt.stereo.patch_match import Match, PatchMatch, Sweeps
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.walk import Lines, walk
from lfopt.threads import thread_map, thread_stream


class Matcher(Protocol):
    def match_patches(self, searches: Sequence[PatchMatch], sweeps: Sweeps) -> Iterator[Match]:
        """The outcome of each search, in order. They share their images, their stride and their options."""

    def grid_costs(self, layers: np.ndarray) -> Callable[[SweptPlanes], np.ndarray]:
        """`cost_volume` of these layers, which stay on the device from sweep to sweep."""

    def with_detail(self, images: Sequence[PosedImage], parallax_span: float) -> list[PosedImage]:
        """Each image `with_detail`."""

    def weighted_median(self, depths: np.ndarray, image: np.ndarray) -> np.ndarray:
        """See the function of this name."""

    def walk(self, lines: Lines, tetrahedra: Tetrahedra) -> tuple[np.ndarray, np.ndarray]:
        """See the function of this name."""


class CpuMatcher:
    """See `Matcher`."""

    def match_patches(self, searches: Sequence[PatchMatch], sweeps: Sweeps) -> Iterator[Match]:
        return thread_stream(lambda search: search.run(sweeps), searches)

    def grid_costs(self, layers: np.ndarray) -> Callable[[SweptPlanes], np.ndarray]:
        return partial(cost_volume, layers)

    def with_detail(self, images: Sequence[PosedImage], parallax_span: float) -> list[PosedImage]:
        return thread_map(lambda image: with_detail(image, parallax_span), images)

    def weighted_median(self, depths: np.ndarray, image: np.ndarray) -> np.ndarray:
        return weighted_median(depths, image)

    def walk(self, lines: Lines, tetrahedra: Tetrahedra) -> tuple[np.ndarray, np.ndarray]:
        return walk(lines, tetrahedra)


def matcher_on(backend: Backend) -> Matcher:
    """The one that shares this backend's device and its budget of memory."""
    workspace = getattr(backend, "workspace", None)
    if workspace is None:
        return CpuMatcher()
    from lfopt.stereo.torch.matcher import TorchMatcher

    return TorchMatcher(workspace)
