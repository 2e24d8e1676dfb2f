"""From a light field to a proxy: the start, the objective, its Jacobians and the coarse-to-fine loop."""

from lfopt.proxy.fit import fit_proxy
from lfopt.proxy.outcome import Checkpoint, Fit, Observer, Progress, Step
from lfopt.proxy.settings import FitSettings

__all__ = ["Checkpoint", "Fit", "FitSettings", "Observer", "Progress", "Step", "fit_proxy"]
