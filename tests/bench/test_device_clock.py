"""Which of a run's time counts as taken over by a GPU."""

from importlib import import_module

import numpy as np
import pytest

import lfopt
from lfopt.stereo.matcher import CpuMatcher
from scripts.bench.speed import shares
from scripts.bench.speed.device_clock import DeviceClock


class SlowMatcher(CpuMatcher):
    """Each kind of work takes its own power of ten on a made-up clock."""

    now = 0

    def spend(self, seconds):
        self.now += seconds

    def match_patches(self, searches, sweeps):
        self.spend(1)
        return (self.spend(10) or sweeps() for _ in searches)

    def grid_costs(self, layers):
        return lambda planes: self.spend(100)


def test_only_the_interfaces_work_counts_even_when_it_is_put_off():
    plain = SlowMatcher()
    clock = DeviceClock(lambda: plain.now)
    matcher = clock.watching(plain)
    for _ in matcher.match_patches(range(2), lambda: plain.spend(1000)):
        matcher.spend(10_000)
    matcher.grid_costs(None)(None)
    plain.grid_costs(None)(None)
    assert (clock.seconds, plain.now) == (121, 22_221)


@pytest.mark.slow
@pytest.mark.parametrize(("rig", "views"), [("forward", 4), ("grid", 9)])
def test_a_watched_run_gives_the_same_mesh(monkeypatch, rig, views):
    field, clock = lfopt.synthetic_field("spheres", rig, size=48, height=36, views=views), DeviceClock()
    settings = {"backend": "cpu", "max_vertices": 200, "iterations": 1}
    expected = lfopt.optimize(field, **settings).mesh
    for name, opener in shares.OPENERS.items():  # so that they are put back
        monkeypatch.setattr(import_module(name), opener, getattr(import_module(name), opener))
    shares.watch(clock)
    np.testing.assert_array_equal(lfopt.optimize(field, **settings).mesh.vertices, expected.vertices)
    assert clock.seconds > 0
