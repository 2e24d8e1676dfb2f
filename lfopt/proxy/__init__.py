"""From a light field to a proxy: a start, and rounds of LM on it, as one of the `recipes` says."""

from lfopt.proxy.options import StageOptions
from lfopt.proxy.outcome import Fit, Observer, Progress
from lfopt.proxy.settings import FitSettings
from lfopt.proxy.state import Checkpoint, Step

__all__ = ["Checkpoint", "Fit", "FitSettings", "Observer", "Progress", "StageOptions", "Step"]
