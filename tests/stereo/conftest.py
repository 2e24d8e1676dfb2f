"""Every test of `matcher` runs on the CPU's kernels, and in torch on each device that this machine has."""

import pytest

from lfopt.lumigraph import open_backend
from lfopt.lumigraph.torch.workspace import usable_devices
from lfopt.stereo.matcher import CpuMatcher, matcher_on


@pytest.fixture(params=["kernels", *usable_devices()])
def matcher(request):
    return CpuMatcher() if request.param == "kernels" else matcher_on(open_backend("torch", request.param))


@pytest.fixture(params=list(usable_devices()))
def torch_matcher(request):
    return matcher_on(open_backend("torch", request.param))
