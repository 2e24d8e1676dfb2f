"""The closed-form start of wand calibration (Zhang 2004; de França et al., equations 17 to 30).

A bead at the distance s from the fixed end is seen at m₁ + s·h, up to scale, with h = K·direction / z₁.
The direction has length 1, so hᵀBh = 1 for B = z₁²·K⁻ᵀK⁻¹: one linear equation in B for each image.
"""

from dataclasses import dataclass

import numpy as np

from lfopt.calibration.geometry import normalising_transform, transformed
from lfopt.calibration.wand.problem import WandProblem, pack
from lfopt.scene.arrays import unit

REWEIGHTINGS = 2  # further fits, each weighted by the one before; a few suffice for a start that LM refines
RIDGE = 1e-12  # keeps h finite where the wand points straight at the camera; that image then has no weight
SMALLEST_VARIANCE = 1e-16  # normalised pixels²; exact data is given this much noise, so that weights stay finite


def conic_terms(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The factors of B₁₁, B₂₂, B₁₃, B₂₃ and B₃₃ in aᵀBb, for vectors [..., 3]. B₁₂ is 0 without skew."""
    (ax, ay, az), (bx, by, bz) = np.moveaxis(a, -1, 0), np.moveaxis(b, -1, 0)
    return np.stack([ax * bx, ay * by, ax * bz + az * bx, ay * bz + az * by, az * bz], axis=-1)


@dataclass(frozen=True, eq=False)
class WandImages:
    """Each image's vector h, which needs no knowledge of the camera, in normalised pixels and wand lengths.

    Attributes:
        to_unit: From pixels to normalised ones, which count from the fixed end, so that m₁ = (0, 0, 1).
        h: [images, 3].
        spread: The covariance of h for unit noise, [images, 3, 3].
        variance: That of the noise, from how well the beads keep their line and spacing.
    """

    to_unit: np.ndarray
    length: float
    h: np.ndarray
    spread: np.ndarray
    variance: float

    @classmethod
    def of(cls, problem: WandProblem) -> "WandImages":
        """Equation 24 finds h from the last bead and one other. This solves its cross products for all at once."""
        to_unit, length = normalising_transform(problem.pixels[problem.seen]), np.abs(problem.positions).max()
        pixels, images = transformed(to_unit, problem.pixels), len(problem.pixels)
        fixed = np.nanmean(pixels[:, problem.positions == 0], axis=(0, 1))
        rows = np.zeros((*pixels.shape, 3))
        rows[..., :2], rows[..., 2] = np.eye(2), fixed - pixels
        rows *= problem.positions[:, None, None] / length
        rows[~problem.seen] = 0
        rows, right = rows.reshape(images, -1, 3), np.nan_to_num(pixels - fixed).reshape(images, -1, 1)
        spread = np.linalg.inv(rows.mT @ rows + RIDGE * np.eye(3))
        h = spread @ rows.mT @ right
        variance = np.sum((rows @ h - right) ** 2) / (2 * problem.seen.sum() - 3 * images - 2)
        to_unit[:2, 2] -= fixed
        return cls(to_unit, length, h[..., 0], spread, max(variance, SMALLEST_VARIANCE))

    def plane_distance(self) -> float:
        """The mean squared distance of the wand from the nearest plane, in standard deviations; about 1 within one."""
        weights = 1 / np.trace(self.spread, axis1=1, axis2=2)
        noise = np.linalg.cholesky(self.variance * np.einsum("n,nij->ij", weights, self.spread))
        whitened = np.linalg.solve(noise, self.h.T * np.sqrt(weights))
        return float(np.linalg.svd(whitened, compute_uv=False)[-1] ** 2)

    def linear_solution(self) -> np.ndarray | None:
        """The x of the wand's problem, or None if no camera fits the equations."""
        return self._camera(self._fit_conic(np.eye(5)))

    def centred_solution(self) -> np.ndarray | None:
        """The same for square pixels and an axis through the fixed end: crude, but it tolerates much more noise."""
        return self._camera(self._fit_conic(np.array([[1.0, 1, 0, 0, 0], [0, 0, 0, 0, 1]]).T))

    def _camera(self, conic: np.ndarray) -> np.ndarray | None:
        try:
            root = np.linalg.cholesky(conic).T  # z₁·K⁻¹
        except np.linalg.LinAlgError:
            return None
        K = np.linalg.inv(root @ self.to_unit)
        directions = self.h @ root.T + [0, 0, RIDGE]
        return pack(K / K[2, 2], self.length * root[:, 2], unit(directions))

    def _fit_conic(self, basis: np.ndarray) -> np.ndarray:
        """Equation 30, with each equation divided by its standard deviation, so a foreshortened wand counts less."""
        terms, variances = conic_terms(self.h, self.h) @ basis, np.trace(self.spread, axis1=1, axis2=2)
        for _ in range(1 + REWEIGHTINGS):
            weights = 1 / np.sqrt(variances)
            b11, b22, b13, b23, b33 = basis @ np.linalg.lstsq(terms * weights[:, None], weights)[0]
            conic = np.array([[b11, 0, b13], [0, b22, b23], [b13, b23, b33]])
            slope, curved = self.h @ conic, conic @ self.spread
            variances = 4 * np.einsum("ni,nij,nj->n", slope, self.spread, slope)
            variances += 2 * self.variance * np.einsum("nij,nji->n", curved, curved)
            if not (variances > 0).all():
                break
        return conic
