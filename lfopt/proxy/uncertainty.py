"""Each vertex's standard deviation in depth, from the covariance of the last round."""

from copy import copy
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.linalg import cholesky, lapack

from lfopt.proxy.problem import MeshProblem
from lfopt.proxy.recipe import Round
from lfopt.proxy.unknowns import Unknowns
from lfopt.scene import Mesh
from lfopt.threads import thread_count, thread_map

MOST_EXACT = 2000  # unknowns, up to which a dense inverse takes less time than sampling
SAMPLES = 8  # of the posterior, which give a deviation to about a quarter
DEGREE = 150  # of the Chebyshev series; each costs a product with the matrix
RESOLVED = (1.5 / DEGREE) ** 2  # the smallest eigenvalue, of at most 1, that a polynomial of this degree can follow
ROUNDING_VARIANCE = 1 / 12  # of 8-bit colours, so that even a perfect fit has some noise


def depth_sigma(round: Round, mesh: Mesh) -> np.ndarray:
    """Standard deviations [V] along the lines of sight, in world units, of a `mesh` with the round's faces.

    The covariance is s²·(JᵀJ)⁻¹ with the priors in JᵀJ, and s² the mean square of the photometric residuals. Where
    nothing holds a vertex, its deviation is its distance from the cameras.
    """
    noise = max(2 * round.photometric.cost(mesh) / max(round.pixels * round.channels, 1), ROUNDING_VARIANCE)
    distance = round.seen.distance()
    precision = hessian_in_depth(round, mesh, distance) / noise + sparse.eye_array(len(distance), format="csr")
    variances = exact_variances(precision) if len(distance) <= MOST_EXACT else sampled_variances(precision)
    return distance * np.where(precision.diagonal() > 2, np.sqrt(variances).clip(max=1), 1)


def hessian_in_depth(round: Round, mesh: Mesh, unit: np.ndarray) -> sparse.csr_array:
    """JᵀJ for moves of `unit` [V] along the lines of sight. The images say nothing of a slide along the surface."""
    unknowns = Unknowns(mesh, (round.seen.lines_of_sight() * unit[:, None])[:, None])
    by_rays = copy(round.photometric)
    by_rays.central = False  # its step would be far too long for these unknowns
    return MeshProblem(unknowns, (by_rays, *round.priors, *round.sensed)).linearize(unknowns.x0).hessian


def exact_variances(precision: sparse.csr_array) -> np.ndarray:
    """The diagonal of the inverse of a symmetric positive definite matrix."""
    dense = precision.toarray()
    dense[np.diag_indices_from(dense)] *= 1 + 1e-10  # rounding must not make a barely held piece indefinite
    inverse_factor = lapack.dtrtri(cholesky(dense, overwrite_a=True, check_finite=False), overwrite_c=True)[0]
    return np.einsum("ij,ij->i", inverse_factor, inverse_factor)


def sampled_variances(precision: sparse.csr_array) -> np.ndarray:
    """An estimate of `exact_variances` in linear time, from a few samples of the posterior.

    The matrix is scaled to A, with eigenvalues in 0..1. A sample is (A + RESOLVED)^-½ times random signs.
    """
    size = precision.shape[0]
    row_sums = abs(precision) @ np.ones(size)
    unit = sparse.diags_array(row_sums**-0.5)
    scaled = sparse.csr_array(unit @ precision @ unit)
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (size, SAMPLES))
    return np.square(_inverse_root_times(scaled, signs)).mean(1, dtype=float) / row_sums


def _inverse_root_times(matrix: sparse.csr_array, vectors: np.ndarray) -> np.ndarray:
    """(matrix + RESOLVED)^-½ · vectors, by a Chebyshev series on the eigenvalues 0..1."""
    nodes = chebyshev.chebpts1(DEGREE + 1)
    series = chebyshev.chebfit(nodes, ((nodes + 1) / 2 + RESOLVED) ** -0.5, DEGREE).astype(np.float32)
    doubled = sparse.csr_array(4 * matrix - 2 * sparse.eye_array(len(vectors)), dtype=np.float32)
    bounds = np.linspace(0, len(vectors), thread_count() + 1).astype(int)
    bands = [(slice(*ends), doubled[slice(*ends)]) for ends in pairwise(bounds)]
    previous, current = vectors.copy(), doubled @ vectors / 2
    total = series[0] * previous + series[1] * current

    def advance(coefficient: float, band: tuple[slice, sparse.csr_array]) -> None:
        """Writes the next term over the one before the last."""
        rows, part = band
        np.subtract(part @ current, previous[rows], out=previous[rows])
        total[rows] += coefficient * previous[rows]

    for coefficient in series[2:]:
        thread_map(partial(advance, coefficient), bands)
        previous, current = current, previous
    return total
