"""From a light field to a proxy: the start, the objective, its Jacobians and the coarse-to-fine loop."""

from lfopt.proxy.fit import fit_proxy
from lfopt.proxy.options import StageOptions
from lfopt.proxy.outcome import Checkpoint, Fit, Observer, Progress, Step
from lfopt.proxy.settings import FitSettings

__all__ = ["Checkpoint", "Fit", "FitSettings", "Observer", "Progress", "StageOptions", "Step", "fit_proxy"]
