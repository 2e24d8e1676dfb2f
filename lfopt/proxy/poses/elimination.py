"""JᵀJ in poses and facets, and its Schur complement, in time and memory that grow as the number of views."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lfopt.solver import NormalEquations
from lfopt.solver.factors import factorize_sparse


def block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    return sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1))).tocsr()


@dataclass(frozen=True, eq=False)
class PoseMatrix:
    """The 6 unknowns of each of C cameras, then the 3 of each facet. A facet couples only with its host's P pairs.

    Attributes:
        poses: Sparse, [6C, 6C].
        relative: From the cameras' moves to each partner's move against its host; sparse, [6PC, 6C].
        coupling: Between the facets and those relative moves, [C, N, 3, 6P].
        planes: [C, N, 3, 3].
    """

    poses: sparse.sparray
    relative: sparse.sparray
    coupling: np.ndarray
    planes: np.ndarray

    def split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cameras' part [6C], and the facets' [C, N, 3]."""
        size = 6 * len(self.planes)
        return vector[:size], vector[size:].reshape(self.planes.shape[:3])

    def onto_poses(self, planes: np.ndarray) -> np.ndarray:
        return self.relative.T @ np.einsum("cnik,cni->ck", self.coupling, planes).ravel()

    def onto_planes(self, moves: np.ndarray) -> np.ndarray:
        return np.einsum("cnik,ck->cni", self.coupling, (self.relative @ moves).reshape(len(self.planes), -1))

    def diagonal(self) -> np.ndarray:
        return np.concatenate([self.poses.diagonal(), np.einsum("cnii->cni", self.planes).ravel()])

    def absolute_product(self, vector: np.ndarray) -> np.ndarray:
        """An upper bound of |JᵀJ| · vector."""
        sizes = PoseMatrix(abs(self.poses), abs(self.relative), abs(self.coupling), abs(self.planes))
        moves, planes = self.split(vector)
        of_planes = sizes.onto_planes(moves) + _times(sizes.planes, planes)
        return np.concatenate([sizes.poses @ moves + sizes.onto_poses(planes), of_planes.ravel()])


class FacetElimination:
    """The linear solver for a `PoseMatrix`. Exact. Unlike `SchurComplement`, it keeps the cameras' system sparse."""

    def solve(self, equations: NormalEquations, damping: np.ndarray) -> np.ndarray:
        matrix: PoseMatrix = equations.hessian
        (for_moves, for_planes), (on_moves, on_planes) = matrix.split(-equations.gradient), matrix.split(damping)
        inverses = np.linalg.inv(matrix.planes + on_planes[..., None] * np.eye(3))
        removed = [
            np.tensordot(coupling, inverse @ coupling, ([0, 1], [0, 1]))
            for coupling, inverse in zip(matrix.coupling, inverses, strict=True)
        ]
        reduced = matrix.poses - matrix.relative.T @ block_diagonal(np.array(removed)) @ matrix.relative
        moves = factorize_sparse(reduced, on_moves).solve(for_moves - matrix.onto_poses(_times(inverses, for_planes)))
        return np.concatenate([moves, _times(inverses, for_planes - matrix.onto_planes(moves)).ravel()])


def _times(blocks: np.ndarray, planes: np.ndarray) -> np.ndarray:
    return np.einsum("cnij,cnj->cni", blocks, planes)
