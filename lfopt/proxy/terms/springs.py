"""Springs that hold some vertices to planes of their own."""

import numpy as np
from scipy import sparse

from lfopt.meshing.assembly import PACKED, Assembly
from lfopt.proxy.problem import Rows, Term
from lfopt.proxy.unknowns import Iterate
from lfopt.scene import Mesh


class Springs(Term):
    """One residual for each of the `held` vertices [N]: its height along its row of `normals`, with its weight.

    `heights` [N] are those at `mesh`.
    """

    def __init__(
        self, mesh: Mesh, held: np.ndarray, normals: np.ndarray, heights: np.ndarray, weights: np.ndarray
    ) -> None:
        self._start, self._held = mesh.vertices, held
        self._normals, self._heights, self._weights = normals, heights, weights

    def _heights_of(self, mesh: Mesh) -> np.ndarray:
        moves = mesh.vertices[self._held] - self._start[self._held]
        return self._heights + np.einsum("vx,vx->v", moves, self._normals)

    def cost(self, mesh: Mesh) -> float:
        return float(np.sum(self._weights * self._heights_of(mesh) ** 2)) / 2

    def add_to(self, assembly: Assembly, at: Iterate) -> None:
        terms, normals = np.zeros((len(self._start), 9)), self._normals
        gradient, hessian = self._heights_of(at.mesh)[:, None] * normals, normals[:, PACKED[0]] * normals[:, PACKED[1]]
        terms[self._held] = self._weights[:, None] * np.hstack([gradient, hessian])
        assembly.add_to_vertices(terms)

    def rows(self, at: Iterate) -> Rows:
        roots, count = np.sqrt(self._weights), len(self._held)
        blocks = (roots[:, None] * self._normals)[:, None], self._held, np.arange(count + 1)
        by_vertices = sparse.bsr_array(blocks, shape=(count, self._start.size)).tocsr()
        return Rows(roots * self._heights_of(at.mesh), at.unknowns.pull_back(by_vertices))
