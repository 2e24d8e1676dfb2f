"""A camera's intrinsics from a wand that turns about a fixed end (de França, França, Koyama and da Silva)."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lfopt.calibration.geometry import rms_distance, tangent_bases, unit
from lfopt.calibration.wand_linear import conic_terms, linear_solution
from lfopt.calibration.wand_model import KEPT, WandProblem, pack, unpack
from lfopt.errors import InputError
from lfopt.scene.arrays import frozen_array
from lfopt.solver import Options, Solution, Uncertainty, block_equations, minimize, uncertainty

log = logging.getLogger(__name__)

FEWEST_IMAGES = 5  # each gives one equation in four intrinsics and the depth of the fixed end
FEWEST_MOVING_BEADS = 2
MIRROR_ROUNDS = 3
LEAST_CONE_DISTANCE = 2.0  # in standard deviations; directions that truly lie on a cone measure about 1
SMALLEST_NOISE = 1e-6  # pixels; exact data is judged as if it had this much
LOOSEST_FOCAL = 0.5  # a standard deviation above this share of the focal length makes it meaningless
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
        linear_K: The closed-form solution that the refinement started from.
        rms: The root of the mean squared reprojection distance, in pixels.
    """

    K: np.ndarray
    fixed_end: np.ndarray
    directions: np.ndarray
    uncertainty: Uncertainty
    linear_K: np.ndarray
    rms: float
    iterations: int
    stop: str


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
    usable, length = _usable_images(pixels, positions), np.abs(positions).max()
    start = linear_solution(WandProblem(pixels[usable], positions / length))
    problem = WandProblem(pixels[usable], positions)
    if start is not None:
        start[4:KEPT] *= length
    if start is None or not np.isfinite(problem.cost(start)):
        raise InputError(
            f"No camera fits these beads: the motion is degenerate, the images are too few for their noise, "
            f"or beads are mislabelled. {_ADVICE}"
        )
    solution, iterations = _refine(problem, start, options)
    K, fixed_end, found = unpack(solution.x)
    directions = np.full((len(pixels), 3), np.nan)
    directions[usable] = found
    return WandCalibration(
        K=K,
        fixed_end=fixed_end,
        directions=directions,
        uncertainty=_checked_uncertainty(problem, solution.x, sigma),
        linear_K=unpack(start)[0],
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
    solution = minimize(problem, x, options)
    iterations = solution.iterations
    for _ in range(MIRROR_ROUNDS):
        x = _better_mirrors(problem, solution.x)
        if np.array_equal(x, solution.x):
            break
        solution = minimize(problem, x, options)
        iterations += solution.iterations
    return solution, iterations


def _better_mirrors(problem: WandProblem, x: np.ndarray) -> np.ndarray:
    """A wand that leans towards the camera looks much like one that leans away. Takes the better in each image."""
    K, fixed_end, directions = unpack(x)
    # Reflected along the ray to the farthest bead, which therefore keeps its place in the image.
    sight = unit(problem.beads(x)[:, np.abs(problem.positions).argmax()])
    mirrored = directions - 2 * np.sum(directions * sight, axis=1, keepdims=True) * sight
    before, after = (np.sum(problem.errors(pack(K, fixed_end, d)) ** 2, axis=(1, 2)) for d in (directions, mirrored))
    return pack(K, fixed_end, np.where((after < before)[:, None], mirrored, directions))


def _checked_uncertainty(problem: WandProblem, x: np.ndarray, sigma: float | None) -> Uncertainty:
    rows, scale = problem.rows(x), sigma or 1.0
    weighted = rows._replace(residual=rows.residual / scale, kept=rows.kept / scale, eliminated=rows.eliminated / scale)
    residuals = 2 * int(problem.seen.sum())
    noise = np.sqrt(2 * problem.cost(x) / max(residuals - KEPT - 2 * len(problem.pixels), 1))
    if _cone_distance(unpack(x)[2], rows.eliminated / max(noise, SMALLEST_NOISE)) < LEAST_CONE_DISTANCE:
        raise InputError(
            "The motion is degenerate: within the noise, the wand stays in a plane or on a cone, "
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
