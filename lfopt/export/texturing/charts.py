"""Cuts a mesh into charts: connected patches that lie flat when seen from one direction."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lfopt.meshing.half_edges import Edges
from lfopt.scene import Mesh

_STEPS = np.array([step for step in product((0, 1, -1), repeat=3) if any(step)])  # to a cube's 26 neighbours
DIRECTIONS = _STEPS / np.linalg.norm(_STEPS, axis=1, keepdims=True)
PATCH_COSINE = 0.75  # the least between a chart's direction and the smoothed normal; less stretches texels more
FACE_COSINE = 0.2  # the same for a single face's normal; above 0, so that no face is flipped
SMOOTHING_STEPS = 12  # of the normals; more give fewer and larger charts on a rough surface
FEWEST_FACES = 40  # smaller charts give their faces to larger ones where they can
ABSORBING_STEPS = 8  # rings of faces that a chart may take; enough to cover a small chart
# A chart is halved if its box takes more than this share of all boxes and it fills too little of it, or is too long.
NOTABLE_BOX, LEAST_FILL, LONGEST_BOX = 0.001, 0.55, 0.4
LEAST_COSINE = 0.25  # of a line of sight to a normal; a face that is seen more aslant is squeezed no further
HALVINGS = 3  # rounds; more pack the atlas tighter, but add seams


@dataclass(frozen=True, eq=False)
class ChartLayout:
    """Charts laid flat, in the photographs' pixels.

    Attributes:
        chart_of: Each face's chart, [F].
        places: Each corner's x and y from the corner of its chart's box, [2, 3, F].
        boxes: Each chart's width and height, [2, C]. Most lie on their long side.
        areas: Each chart's area, [C].
    """

    chart_of: np.ndarray
    places: np.ndarray
    boxes: np.ndarray
    areas: np.ndarray


class Charts:
    """The charts of a mesh whose faces should have `resolution` [F] pixels to a unit of length.

    `sights` [F, 3] are the means of the unit vectors from each face to its cameras. A chart that they see aslant is
    squeezed as the photographs show it: a GPU picks the mip level by a pixel's longer side, and so would blur it.
    """

    def __init__(self, mesh: Mesh, resolution: np.ndarray, sights: np.ndarray) -> None:
        self._pairs = np.array(Edges(mesh.faces).pairs()) // 3
        normals = mesh.area_normals()
        areas = np.linalg.norm(normals, axis=1)
        normals = np.divide(normals, areas[:, None], out=np.zeros_like(normals), where=areas[:, None] > 0)
        self._resolution, self._areas = resolution, areas / 2 + np.finfo(np.float32).tiny

        smooth = self._smoothed(np.column_stack([normals, np.log2(resolution)]))
        cosines = normals.astype(np.float32) @ DIRECTIONS.T.astype(np.float32)
        allowed = (cosines > FACE_COSINE) | (areas == 0)[:, None]
        direction = _directions(smooth[:, :3], cosines, allowed)
        octave = np.rint(smooth[:, 3] - np.median(smooth[:, 3])).astype(int)
        chart_of, direction = self._absorbed(self._pieces(octave * len(DIRECTIONS) + direction), direction, allowed)

        corners = (mesh.vertices - np.median(mesh.vertices, axis=0)).take(mesh.faces.T, 0)
        frames = _frames().take(direction, 0)
        projected = np.einsum("fax,kfx->akf", frames, corners, order="C")
        self._projected, self.heights = projected[:2], projected[2].mean(0)
        self._metrics = _picture_metrics(frames, normals, sights)
        self.layout = self._laid_flat(self._pieces(chart_of))
        for _ in range(HALVINGS):
            self._halve_wasteful()

    def part(self, faces: np.ndarray) -> None:
        """Gives the faces of the mask `faces` [F] charts of their own."""
        if faces.any():
            self.layout = self._laid_flat(self._pieces(2 * self.layout.chart_of + faces))

    def _links(self, kept: np.ndarray | slice) -> sparse.csr_array:
        one, other = self._pairs[:, kept]
        return sparse.csr_array((np.ones(len(one), np.float32), (one, other)), shape=(len(self._areas),) * 2)

    def _pieces(self, labels: np.ndarray) -> np.ndarray:
        """Numbers the connected patches of equal `labels`."""
        return connected_components(self._links(labels[self._pairs[0]] == labels[self._pairs[1]]), directed=False)[1]

    def _smoothed(self, values: np.ndarray) -> np.ndarray:
        links = self._links(slice(None))
        links = links + links.T + sparse.eye_array(len(values), dtype=np.float32)
        averaging, values = sparse.diags_array(1 / links.sum(1)) @ links, values.astype(np.float32)
        for _ in range(SMOOTHING_STEPS):
            values = averaging @ values
        return values

    def _absorbed(
        self, chart_of: np.ndarray, direction: np.ndarray, allowed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Lets charts take faces from smaller neighbours, ring by ring. Each chart costs a gutter and a seam."""
        sizes = np.bincount(chart_of)
        ranks = np.argsort(np.argsort(sizes, kind="stable"))
        takers, faces = np.hstack([self._pairs, self._pairs[::-1]])
        small = sizes[chart_of[faces]] < FEWEST_FACES
        takers, faces = takers[small], faces[small]
        for _ in range(ABSORBING_STEPS):
            rank = ranks[chart_of[takers]]
            moves = np.flatnonzero((rank > ranks[chart_of[faces]]) & allowed[faces, direction[takers]])
            moves = moves[np.argsort(-rank[moves], kind="stable")]
            moves = moves[np.unique(faces[moves], return_index=True)[1]]
            chart_of[faces[moves]], direction[faces[moves]] = chart_of[takers[moves]], direction[takers[moves]]
        return chart_of, direction

    def _halve_wasteful(self) -> None:
        layout = self.layout
        boxes = layout.boxes.prod(0)
        wasteful = (boxes > NOTABLE_BOX * boxes.sum()) & (layout.areas < LEAST_FILL * boxes)
        wasteful |= layout.boxes[0] > LONGEST_BOX * np.sqrt(boxes.sum())
        self.part(wasteful[layout.chart_of] & (layout.places[0].mean(0) > layout.boxes[0, layout.chart_of] / 2))

    def _laid_flat(self, chart_of: np.ndarray) -> ChartLayout:
        """Scales and squeezes each chart as the photographs show it, and lays it along its principal axis."""

        def total(values: np.ndarray) -> np.ndarray:
            return np.bincount(chart_of, values)

        pixels = self._areas * self._resolution**2
        xx, xy, yy = (total(pixels * each) / total(pixels) for each in self._metrics)
        root = np.sqrt(xx * yy - xy * xy)
        # The square root of the mean metric, at a determinant of 1.
        stretch = np.array([[xx + root, xy], [xy, yy + root]]) / np.sqrt((xx + yy + 2 * root) * root)
        scales = np.sqrt(total(pixels) / total(np.maximum(_areas(*self._projected), FACE_COSINE * self._areas)))
        middles = np.array([total(axis.sum(0)) for axis in self._projected]) / (3 * np.bincount(chart_of))
        centred = self._projected - middles[:, None, chart_of]
        x, y = np.einsum("abf,bkf->akf", (scales * stretch)[..., chart_of], centred).astype(np.float32)
        angles = np.arctan2(2 * total((x * y).sum(0)), total((x * x - y * y).sum(0))) / 2
        cosine, sine = (turn(angles).astype(np.float32)[chart_of] for turn in (np.cos, np.sin))
        places = np.array([cosine * x + sine * y, cosine * y - sine * x])
        boxes = np.zeros((2, len(scales)), np.float32)
        for axis, box in zip(places, boxes, strict=True):
            least = np.zeros_like(box)
            np.minimum.at(least, chart_of, axis.min(0))
            axis -= least[chart_of]
            np.maximum.at(box, chart_of, axis.max(0))
        return ChartLayout(chart_of, places, boxes, total(_areas(x, y)))


def _areas(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.abs((x[1] - x[0]) * (y[2] - y[0]) - (x[2] - x[0]) * (y[1] - y[0])) / 2


def _picture_metrics(frames: np.ndarray, normals: np.ndarray, sights: np.ndarray) -> np.ndarray:
    """For each face, the quadratic form that gives a step in its chart its squared length in the photographs.

    That is the step's squared length on the face, less its part along the line of sight. Returns xx, xy and yy, [3, F],
    at a determinant of 1.
    """
    slopes, sights = np.einsum("fax,fx->af", frames, normals), np.einsum("fax,fx->af", frames, sights)
    slopes = -slopes[:2] / slopes[2].clip(FACE_COSINE)
    along = np.sqrt(1 - LEAST_COSINE**2) * (sights[:2] + slopes * sights[2])
    xx, xy, yy = ((i == j) + slopes[i] * slopes[j] - along[i] * along[j] for i, j in ((0, 0), (0, 1), (1, 1)))
    return np.array([xx, xy, yy]) / np.sqrt(xx * yy - xy * xy)


def _directions(smooth_normals: np.ndarray, cosines: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """For each face the most popular direction that suits it. The nearest would shred a wall that lies between two."""
    lengths = np.linalg.norm(smooth_normals, axis=1, keepdims=True)
    suits = allowed & (smooth_normals @ DIRECTIONS.T.astype(np.float32) > PATCH_COSINE * lengths)
    order = np.argsort(-np.einsum("fd,fd->d", suits, cosines), kind="stable")
    return np.where(suits.any(1), order[suits[:, order].argmax(1)], cosines.argmax(1))


def _frames() -> np.ndarray:
    """For each direction: right and down as one sees the surface from there, and the direction itself, [D, 3, 3]."""
    right = np.cross(np.eye(3)[np.abs(DIRECTIONS).argmin(1)], DIRECTIONS)
    right /= np.linalg.norm(right, axis=1, keepdims=True)
    return np.stack([right, np.cross(right, DIRECTIONS), DIRECTIONS], 1)
