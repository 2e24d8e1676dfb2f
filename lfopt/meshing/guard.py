"""Shortens the moves of vertices until they add no self-intersection and no fold, and turn no face over."""

import numpy as np

from lfopt.jit import exact_kernel, inlined, subroutine
from lfopt.meshing.bvh import BoxTree, box_tree, set_box, swept, touching
from lfopt.meshing.half_edges import BORDER, twin_edges
from lfopt.meshing.self_intersections import faces_intersect, self_intersecting_faces, shared_vertices
from lfopt.meshing.topology import grouped
from lfopt.scene import Mesh
from lfopt.threads import for_ranges
from lfopt.vectors import Vector, area_normal, between, cosine, dot, row, set_row, triangle

FOLD_COSINE = np.cos(np.radians(118))  # between two normals; a little short of what `health` counts as a fold
SHORTENINGS = 2  # halvings of a move, after which it is given up, since each costs another test of its faces


@inlined
def _folds_anew(old: np.ndarray, new: np.ndarray, faces: np.ndarray, one: int, other: int, normal: Vector) -> bool:
    theirs = area_normal(triangle(new, faces, other))
    now = 0.0 if dot(normal, theirs) > 0 else cosine(normal, theirs)
    if now >= FOLD_COSINE:
        return False
    before = cosine(area_normal(triangle(old, faces, one)), area_normal(triangle(old, faces, other)))
    return now < before and before > FOLD_COSINE - 0.1


@subroutine
def _bent_against(old: np.ndarray, new: np.ndarray, faces: np.ndarray, twins: np.ndarray, face: int) -> int:
    """The face itself if it has turned over, a neighbour with which it folds anew, or -1."""
    normal = area_normal(triangle(new, faces, face))
    if dot(area_normal(triangle(old, faces, face)), normal) < 0:
        return face
    for edge in range(3 * face, 3 * face + 3):
        other = twins[edge] // 3
        if twins[edge] != BORDER and _folds_anew(old, new, faces, face, other, normal):
            return other
    return -1


@exact_kernel
def _find_bent(
    first: int, stop: int, old: np.ndarray, new: np.ndarray, faces: np.ndarray, twins: np.ndarray, bent: np.ndarray
) -> None:
    for face in range(first, stop):
        bent[face] = _bent_against(old, new, faces, twins, face) >= 0


@inlined
def _offender(
    old: np.ndarray, new: np.ndarray, faces: np.ndarray, twins: np.ndarray, face: int, may_intersect: bool,
    tree: BoxTree, box: np.ndarray, pending: np.ndarray, found: np.ndarray,
) -> int:  # fmt: skip
    """A face with which `face` has a fault that is new, or -1."""
    other = _bent_against(old, new, faces, twins, face)
    if other >= 0:
        return other
    set_box(box, 0, new, faces, face)
    for index in range(touching(tree, box, pending, found) if may_intersect else 0):
        other = tree.order[found[index]]
        intersects = not shared_vertices(faces, face, other) and faces_intersect(new, faces, face, other)
        if intersects and not faces_intersect(old, faces, face, other):
            return other
    return -1


@exact_kernel
def _shorten(
    old: np.ndarray, new: np.ndarray, faces: np.ndarray, twins: np.ndarray, starts: np.ndarray, leaving: np.ndarray,
    tree: BoxTree, may_intersect: np.ndarray, waiting: np.ndarray, queue: np.ndarray, tail: int, shares: np.ndarray,
    box: np.ndarray, pending: np.ndarray, found: np.ndarray,
) -> None:  # fmt: skip
    """Works off a circular `queue` of the faces that are `waiting`, which begins with `tail` of them."""
    head = 0
    while head < tail:
        face, head = queue[head % len(queue)], head + 1
        waiting[face] = False
        other = _offender(old, new, faces, twins, face, may_intersect[face], tree, box, pending, found)
        for k in range(6 if other >= 0 else 0):
            vertex = faces[face if k < 3 else other, k % 3]
            if shares[vertex] == 0 or (k >= 3 and vertex in (faces[face, 0], faces[face, 1], faces[face, 2])):
                continue
            shares[vertex] = shares[vertex] / 2 if shares[vertex] > 0.5**SHORTENINGS else 0.0
            set_row(new, vertex, between(row(old, vertex), row(new, vertex), 0.5 if shares[vertex] else 0.0))
            if not waiting[face]:  # it may have another fault, even if none of its own vertices moved
                waiting[face], queue[tail % len(queue)], tail = True, face, tail + 1
            for index in range(starts[vertex], starts[vertex + 1]):
                beside = leaving[index] // 3
                may_intersect[beside] = True
                if not waiting[beside]:
                    waiting[beside], queue[tail % len(queue)], tail = True, beside, tail + 1


class Guard:
    """Judges moves from `vertices` to `moved` [V, 3], both near those of `mesh` and with its faces."""

    def __init__(self, mesh: Mesh) -> None:
        self._faces, self._twins, self._tree = mesh.faces, twin_edges(mesh.faces), box_tree(mesh.vertices, mesh.faces)
        self._leaving = grouped(mesh.faces, len(mesh.vertices))

    def bent_faces(self, vertices: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """The mask [F] of those that would turn over or fold. It is much cheaper than `safe_shares`."""
        bent = np.empty(len(self._faces), bool)
        for_ranges(_find_bent, len(bent), np.array(vertices), np.array(moved), self._faces, self._twins, bent)
        return bent

    def safe_shares(self, vertices: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """How much of its way each vertex may go, [V]: 1, a half, a quarter or 0."""
        faces, shares = self._faces, np.ones(len(moved))
        tree = swept(self._tree, vertices, moved, faces)
        may_intersect = self_intersecting_faces(Mesh(moved, faces), tree)
        waiting = may_intersect | self.bent_faces(vertices, moved)
        first = np.flatnonzero(waiting)
        queue = np.pad(first, (0, len(faces) + 1 - len(first)))
        ends = np.array(vertices), np.array(moved)
        mesh, room = (faces, self._twins, *self._leaving), 2 * len(faces) + 2
        scratch = np.empty((1, 6)), np.empty(room, np.int64), np.empty(room, np.int64)
        _shorten(*ends, *mesh, tree, may_intersect, waiting, queue, len(first), shares, *scratch)
        return shares
