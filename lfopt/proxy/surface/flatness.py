"""Holds the vertices on the scene's large planes to them.

Bends alone do not keep a wall flat: slightly wrong poses or a sheen make a wide, gentle bulge pay. So a plane wins
unless leaving it removes a fair share of the usual error.
"""

import numpy as np
from scipy import sparse

from lfopt.scene import Mesh

ON_PLANE = 3.0  # spreads within which a vertex may belong to a plane
FEWEST_VERTICES, SAME_PLANE = 6, 0.99  # to fit a plane anew, and the cosine by which that may turn it
RINGS, LEAST_SHARE = 3, 0.6  # a surface that only crosses a plane has few of its neighbours there


class Flatness:
    """A spring along its plane's normal at each vertex that has one.

    Args:
        planes: Rows (n, d, spread) of planes n·x = d, whose points lie about `spread` times their distance off.
        distance: That of each vertex from the cameras, [V].
        worth: The most that leaving its plane costs each vertex, [V]. The loss is Geman and McClure's.
    """

    def __init__(self, mesh: Mesh, planes: np.ndarray, distance: np.ndarray, worth: np.ndarray) -> None:
        self._start, count = mesh.vertices, len(mesh.vertices)
        if not len(planes):
            self._held, self._normals = np.zeros(0, int), np.zeros((0, 3))
            self._heights = self._weights = np.zeros(0)
            return
        heights, spreads = mesh.vertices @ planes[:, :3].T - planes[:, 3], distance[:, None] * planes[:, 4]
        near = np.abs(heights) < ON_PLANE * spreads
        ends = mesh.faces.ravel(), np.roll(mesh.faces, 1, axis=1).ravel()
        links = sparse.csr_array((np.ones(mesh.faces.size, np.float32), ends), shape=(count, count))
        shares = near.astype(np.float32)
        for _ in range(RINGS):
            shares = links @ shares / np.maximum(links.sum(1), 1)[:, None]
        fits = near * (shares > LEAST_SHARE) * shares / (1 + (heights / spreads) ** 2 / 4)
        self._held = np.flatnonzero(fits.any(1))
        pairs = self._held, fits[self._held].argmax(1)
        scale = (ON_PLANE / 2 * spreads[pairs]) ** 2
        self._weights = 2 * worth[self._held] * shares[pairs] / scale / (1 + heights[pairs] ** 2 / scale) ** 2
        self._normals, self._heights = planes[pairs[1], :3], heights[pairs]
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

    def _offsets(self, vertices: np.ndarray) -> np.ndarray:
        return self._heights + np.einsum("vx,vx->v", vertices[self._held] - self._start[self._held], self._normals)

    def cost(self, vertices: np.ndarray) -> float:
        return float(np.sum(self._weights * self._offsets(vertices) ** 2)) / 2

    def terms(self, vertices: np.ndarray) -> np.ndarray:
        """Each vertex's gradient, then its Hessian as xx, yy, zz, xy, xz, yz, [V, 9]."""
        terms, normals = np.zeros((len(vertices), 9)), self._normals
        outer = normals[:, [0, 1, 2, 0, 0, 1]] * normals[:, [0, 1, 2, 1, 2, 2]]
        terms[self._held] = self._weights[:, None] * np.hstack([self._offsets(vertices)[:, None] * normals, outer])
        return terms
