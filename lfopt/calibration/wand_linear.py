"""The closed-form start of wand calibration (Zhang 2004; de França et al., equations 17 to 30).

A bead at the distance s from the fixed end is seen at m₁ + s·h, up to scale, with h = K·direction / z₁.
The direction has length 1, so hᵀBh = 1 for B = z₁²·K⁻ᵀK⁻¹: one linear equation in B for each image.
"""

import numpy as np

from lfopt.calibration.geometry import homogeneous, normalising_transform, transformed, unit
from lfopt.calibration.wand_model import WandProblem, pack

REWEIGHTINGS = 2
RIDGE = 1e-12  # keeps h finite where the wand points straight at the camera; that image then has no weight


def conic_terms(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The factors of B₁₁, B₂₂, B₁₃, B₂₃ and B₃₃ in aᵀBb, for vectors [..., 3]. B₁₂ is 0 without skew."""
    (ax, ay, az), (bx, by, bz) = np.moveaxis(a, -1, 0), np.moveaxis(b, -1, 0)
    return np.stack([ax * bx, ay * by, ax * bz + az * bx, ay * bz + az * by, az * bz], axis=-1)


def linear_solution(problem: WandProblem) -> np.ndarray | None:
    """The x of `problem`, or None if no camera fits the equations."""
    to_unit = normalising_transform(problem.pixels[problem.seen])
    pixels = transformed(to_unit, problem.pixels)
    fixed = homogeneous(np.nanmean(pixels[:, problem.positions == 0], axis=(0, 1)))
    h, spread = _wand_images(pixels, problem.positions, fixed)
    try:
        root = np.linalg.cholesky(_fit_conic(h, spread)).T  # z₁·K⁻¹
    except np.linalg.LinAlgError:
        return None
    K = np.linalg.inv(root @ to_unit)
    return pack(K / K[2, 2], root @ fixed, unit(h @ root.T))


def _wand_images(pixels: np.ndarray, positions: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """h for every image [N, 3], and its covariance up to a common factor [N, 3, 3].

    Equation 24 finds h from the last bead and one other. This solves the same cross products for all beads at once.
    """
    rows = np.zeros((*pixels.shape, 3))
    rows[..., :2], rows[..., 2] = np.eye(2), -pixels
    rows *= positions[:, None, None]
    rows[np.isnan(pixels)] = 0
    rows, right = rows.reshape(len(pixels), -1, 3), np.nan_to_num(pixels - fixed[:2]).reshape(len(pixels), -1, 1)
    spread = np.linalg.inv(rows.mT @ rows + RIDGE * np.eye(3))
    return (spread @ rows.mT @ right)[..., 0], spread


def _fit_conic(h: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Equation 30, with each equation divided by its standard deviation: a foreshortened wand says little."""
    terms, variances = conic_terms(h, h), np.trace(spread, axis1=1, axis2=2)
    for _ in range(1 + REWEIGHTINGS):
        weights = 1 / np.sqrt(variances)
        b11, b22, b13, b23, b33 = np.linalg.lstsq(terms * weights[:, None], weights)[0]
        conic = np.array([[b11, 0, b13], [0, b22, b23], [b13, b23, b33]])
        slope, curved = h @ conic, conic @ spread
        # The variance of a quadratic form, in which the second term keeps h = 0 from looking certain.
        variances = 4 * np.einsum("ni,nij,nj->n", slope, spread, slope) + RIDGE * np.einsum(
            "nij,nji->n", curved, curved
        )
        if not (variances > 0).all():
            break
    return conic
