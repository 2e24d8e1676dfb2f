"""The smoothness term, which carries the surface across plain regions."""

import numpy as np
from scipy import sparse

from lfopt.meshing.topology import hinges
from lfopt.scene import Mesh
from lfopt.solver import NormalEquations


class Smoothness:
    """Penalises the bend at each edge between two faces: how far its four vertices must move to lie in one plane.

    A plane costs nothing at any slant. The loss is Geman and McClure's, so a bend well above `crease` is left alone
    as a crease or an occlusion boundary. The bend is linearised at the given mesh, and is in the units of the unknowns.
    """

    def __init__(self, mesh: Mesh, directions: np.ndarray, weight: float, crease: float) -> None:
        self.weight, self.crease = weight, crease
        corners = hinges(mesh.faces)
        a, b, c, d = (mesh.vertices[corner] for corner in corners.T)
        b, c, d = b - a, c - a, d - a
        by_corner = [np.cross(c, d), np.cross(d, b), np.cross(b, c)]
        volume = np.einsum("hx,hx->h", by_corner[0], b)
        by_corner.insert(0, -np.sum(by_corner, axis=0))
        slopes = np.stack([np.einsum("hx,hx->h", by_corner[k], directions[corners[:, k], 0]) for k in range(4)], 1)
        scale = 1 / np.maximum(np.linalg.norm(slopes, axis=1), 1e-150)
        self._at_rest = volume * scale
        starts = np.arange(0, corners.size + 1, 4, dtype=np.int32)
        shape = (len(corners), len(mesh.vertices))
        self._matrix = sparse.csr_array(((slopes * scale[:, None]).ravel(), corners.ravel(), starts), shape=shape)
        self._transposed = self._matrix.T.tocsr()

    def _bends(self, x: np.ndarray) -> np.ndarray:
        return self._at_rest + self._matrix @ x

    def cost(self, x: np.ndarray) -> float:
        squares = np.square(self._bends(x))
        return float((squares / (1 + squares / self.crease**2)).sum()) * self.weight / 2

    def linearize(self, x: np.ndarray) -> NormalEquations:
        bends = self._bends(x)
        weights = self.weight / (1 + np.square(bends / self.crease)) ** 2
        weighted = self._matrix.copy()
        weighted.data *= np.repeat(weights, 4)
        return NormalEquations(self._transposed @ weighted, self._transposed @ (weights * bends))
