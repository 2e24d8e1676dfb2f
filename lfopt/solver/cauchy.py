"""Cauchy's robust loss of a squared error s. `knee` is the s at which an observation has half its weight."""

import numpy as np


def cauchy_loss(squares: np.ndarray, knee: float) -> np.ndarray:
    """ρ(s), which is about s well below the knee."""
    return knee * np.log1p(squares / knee)


def cauchy_discount(squares: np.ndarray, knee: float) -> np.ndarray:
    """1 / ρ′(s), by which reweighted least squares divides an observation's weight."""
    return 1 + squares / knee
