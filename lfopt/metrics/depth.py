"""Depth and disparity, scored against the truth at the truth's own size."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping

import numpy as np

from lfopt.errors import InputError
from lfopt.lumigraph import Backend, Renderer
from lfopt.lumigraph.renderer import side_by_side
from lfopt.scene import Camera, CameraGrid, LightField, View
from lfopt.scene.truth import at_own_size

# The protocol of the 4D Light Field Benchmark (Honauer et al. 2016).
BORDER = 15  # pixels
BAD_DISPARITIES = {"bad_percent": 0.07, "bad003_percent": 0.03, "bad001_percent": 0.01}  # pixels
BAD_RELATIVE_DEPTH = 0.02  # of the true inverse depth; our counterpart for cameras that form no grid
CLOSE, ROUGH = 0.01, 0.05  # of the true depth; fixed by the keys `within1` and `within5`
DELTA = 1.25  # the ratio of depths within which the papers on depth estimation count a pixel as right

Depths = Callable[[View, Camera], Mapping[str, np.ndarray]]
"""Given a view and its camera at some size, the depth map of each stage; nothing if that view has none."""


def depths_through(renderers: Mapping[str, Renderer]) -> Depths:
    def depths(view: View, camera: Camera) -> dict[str, np.ndarray]:
        distinct = list(dict.fromkeys(renderers.values()))
        maps = side_by_side(lambda renderer: renderer.depth(camera), distinct, distinct[0].backend, [camera])
        drawn = dict(zip(distinct, maps, strict=True))
        return {stage: drawn[renderer] for stage, renderer in renderers.items()}

    return depths


def own_truth(field: LightField, view: View) -> tuple[Camera, np.ndarray]:
    """A view's true depth at its own size, and the view's camera at that size."""
    camera, truth = at_own_size(field.true_depth[view.name], view.camera)
    if truth.shape != (camera.height, camera.width):
        raise InputError(f"The true depth of {view.name} has the shape {truth.shape}, which is not its view's.")
    return camera, truth


def depth_accuracy(field: LightField, depths: Depths, backend: Backend | None = None) -> dict[str, float] | None:
    """Scores of the pixels that have a true depth, over all views together, under keys such as `within1_after`.

    As percentages of those pixels, `within1` and `within5` lie within 1 % and 5 % of the truth, `delta1` within a
    factor of 1.25, `phantoms` more than 5 % in front of it, and the mesh misses the `uncovered`. `abs_rel` is the mean
    error over the true depth, and `rmse` is in the scene's units; both take an uncovered pixel's depth as 0.
    `views` counts the views that have such pixels; without any, the result is `None`. Given the `backend` that
    draws the `depths`, views are scored side by side.
    """

    def summed(view: View) -> tuple[int, dict[str, float]]:
        camera, truth = own_truth(field, view)
        known = np.isfinite(truth) & (truth > 0)
        stages, truth = depths(view, camera) if known.any() else {}, truth[known]
        measured = {stage: _summed(depth[known], truth) for stage, depth in stages.items()}
        return len(truth), {f"{key}_{stage}": total for stage in stages for key, total in measured[stage].items()}

    with_truth = [view for view in field.views if view.name in field.true_depth]
    each_view = (
        side_by_side(summed, with_truth, backend, [view.camera for view in with_truth])
        if backend
        else map(summed, with_truth)
    )
    sums: dict[str, float] = defaultdict(float)
    pixels = views = 0
    for count, totals in each_view:
        pixels, views = pixels + count * bool(totals), views + bool(totals)
        for key, total in totals.items():
            sums[key] += total
    means = {
        key: math.sqrt(total / pixels) if key.startswith("rmse") else total / pixels for key, total in sums.items()
    }
    return {"views": views} | means if pixels else None


def _summed(depth: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    covered = np.isfinite(depth) & (depth > 0)
    depth = np.where(covered, depth, 0).astype(np.float64)
    error = depth / truth - 1
    shares = {
        "within1": np.abs(error) < CLOSE,
        "within5": np.abs(error) < ROUGH,
        "phantoms": covered & (error < -ROUGH),
        "uncovered": ~covered,
        "delta1": (depth < DELTA * truth) & (truth < DELTA * depth),
    }
    sums = {"abs_rel": float(np.abs(error).sum()), "rmse": float(np.square(depth - truth).sum())}
    return {measure: 100.0 * np.count_nonzero(mask) for measure, mask in shares.items()} | sums


def inverse_depth(depth: np.ndarray) -> np.ndarray:
    """As float64. A pixel with no depth lies at infinity. A disparity beyond infinity's gives a negative depth."""
    return np.divide(1, depth, out=np.zeros(depth.shape), where=np.isfinite(depth) & (depth != 0), dtype=np.float64)


def depth_errors(
    depths: Mapping[str, np.ndarray], truth: np.ndarray, grid: CameraGrid | None, focal: float
) -> dict[str, float] | None:
    """Errors of each stage's depth map, under keys such as `mse100_after`. An uncovered pixel lies at infinity.

    For a camera grid they are the benchmark's errors of disparity, without a border of 15 pixels. Otherwise: the mean
    error of inverse depth as a percentage of the truth (`depth_error_percent`), and the percentage of pixels off by
    more than 2 % (`bad_percent`).
    """
    border = min(BORDER, min(truth.shape) // 4) if grid else 0
    known = np.zeros(truth.shape, bool)
    known[border : truth.shape[0] - border, border : truth.shape[1] - border] = True
    known &= np.isfinite(truth) & (truth > 0)
    if not known.any():
        return None
    true_inverse = inverse_depth(truth[known])
    errors: dict[str, float] = {}
    for stage, depth in depths.items():
        inverse = inverse_depth(depth[known])
        if grid:
            measured = _disparity_errors(np.abs(grid.disparity(inverse, focal) - grid.disparity(true_inverse, focal)))
        else:
            error = np.abs(inverse / true_inverse - 1)
            measured = {"depth_error_percent": np.mean(error), "bad_percent": np.mean(error > BAD_RELATIVE_DEPTH)}
        errors |= {f"{measure}_{stage}": float(100 * value) for measure, value in measured.items()}
    return errors


def _disparity_errors(error: np.ndarray) -> dict[str, float]:
    """MSE, BadPix and Q25, each of which the benchmark multiplies by 100. Its quantile is not interpolated."""
    quarter = len(error) // 4
    return {
        "mse100": np.mean(error**2),
        **{measure: np.mean(error > threshold) for measure, threshold in BAD_DISPARITIES.items()},
        "q25": np.partition(error, quarter)[quarter],
    }
