"""The reprojection error of a camera matrix on 2D-3D matches (Zhou and Wang, equations 3 to 8).

x holds the entries of P row by row, except p₃₄, which is fixed at 1. That needs the origin in front of the camera, so
the caller centres the points.
"""

import numpy as np

from lfopt.calibration.geometry import homogeneous
from lfopt.solver import NormalEquations

UNKNOWNS = 11  # the 12 entries of P, less its scale


def camera_matrix(x: np.ndarray) -> np.ndarray:
    return np.append(x, 1.0).reshape(3, 4)


class ResectionProblem:
    """With p = (x, 1), a match has the depth `depth_rows`·p and the error `error_rows`·p / depth."""

    def __init__(self, points: np.ndarray, pixels: np.ndarray) -> None:
        self.points, self.pixels = homogeneous(points), pixels
        self.depth_rows = np.zeros((len(points), 1, 12))
        self.depth_rows[:, 0, 8:] = self.points
        self.error_rows = -pixels[..., None] * self.depth_rows
        self.error_rows[:, 0, :4] = self.error_rows[:, 1, 4:8] = self.points

    def errors(self, x: np.ndarray) -> np.ndarray:
        """[N, 2], infinite for a point that is not in front of the camera."""
        seen = self.points @ camera_matrix(x).T
        return (
            np.divide(seen[:, :2], seen[:, 2:], np.full_like(self.pixels, np.inf), where=seen[:, 2:] > 0) - self.pixels
        )

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """[N, 2, 11]."""
        rows = self.error_rows - self.errors(x)[..., None] * self.depth_rows
        return rows[..., :UNKNOWNS] / (self.depth_rows @ np.append(x, 1.0))[..., None]

    def cost(self, x: np.ndarray) -> float:
        return 0.5 * float(np.sum(self.errors(x) ** 2))

    def linearize(self, x: np.ndarray) -> NormalEquations:
        jacobian = self.jacobian(x).reshape(-1, UNKNOWNS)
        return NormalEquations(jacobian.T @ jacobian, jacobian.T @ self.errors(x).ravel())

    def linear_solution(self) -> np.ndarray:
        """The direct linear transform; or the best affine camera, if that puts a point behind the camera."""
        p = np.linalg.svd(self.error_rows.reshape(-1, 12), full_matrices=False)[2][-1]
        if (self.depth_rows @ p * p[-1] > 0).all():
            return p[:-1] / p[-1]
        return np.concatenate([np.linalg.lstsq(self.points, self.pixels)[0].T.ravel(), np.zeros(3)])
