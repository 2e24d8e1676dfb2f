"""A proxy's depth, scored against the truth."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from lfopt.errors import InputError
from lfopt.lumigraph import Renderer
from lfopt.scene import CameraGrid, LightField

# The protocol of the 4D Light Field Benchmark (Honauer et al. 2016).
BORDER = 15  # pixels
BAD_DISPARITY = 0.07  # pixels
BAD_RELATIVE_DEPTH = 0.02  # of the true inverse depth; our counterpart for cameras that form no grid
CLOSE, ROUGH = 0.01, 0.05  # of the true depth; fixed by the keys `within1` and `within5`


def depth_accuracy(field: LightField, renderers: Mapping[str, Renderer]) -> dict[str, float] | None:
    """Percentages of the pixels that have a true depth, over all views together, under keys such as `within1_after`.

    `within1` and `within5` lie within 1 % and 5 % of the truth, `phantoms` more than 5 % in front of it, and the mesh
    misses the `uncovered`. `views` counts the views that have such pixels; without any, the result is `None`.
    """
    counts: Counter[str] = Counter()
    pixels = views = 0
    for view in field.views:
        if view.name not in field.true_depth:
            continue
        truth = field.true_depth[view.name]()
        if truth.shape != (view.camera.height, view.camera.width):
            raise InputError(f"The true depth of {view.name} has the shape {truth.shape}, which is not its view's.")
        known = np.isfinite(truth) & (truth > 0)
        pixels, views = pixels + int(known.sum()), views + bool(known.any())
        depths = {renderer: renderer.depth(view.camera)[known] for renderer in set(renderers.values())}
        for stage, renderer in renderers.items():
            for measure, mask in _classified(depths[renderer], truth[known]).items():
                counts[f"{measure}_{stage}"] += int(mask.sum())
    return {"views": views} | {key: 100 * count / pixels for key, count in counts.items()} if pixels else None


def _classified(depth: np.ndarray, truth: np.ndarray) -> dict[str, np.ndarray]:
    error, covered = depth / truth - 1, depth > 0
    return {
        "within1": np.abs(error) < CLOSE,
        "within5": np.abs(error) < ROUGH,
        "phantoms": covered & (error < -ROUGH),
        "uncovered": ~covered,
    }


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
