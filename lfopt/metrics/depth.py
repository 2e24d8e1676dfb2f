"""A proxy's depth, scored against the truth."""

from collections.abc import Mapping

import numpy as np

from lfopt.scene import CameraGrid

# The protocol of the 4D Light Field Benchmark (Honauer et al. 2016).
BORDER = 15
BAD_DISPARITY = 0.07
BAD_RELATIVE_DEPTH = 0.02


def depth_errors(
    depths: Mapping[str, np.ndarray], truth: np.ndarray, grid: CameraGrid | None, focal: float
) -> dict[str, float] | None:
    """Errors of each stage's depth map, under keys such as `mse100_after`. An uncovered pixel lies at infinity.

    For a camera grid: 100 × the mean squared error of disparity (`mse100`) and the percentage of pixels off by more
    than 0.07 (`bad_percent`), without a border of 15 pixels. Otherwise: the mean error of inverse depth as a percentage
    of the truth (`depth_error_percent`), and the percentage of pixels off by more than 2 % (`bad_percent`).
    """
    border = min(BORDER, min(truth.shape) // 4) if grid else 0
    known = np.zeros(truth.shape, bool)
    known[border : truth.shape[0] - border, border : truth.shape[1] - border] = True
    known &= np.isfinite(truth) & (truth > 0)
    if not known.any():
        return None
    true_inverse = 1 / truth[known].astype(np.float64)
    errors = {}
    for stage, depth in depths.items():
        inverse = np.divide(1, depth[known], out=np.zeros_like(true_inverse), where=depth[known] > 0)
        if grid:
            error = np.abs(grid.disparity(inverse, focal) - grid.disparity(true_inverse, focal))
            errors[f"mse100_{stage}"] = float(100 * np.mean(error**2))
        else:
            error = np.abs(inverse / true_inverse - 1)
            errors[f"depth_error_percent_{stage}"] = float(100 * np.mean(error))
        errors[f"bad_percent_{stage}"] = float(100 * np.mean(error > (BAD_DISPARITY if grid else BAD_RELATIVE_DEPTH)))
    return errors
