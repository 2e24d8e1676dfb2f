"""The matching costs, which are the steps of stereo that run on the backend's device. All others run on the host."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Protocol

import numpy as np

from lfopt.lumigraph import Backend
from lfopt.stereo.grid.costs import SweptPlanes, cost_volume
from lfopt.stereo.patch_match import Match, PatchMatch, Sweeps
from lfopt.threads import thread_stream


class Matcher(Protocol):
    def match_patches(self, searches: Sequence[PatchMatch], sweeps: Sweeps) -> Iterator[Match]:
        """The outcome of each search, in order. They share their images and their stride."""

    def grid_costs(self, layers: np.ndarray) -> Callable[[SweptPlanes], np.ndarray]:
        """`cost_volume` of these layers, which stay on the device from sweep to sweep."""


class CpuMatcher:
    """See `Matcher`."""

    def match_patches(self, searches: Sequence[PatchMatch], sweeps: Sweeps) -> Iterator[Match]:
        return thread_stream(lambda search: search.run(sweeps), searches)

    def grid_costs(self, layers: np.ndarray) -> Callable[[SweptPlanes], np.ndarray]:
        return partial(cost_volume, layers)


def matcher_on(backend: Backend) -> Matcher:
    """The one that shares this backend's device and its budget of memory."""
    workspace = getattr(backend, "workspace", None)
    if workspace is None:
        return CpuMatcher()
    from lfopt.stereo.torch.matcher import TorchMatcher

    return TorchMatcher(workspace)
