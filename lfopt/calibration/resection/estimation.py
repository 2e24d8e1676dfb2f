"""A camera from matches between points in space and their pixels."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lfopt.calibration.geometry import normalising_transform, rms_distance, transformed
from lfopt.calibration.resection.problem import ResectionProblem, camera_matrix
from lfopt.calibration.resection.taboo import bounding_box, taboo_search
from lfopt.errors import InputError
from lfopt.scalars import plain_arguments
from lfopt.scene.arrays import frozen_array
from lfopt.solver import Options, Uncertainty, minimize, uncertainty

log = logging.getLogger(__name__)

FEWEST_MATCHES = 6  # each gives two equations in the 11 unknowns
THINNEST = 1e-3  # points whose thickness is less than this share of their extent count as coplanar
LOOSE_FOCAL = 0.2  # a standard deviation above this share of the focal length earns a warning
AFFINE_CONDITION = 1e12  # of the left 3×3 of P, beyond which the camera is as good as infinitely far away
DIFFERENCE_STEP = 1e-3  # of a standard deviation; small enough for K to be linear in x
MIRROR_Z = np.diag([1.0, 1.0, -1.0, 1.0])  # makes a left-handed world right-handed
OPTIONS = Options.converging(iterations=200, damping_factor=10.0, cost_tolerance=1e-12)  # tight, as steps are cheap


@dataclass(frozen=True, eq=False)
class Resection:
    """The camera with the least sum of squared reprojection errors.

    Attributes:
        P: The 3×4 matrix for the points as given, scaled so that its last row gives their depths.
        K: Upper triangular with a positive diagonal, in the convention of the given pixels. It includes skew.
        R: With `t`, x_camera = R·x_world + t.
        mirrored: The world frame is left-handed. R and t then apply to (X, Y, −Z): P = K·[R t]·diag(1, 1, −1, 1).
        K_deviations: The standard deviations of the entries of K, with the noise estimated from the residuals.
        errors: Predicted less observed pixels, [N, 2].
        linear_rms: The RMS error of the linear start, in pixels.
    """

    P: np.ndarray
    K: np.ndarray
    R: np.ndarray
    t: np.ndarray
    mirrored: bool
    K_deviations: np.ndarray
    errors: np.ndarray
    linear_rms: float

    @property
    def rms(self) -> float:
        """The root of the mean squared reprojection distance, in pixels."""
        return rms_distance(self.errors)

    @property
    def centre(self) -> np.ndarray:
        """Where the camera stands, in the frame of the points as given."""
        return -np.linalg.solve(self.P[:, :3], self.P[:, 3])


@plain_arguments
def resect(points: ArrayLike, pixels: ArrayLike, *, search: bool = False, seed: int = 0) -> Resection:
    """The camera that sees `points` [N, 3] at `pixels` [N, 2]: a normalised linear start, polished by LM.

    `search` also polishes the outcome of Zhou and Wang's taboo search, drawn from `seed`, and keeps the better.
    """
    points = frozen_array("points", points, (None, 3))
    pixels = frozen_array("pixels", pixels, (len(points), 2))
    _check_layout(points, pixels)
    from_world, from_pixels = normalising_transform(points), normalising_transform(pixels)
    to_pixels = np.linalg.inv(from_pixels)
    problem = ResectionProblem(transformed(from_world, points), transformed(from_pixels, pixels))

    starts = [problem.linear_solution()]
    if search:
        starts.append(taboo_search(problem, starts[0], bounding_box(problem, starts[0]), np.random.default_rng(seed)))
    best = min((minimize(problem, start, OPTIONS) for start in starts), key=lambda solution: solution.cost)

    spread = uncertainty(problem.linearize(best.x), best.cost, pixels.size)
    if spread.rank_deficient or np.linalg.cond(camera_matrix(best.x)[:, :3]) > AFFINE_CONDITION:
        raise InputError(
            "These matches do not determine a pinhole camera: too few are distinct, they show no perspective, "
            "or their noise is too heavy for so few. Add points at other depths."
        )
    P = to_pixels @ camera_matrix(best.x) @ from_world
    P /= np.linalg.norm(P[2, :3])
    mirrored = bool(np.linalg.det(P[:, :3]) < 0)
    K, pose = _decompose(P @ MIRROR_Z if mirrored else P)
    deviations = _intrinsic_deviations(best.x, spread, to_pixels)
    if (deviations.diagonal() > LOOSE_FOCAL * K.diagonal()).any():
        log.warning(
            "The focal length is poorly determined (%.0f ± %.0f px). Check the matches, or add other depths.",
            K[0, 0],
            deviations[0, 0],
        )
    errors, linear_errors = (problem.errors(x) * to_pixels[0, 0] for x in (best.x, starts[0]))
    return Resection(P, K, pose[:, :3], pose[:, 3], mirrored, deviations, errors, rms_distance(linear_errors))


def _check_layout(points: np.ndarray, pixels: np.ndarray) -> None:
    if len(points) < FEWEST_MATCHES:
        raise InputError(f"Too few matches: there are {len(points)}, and a camera needs at least {FEWEST_MATCHES}.")
    # One point off a plane is not enough either. It would be the one with the greatest leverage.
    leverage = np.sum(np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[0] ** 2, axis=1)
    if _is_flat(points) or _is_flat(np.delete(points, leverage.argmax(), axis=0)):
        raise InputError(
            "The points, or all but one, are coplanar, so many cameras see them alike. "
            "Add at least two points well off their plane."
        )
    if _is_flat(pixels):
        raise InputError("The pixels lie on one line, though their points fill space. Check the order of the columns.")


def _is_flat(points: np.ndarray) -> bool:
    extents = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(extents[-1] <= THINNEST * extents[0])


def _decompose(P: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """K and [R t] with P ∝ K·[R t]. R has the determinant's sign of the left 3×3 of P."""
    from scipy.linalg import rq

    K, _ = rq(P[:, :3])
    K = K * np.sign(K.diagonal())
    return np.triu(K / K[2, 2]), np.linalg.solve(K, P)


def _intrinsic_deviations(x: np.ndarray, spread: Uncertainty, to_pixels: np.ndarray) -> np.ndarray:
    """Carries the covariance of x over to K, by differences along its principal axes."""
    variances, axes = np.linalg.eigh(spread.covariance)
    moves = DIFFERENCE_STEP * (axes * np.sqrt(variances.clip(0))).T
    ahead, behind = ([_decompose(to_pixels @ camera_matrix(x + sign * move))[0] for move in moves] for sign in (1, -1))
    return np.linalg.norm(np.subtract(ahead, behind), axis=0) / (2 * DIFFERENCE_STEP)
