"""A camera's intrinsics from a wand that turns about a fixed end (de França, França, Koyama and da Silva).

The fit finds the intrinsics, the fixed end and a direction for each image. It departs from the paper in these ways:

- The linear step uses all beads of an image at once, and weights each image by its variance. A cruder solution with
  square pixels also starts a fit, since heavy noise can leave the first without a real focal length.
- The fit includes the fixed bead's own pixels.
- Directions move on the sphere, whose curvature enters the normal equations, instead of by two angles.
- A wand that leans towards the camera looks much like one that leans away. Each image tries both, and the fit
  restarts while that helps.
"""

import logging
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from lfopt.calibration.geometry import rms_distance, tangent_bases
from lfopt.calibration.wand.closed_form import WandImages, conic_terms
from lfopt.calibration.wand.problem import KEPT, WandProblem, unpack
from lfopt.errors import InputError
from lfopt.scalars import plain_arguments
from lfopt.scene.arrays import frozen_array
from lfopt.solver import Options, Solution, Uncertainty, block_equations, minimize, uncertainty

log = logging.getLogger(__name__)

FEWEST_IMAGES = 5  # each gives one equation in four intrinsics and the depth of the fixed end
FEWEST_MOVING_BEADS = 2  # in an image; h has three unknowns, and one bead gives only two equations
REAL_GAIN = 1e-6  # of the cost; a smaller gain is the same minimum, reached a little more closely
PLANE_SIGNIFICANCE = 2.0  # standard deviations of the χ² by which the wand must leave its nearest plane
LEAST_CONE_DISTANCE = 5.0  # in standard deviations; directions that truly lie on a cone measure about 1
SMALLEST_NOISE = 1e-6  # pixels; exact data is given this much, so that the test for a cone stays finite
LOOSEST_FOCAL = 0.5  # a standard deviation above this share of the focal length makes it meaningless
# The iterations are shared among the restarts. The damping is low and adapts fast, as the linear start is usually near.
OPTIONS = Options.converging(iterations=200, initial_damping=1e-4, damping_factor=10.0, cost_tolerance=1e-9)

_ADVICE = "Swing the wand in many directions, also towards and away from the camera, and let it fill the picture."


@dataclass(frozen=True, eq=False)
class WandCalibration:
    """The maximum-likelihood camera.

    Attributes:
        K: The intrinsics without skew, in the convention of the given pixels.
        fixed_end: Its place in the camera's frame, in the units of the beads' positions.
        directions: The wand's unit direction in each image, [images, 3]; NaN for an image that was left out.
        uncertainty: That of fx, fy, cx, cy and the fixed end, in this order.
        linear_K: The closed-form solution alone; None if noise left it without a real focal length.
        rms: The root of the mean squared reprojection distance, in pixels.
    """

    K: np.ndarray
    fixed_end: np.ndarray
    directions: np.ndarray
    uncertainty: Uncertainty
    linear_K: np.ndarray | None
    rms: float
    iterations: int
    stop: str


@plain_arguments
def calibrate_wand(
    pixels: ArrayLike, positions: ArrayLike, *, sigma: float | None = None, options: Options = OPTIONS
) -> WandCalibration:
    """Calibrates from beads seen at `pixels` [images, beads, 2], NaN where unseen.

    `positions` [beads] are their distances along the wand from the fixed end, whose own bead has 0. With `sigma`,
    the noise of a pixel coordinate, the result has a χ² test; without it the noise is estimated from the residuals.
    """
    if sigma is not None and not 0 < sigma < np.inf:
        raise InputError(f"sigma is {sigma}; it must be a number of pixels above 0.")
    pixels, positions = _checked(pixels, positions)
    usable = _usable_images(pixels, positions)
    problem = WandProblem(pixels[usable], positions)
    images = WandImages.of(problem)
    if images.plane_distance() < 1 + PLANE_SIGNIFICANCE * np.sqrt(2 / usable.sum()):
        raise InputError(f"The motion is degenerate: within the noise, the wand stays in one plane. {_ADVICE}")
    linear = images.linear_solution()
    starts = [problem.best_directions(x) for x in (linear, images.centred_solution()) if x is not None]
    runs = [_refine(problem, start, options) for start in starts if np.isfinite(problem.cost(start))]
    if not runs:
        raise InputError(f"No camera fits these beads: the motion is degenerate, or they are mislabelled. {_ADVICE}")
    solution, iterations = runs[-1] if runs[-1][0].cost < runs[0][0].cost * (1 - REAL_GAIN) else runs[0]
    K, fixed_end, found = unpack(solution.x)
    directions = np.full((len(pixels), 3), np.nan)
    directions[usable] = found
    return WandCalibration(
        K=K,
        fixed_end=fixed_end,
        directions=directions,
        uncertainty=_checked_uncertainty(problem, solution.x, sigma),
        linear_K=None if linear is None else unpack(linear)[0],
        rms=rms_distance(problem.errors(solution.x)[problem.seen]),
        iterations=iterations,
        stop=solution.stop,
    )


def _checked(pixels: ArrayLike, positions: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    positions = frozen_array("positions", positions, (None,))
    pixels = np.array(pixels, dtype=np.float64)
    if pixels.shape[1:] != (len(positions), 2) or np.isinf(pixels).any():
        raise InputError(f"pixels must be finite or NaN, of the shape N × {len(positions)} × 2, not {pixels.shape}.")
    if len(np.unique(positions)) < max(len(positions), 1 + FEWEST_MOVING_BEADS):
        raise InputError("The wand needs at least 3 beads, each at a position of its own.")
    pixels[np.isnan(pixels).any(axis=2)] = np.nan
    return pixels, positions


def _usable_images(pixels: np.ndarray, positions: np.ndarray) -> np.ndarray:
    seen = ~np.isnan(pixels[..., 0])
    usable = seen[:, positions != 0].sum(axis=1) >= FEWEST_MOVING_BEADS
    if usable.sum() < FEWEST_IMAGES:
        raise InputError(
            f"Too few images: {usable.sum()} show two beads besides the fixed one, and at least {FEWEST_IMAGES} must. "
            "Take more; about 100 give a good result."
        )
    if not seen[usable][:, positions == 0].any():
        raise InputError("No image shows the fixed end. Measure positions from it, so that its bead has position 0.")
    if not usable.all():
        log.warning("Left out %d images that show fewer than two beads besides the fixed one.", (~usable).sum())
    return usable


def _refine(problem: WandProblem, x: np.ndarray, options: Options) -> tuple[Solution, int]:
    """Runs LM, and again while some image is better explained by another tilt. Returns all the iterations taken."""
    iterations = 0
    while True:
        solution = minimize(problem, x, replace(options, iterations=options.iterations - iterations))
        iterations += solution.iterations
        x = problem.best_directions(solution.x)
        if solution.termination.cut_short or problem.cost(x) >= solution.cost * (1 - REAL_GAIN):
            return solution, iterations


def _checked_uncertainty(problem: WandProblem, x: np.ndarray, sigma: float | None) -> Uncertainty:
    rows, scale = problem.rows(x), sigma or 1.0
    weighted = rows._replace(residual=rows.residual / scale, kept=rows.kept / scale, eliminated=rows.eliminated / scale)
    residuals = 2 * int(problem.seen.sum())
    noise = np.sqrt(2 * problem.cost(x) / max(residuals - KEPT - 2 * len(problem.pixels), 1))
    if _cone_distance(unpack(x)[2], rows.eliminated / max(noise, SMALLEST_NOISE)) < LEAST_CONE_DISTANCE:
        raise InputError(
            "The motion is degenerate: within the noise, the wand stays on a cone, "
            f"which many cameras explain equally well. {_ADVICE}"
        )
    equations = block_equations(lambda: [weighted], KEPT)
    found = uncertainty(equations, problem.cost(x) / scale**2, residuals, known_noise=sigma is not None)
    if found.rank_deficient or (found.standard_deviations[:2] > LOOSEST_FOCAL * x[:2]).any():
        raise InputError(f"The motion is too near to degenerate for the noise to give a focal length. {_ADVICE}")
    return found


def _cone_distance(directions: np.ndarray, whitened_jacobian: np.ndarray) -> float:
    """How far the directions lie from the nearest cone dᵀBd = 0, in their own standard deviations (Taubin's fit).

    Such a B could be added to the camera's own without changing an image. Noise hides this from the rank of J.
    """
    from scipy.linalg import eigh

    try:
        roots = np.linalg.cholesky(np.linalg.inv(whitened_jacobian.mT @ whitened_jacobian))
        wobbles = (tangent_bases(directions) @ roots).mT  # two independent one-sigma moves of each direction
        weights = 1 / np.linalg.norm(wobbles, axis=(1, 2))
        terms = conic_terms(directions, directions) * weights[:, None]
        noise = (2 * conic_terms(directions[:, None], wobbles) * weights[:, None, None]).reshape(-1, terms.shape[1])
        return float(1 / np.sqrt(eigh(noise.T @ noise, terms.T @ terms, eigvals_only=True)[-1]))
    except np.linalg.LinAlgError:
        return 0.0
