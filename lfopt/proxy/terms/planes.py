"""The planes term: springs that hold vertices to the scene's large planes.

Bending alone does not keep a wall flat, since slightly wrong poses or a sheen make a wide, gentle bulge pay. So a
plane wins unless leaving it removes a fair share of the usual error.
"""

import numpy as np
from scipy import sparse

from lfopt.proxy.terms.springs import Springs
from lfopt.scene import Mesh

ON_PLANE = 3.0  # standard deviations of a plane's points, within which a vertex may belong to it
# A surface that only passes through a plane has few vertices near it. So this share of the vertices within this many
# rings of neighbours must be near it too.
LEAST_SHARE, RINGS = 0.6, 3
FEWEST_VERTICES = 6  # to fit a plane anew; twice what defines one
SAME_PLANE = 0.99  # the cosine of the most that this may turn it, since vertices along a line define no plane


class PlaneSprings(Springs):
    """One residual for each vertex that lies on a plane: its height above that plane.

    Args:
        planes: Rows (n, d, spread) of planes n·x = d, whose points lie about `spread` times their distance off.
        distance: That of each vertex from the cameras, [V].
        worth: The most that leaving its plane costs each vertex, [V]. The loss is Geman and McClure's, with its
            weights held at `mesh`.
    """

    def __init__(self, mesh: Mesh, planes: np.ndarray, distance: np.ndarray, worth: np.ndarray) -> None:
        heights, spreads = mesh.vertices @ planes[:, :3].T - planes[:, 3], distance[:, None] * planes[:, 4]
        near = np.abs(heights) < ON_PLANE * spreads
        shares = _mean_over_rings(mesh, near)
        fits = near * (shares > LEAST_SHARE) * shares / (1 + (heights / spreads) ** 2 / 4)
        held = np.flatnonzero(fits.any(1))
        pairs = held, fits[held].argmax(1) if len(planes) else held
        scale = (ON_PLANE / 2 * spreads[pairs]) ** 2
        weights = 2 * worth[held] * shares[pairs] / scale / (1 + heights[pairs] ** 2 / scale) ** 2
        super().__init__(mesh, held, planes[pairs[1], :3], heights[pairs], weights)
        for plane in np.unique(pairs[1]):
            self._refit(pairs[1] == plane)

    def _refit(self, own: np.ndarray) -> None:
        """Lets a plane follow its vertices, since the images place it more exactly than the depth maps did."""
        points, weights = self._start[self._held[own]], self._weights[own]
        if np.count_nonzero(weights) < FEWEST_VERTICES:
            return
        arms = points - np.average(points, axis=0, weights=weights)
        normal = np.linalg.eigh(arms.T * weights @ arms)[1][:, 0]
        if abs(normal @ self._normals[own][0]) > SAME_PLANE:
            self._normals[own], self._heights[own] = normal, arms @ normal


def _mean_over_rings(mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """`values` [V, P], averaged over each vertex's neighbours `RINGS` times."""
    if not values.any():
        return np.zeros(values.shape, np.float32)
    ends = mesh.faces.ravel(), np.roll(mesh.faces, 1, axis=1).ravel()
    links = sparse.csr_array((np.ones(mesh.faces.size, np.float32), ends), shape=(len(values),) * 2)
    means, counts = values.astype(np.float32), np.maximum(links.sum(1), 1)[:, None]
    for _ in range(RINGS):
        means = links @ means / counts
    return means
