"""The coplanarity term: bending for a depth map's mesh, whose depth jumps must cost next to nothing."""

import numpy as np
from scipy import sparse

from lfopt.proxy.problem import Rows, Term
from lfopt.proxy.unknowns import Iterate, Unknowns
from lfopt.scene import Mesh

# A hinge costs half where the colours across it differ by the larger of these.
EDGE_CONTRAST = 2.0  # grey levels, which is above the noise
EDGE_OVER_TEXTURE = 3.0  # times the median over the mesh, so that a texture does not pass for edges


class Coplanarity(Term):
    """One residual for each hinge: how far its four vertices must move along their `rays` to lie in one plane.

    It is in the units of those unknowns, and linearised at their mesh. A plane costs nothing at any slant. The loss is
    Geman and McClure's, so a residual well above `crease` is left alone as a crease or an occluding contour.

    A surface is likelier to break where its colour does. So with `colours` [V, C] at the vertices, a hinge across an
    edge of theirs weighs less.
    """

    def __init__(self, rays: Unknowns, weight: float, crease: float, colours: np.ndarray | None = None) -> None:
        hinges, self._start, self._crease = rays.pattern.hinges, rays.mesh.vertices, crease
        self._weights = weight if colours is None else weight * _likeness(colours[hinges])
        # The residual is the volume of the hinge's tetrahedron, over the length of its gradient by the unknowns.
        b, c, d = (self._start[corner] - self._start[hinges[:, 0]] for corner in hinges.T[1:])
        by_others = np.cross(c, d), np.cross(d, b), np.cross(b, c)
        by_corner = np.stack([-sum(by_others), *by_others], 1)
        slopes = np.einsum("hkx,hkx->hk", by_corner, rays.directions[hinges, 0])
        scale = 1 / np.maximum(np.linalg.norm(slopes, axis=1), 1e-150)
        self._at_start = np.einsum("hx,hx->h", by_others[0], b) * scale
        blocks = (by_corner * scale[:, None, None]).reshape(-1, 1, 3)
        starts, shape = np.arange(0, hinges.size + 1, 4, dtype=np.int32), (len(hinges), self._start.size)
        self._by_vertices = sparse.bsr_array((blocks, hinges.ravel(), starts), shape=shape).tocsr()

    def _residuals(self, mesh: Mesh) -> np.ndarray:
        return self._at_start + self._by_vertices @ (mesh.vertices - self._start).ravel()

    def cost(self, mesh: Mesh) -> float:
        squares = np.square(self._residuals(mesh))
        return float((self._weights * squares / (1 + squares / self._crease**2)).sum()) / 2

    def rows(self, at: Iterate) -> Rows:
        residuals, jacobian = self._residuals(at.mesh), at.unknowns.pull_back(self._by_vertices)
        roots = np.sqrt(self._weights) / (1 + np.square(residuals / self._crease))
        jacobian.data *= roots.repeat(np.diff(jacobian.indptr))
        return Rows(roots * residuals, jacobian)


def _likeness(colours: np.ndarray) -> np.ndarray:
    """From 1 down to 0, as the `colours` [H, 4, C] at each hinge's vertices differ more."""
    contrast = np.ptp(colours, axis=1).max(1)
    return 1 / (1 + contrast / max(EDGE_CONTRAST, EDGE_OVER_TEXTURE * float(np.median(contrast))))
