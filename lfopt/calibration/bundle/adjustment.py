"""Bundle adjustment: the poses, points and intrinsics with the least reprojection error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lfopt.calibration.bundle.losses import Loss
from lfopt.calibration.bundle.reconstruction import Bundle
from lfopt.calibration.geometry import rms_distance
from lfopt.errors import InputError
from lfopt.scalars import plain_arguments
from lfopt.solver import Options, Solution, State, minimize

_FOCAL = {"f", "fx", "fy"}
_DISTORTION = {"k1", "k2", "k3", "k4", "p1", "p2", "d1", "d2", "d3"}
FREE_INTRINSICS = {
    "fixed": set(),
    "focal": _FOCAL,
    "lens": _FOCAL | _DISTORTION,
    "all": _FOCAL | _DISTORTION | {"cx", "cy"},
}
MOST_CAMERA_UNKNOWNS = 12_000  # their dense matrix then takes 1.2 GB, and three are alive at once
# The initial damping and the tolerance on the cost equal Ceres' defaults.
OPTIONS = Options.converging(
    iterations=100, initial_damping=1e-4, damping_factor=3.0, cost_tolerance=1e-6, step_tolerance=0.0
)


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The adjusted `bundle`, the solver's `solution` with its costs and history, and RMS errors in pixels."""

    bundle: Bundle
    solution: Solution
    initial_rms: float
    rms: float


@plain_arguments
def adjust_bundle(
    bundle: Bundle,
    *,
    intrinsics: str = "lens",
    loss: str = "squared",
    loss_scale: float = 1.0,
    store_coupling: bool = True,
    options: Options = OPTIONS,
    callback: Callable[[State], None] | None = None,
) -> Adjustment:
    """Adjusts poses and points. The first camera's pose and one coordinate of another's centre stay fixed.

    Args:
        intrinsics: What else may change: "fixed" (nothing), "focal", "lens" (focal length and distortion) or
            "all" (also the principal point).
        loss: "squared", "huber" or "cauchy", the latter two with a knee at `loss_scale` pixels.
        store_coupling: False trades time for the memory of the camera-point blocks.
    """
    from lfopt.calibration.bundle.problem import BundleProblem

    if intrinsics not in FREE_INTRINSICS:
        raise InputError(f"intrinsics is {intrinsics!r}; choose one of {', '.join(FREE_INTRINSICS)}.")
    if len(np.unique(bundle.camera_of)) < 2:
        raise InputError("Bundle adjustment needs points that are observed by at least two cameras. There are none.")
    errors = bundle.errors()
    if not np.isfinite(errors).all():
        n = int(np.isfinite(errors).all(axis=1).argmin())
        raise InputError(
            f"Point {bundle.point_of[n]} has no image in camera {bundle.camera_of[n]} (both counted from 0): "
            "its depth there is 0. Remove that observation."
        )
    problem = BundleProblem(bundle, FREE_INTRINSICS[intrinsics], Loss(loss, loss_scale), store_coupling)
    if problem.kept_size > MOST_CAMERA_UNKNOWNS:
        raise InputError(
            f"The cameras have {problem.kept_size} unknowns, and the dense Schur complement is limited to "
            f"{MOST_CAMERA_UNKNOWNS}. Hold the intrinsics fixed, or adjust the model in parts."
        )
    solution = minimize(problem, problem.start, options, callback=callback)
    adjusted = problem.bundle(solution.x)
    return Adjustment(adjusted, solution, rms_distance(errors), rms_distance(adjusted.errors()))
