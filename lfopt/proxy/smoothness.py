"""The smoothness term, which carries the surface across plain regions."""

import numpy as np
from scipy import sparse

from lfopt.meshing.topology import hinges
from lfopt.scene import Mesh
from lfopt.solver import NormalEquations

# A bend costs half where the colours across it differ by the larger of these.
EDGE_CONTRAST = 2.0  # levels
EDGE_OVER_TEXTURE = 3.0  # times the median over the mesh, so that a texture does not pass for edges


class Smoothness:
    """Penalises the bend at each edge between two faces: how far its four vertices must move to lie in one plane.

    A plane costs nothing at any slant. The loss is Geman and McClure's, so a bend well above `crease` is left alone
    as a crease or an occlusion boundary. The bend is linearised at the given mesh, and is in the units of the unknowns.

    A surface is likelier to break where its colour does. So with `colours` [V, C] at the vertices, a bend across an
    edge of theirs weighs less.
    """

    def __init__(
        self, mesh: Mesh, directions: np.ndarray, weight: float, crease: float, colours: np.ndarray | None = None
    ) -> None:
        corners = hinges(mesh.faces)
        self.crease = crease
        self._weights = weight if colours is None else weight * _likeness(colours[corners])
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
        return float((self._weights * squares / (1 + squares / self.crease**2)).sum()) / 2

    def linearize(self, x: np.ndarray) -> NormalEquations:
        bends = self._bends(x)
        weights = self._weights / (1 + np.square(bends / self.crease)) ** 2
        weighted = self._matrix.copy()
        weighted.data *= np.repeat(weights, 4)
        return NormalEquations(self._transposed @ weighted, self._transposed @ (weights * bends))


def _likeness(colours: np.ndarray) -> np.ndarray:
    """From 1 down to 0, as the `colours` [H, 4, C] at each hinge's vertices differ more."""
    contrast = np.ptp(colours, axis=1).max(1)
    return 1 / (1 + contrast / max(EDGE_CONTRAST, EDGE_OVER_TEXTURE * float(np.median(contrast))))
