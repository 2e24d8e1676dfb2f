"""The sites at which views are weighed: a mesh's vertices, and more along its long edges.

Weights are interpolated between the sites, so they are continuous over the surface and leave no seams.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from lfopt.scene import Camera, Mesh
from lfopt.threads import thread_map

SITE_SPACING = 8  # pixels; closer sites follow occlusions more exactly, but each stores all its candidate views
MOST_ADDED_FACES = 400_000  # bounds the memory where a coarse mesh lies close to the cameras
MOST_HALVINGS = 8  # of one edge; enough for one that spans 2,048 pixels
# Where no view sees the surface, its colours are smoothed in steps with momentum, which reach as far as 1,000 without.
FILL_STEPS, FILL_MOMENTUM = 80, 0.85
MID_GREY = 128  # of 255; the colour of a mesh that no view sees
ANCHORS = 512  # sites that stand for all in a very smooth field


@dataclass(frozen=True, eq=False)
class Sites:
    """A finer `mesh` of the same surface.

    Attributes:
        parents: The face of the original that each face lies in, [F].
        corners: Each face's corners as barycentrics of that parent, [F, 3, 3].
        distances: From each site to the nearest camera, [S].
        resolution: The pixels to a unit of length that this camera would give the site, if it faced it, [S].
    """

    mesh: Mesh
    parents: np.ndarray
    corners: np.ndarray
    distances: np.ndarray
    resolution: np.ndarray

    @cached_property
    def _averaging(self) -> sparse.csr_array:
        """The matrix that takes the mean of each site and its neighbours."""
        faces, own = self.mesh.faces, np.arange(len(self.mesh.vertices), dtype=np.int32)
        one, other = faces.ravel(), faces[:, [1, 2, 0]].ravel()
        ends = np.concatenate([one, other, own]), np.concatenate([other, one, own])
        links = sparse.csr_array((np.ones(len(ends[0]), np.float32), ends))
        counts = np.diff(links.indptr)
        links.data = np.repeat(1 / counts, counts).astype(np.float32)
        return links

    def smoothed(self, values: np.ndarray, among: np.ndarray, weights: np.ndarray, steps: int) -> np.ndarray:
        """Weighted local means of the `values` [N, C] of the sites `among` [N]."""
        averaging = self._averaging[among][:, among]
        sums = np.column_stack([values * weights[:, None], weights]).astype(np.float32)
        for _ in range(steps):
            sums = averaging @ sums
        return sums[:, :-1] / np.maximum(sums[:, -1:], np.finfo(np.float32).tiny)

    def regional_means(self, values: np.ndarray, known: np.ndarray, reach: float) -> np.ndarray:
        """Means of the `known` sites' `values` [S, C] through space, over `reach` times each site's distance."""
        if not known.any():
            return np.ones_like(values)
        anchors = np.random.default_rng(0).choice(np.flatnonzero(known), ANCHORS)

        def means(batch: np.ndarray) -> np.ndarray:
            squares = cdist(self.mesh.vertices[batch], self.mesh.vertices[anchors], "sqeuclidean")
            weights = 1 / (1 + (squares / (reach * self.distances[batch, None]) ** 2).astype(np.float32))
            weights *= weights * weights
            return weights @ values[anchors] / weights.sum(1, keepdims=True)

        return np.vstack(thread_map(means, np.array_split(np.arange(len(values)), 1 + len(values) // ANCHORS)))

    def eroded(self, values: np.ndarray, among: np.ndarray) -> np.ndarray:
        """For each of the sites `among` [N], the least of `values` [S] over itself and its neighbours."""
        links = self._averaging[among]
        return np.minimum.reduceat(values.take(links.indices), links.indptr[:-1])

    def filled(self, colours: np.ndarray, known: np.ndarray) -> np.ndarray:
        """`colours` [S, 3], spread smoothly from the `known` sites along the surface, and not across gaps."""
        if not known.any():
            return np.full_like(colours, MID_GREY)
        nearest = dijkstra(
            self._averaging, indices=np.flatnonzero(known), unweighted=True, min_only=True, return_predecessors=True
        )[2]
        filled = np.where(nearest[:, None] >= 0, colours[nearest.clip(0)], colours[known].mean(0))
        unknown = np.flatnonzero(~known)
        averaging, earlier = self._averaging[unknown], filled[unknown]
        inner, border = averaging[:, unknown], averaging @ (filled * known[:, None])
        latest = earlier
        for _ in range(FILL_STEPS):
            earlier, latest = latest, (1 + FILL_MOMENTUM) * (inner @ latest + border) - FILL_MOMENTUM * earlier
        filled[unknown] = latest
        return filled


def _nearest_camera(points: np.ndarray, cameras: Sequence[Camera]) -> np.ndarray:
    """Its distance and its resolution at each point, [2, N]."""
    distances, nearest = KDTree([camera.centre for camera in cameras]).query(points)
    distances = np.maximum(distances, 1e-3 * np.median(distances) or 1.0)
    return np.array([distances, np.array([camera.focal for camera in cameras])[nearest] / distances])


def place_sites(mesh: Mesh, cameras: Sequence[Camera]) -> Sites:
    """Halves the edges that are longer than `SITE_SPACING` pixels, in both of their faces."""
    vertices, faces, parents = mesh.vertices, mesh.faces, np.arange(len(mesh.faces))
    corners = np.tile(np.eye(3, dtype=np.float32), (len(faces), 1, 1))
    nearest = _nearest_camera(vertices, cameras)
    finished, room = [], MOST_ADDED_FACES
    for _ in range(MOST_HALVINGS):
        following, resolution = faces[:, [1, 2, 0]], nearest[1]
        spans = vertices.take(faces, 0) - vertices.take(following, 0)
        pixels = np.sqrt(np.einsum("fkx,fkx->fk", spans, spans)) * np.maximum(resolution[faces], resolution[following])
        long = pixels > SITE_SPACING
        split, room = long.any(1), room - long.sum()
        if room < 0 or not split.any():
            break
        finished.append((faces[~split], parents[~split], corners[~split]))
        keys = np.minimum(faces, following)[long].astype(np.int64) << 32 | np.maximum(faces, following)[long]
        keys, edge = np.unique(keys, return_inverse=True)
        middles = np.full(faces.shape, -1, np.int32)
        middles[long] = len(vertices) + edge
        added = (vertices[keys >> 32] + vertices[keys & 0xFFFFFFFF]) / 2
        vertices, nearest = np.vstack([vertices, added]), np.hstack([nearest, _nearest_camera(added, cameras)])
        faces, parents, corners = _split(faces[split], parents[split], corners[split], middles[split], pixels[split])
    faces, parents, corners = map(np.concatenate, zip(*finished, (faces, parents, corners), strict=True))
    return Sites(Mesh(vertices, faces), parents, corners, *nearest)


def _split(
    faces: np.ndarray, parents: np.ndarray, corners: np.ndarray, middles: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cuts faces at the `middles` [F, 3] of the edges that follow their corners (-1 for none), the longest first."""
    whole = []
    while len(faces):
        turn = np.arange(len(faces))[:, None], (np.where(middles < 0, 0, lengths).argmax(1)[:, None] + [0, 1, 2]) % 3
        faces, corners, middles, lengths = (np.vstack([each[turn]] * 2) for each in (faces, corners, middles, lengths))
        parents, half = np.tile(parents, 2), len(parents)
        middle, place = middles[:half, 0].copy(), corners[:half, :2].mean(1)
        faces[:half, 1], corners[:half, 1], middles[:half, [0, 1]] = middle, place, -1
        faces[half:, 0], corners[half:, 0], middles[half:, [0, 2]] = middle, place, -1
        more = (middles >= 0).any(1)
        whole.append((faces[~more], parents[~more], corners[~more]))
        faces, parents, corners, middles, lengths = (each[more] for each in (faces, parents, corners, middles, lengths))
    faces, parents, corners = map(np.concatenate, zip(*whole, strict=True))
    return faces, parents, corners
