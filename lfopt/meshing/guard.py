"""Shortens the moves of vertices until they add no crossing and no fold, and turn no face over."""

import numpy as np

from lfopt.jit import exact_kernel, inlined, subroutine
from lfopt.meshing.bvh import BoxTree, box_tree, set_box, touching
from lfopt.meshing.crossings import crossing_faces, faces_cross, share_a_vertex
from lfopt.meshing.half_edges import BORDER, origin, twin_edges
from lfopt.meshing.vectors import area_normal, between, cosine, row, set_row, triangle
from lfopt.scene import Mesh

FOLD_COSINE = np.cos(np.radians(118))  # a little short of what counts as a fold
SHORTENINGS = 2  # halvings of a move, after which it is given up


@inlined
def _folds_anew(old: np.ndarray, new: np.ndarray, faces: np.ndarray, one: int, other: int) -> bool:
    now = cosine(area_normal(triangle(new, faces, one)), area_normal(triangle(new, faces, other)))
    if now >= FOLD_COSINE:
        return False
    before = cosine(area_normal(triangle(old, faces, one)), area_normal(triangle(old, faces, other)))
    return now < before and before > FOLD_COSINE - 0.1


@subroutine
def _offender(
    old: np.ndarray, new: np.ndarray, faces: np.ndarray, twins: np.ndarray, face: int, may_cross: bool, tree: BoxTree,
    box: np.ndarray, pending: np.ndarray, found: np.ndarray,
) -> int:  # fmt: skip
    """A face with which `face` has a fault that is new, or -1."""
    if cosine(area_normal(triangle(old, faces, face)), area_normal(triangle(new, faces, face))) < 0:
        return face
    for edge in range(3 * face, 3 * face + 3):
        if twins[edge] != BORDER and _folds_anew(old, new, faces, face, twins[edge] // 3):
            return twins[edge] // 3
    set_box(box, 0, new, faces, face)
    for index in range(touching(tree, box, pending, found) if may_cross else 0):
        other = tree.order[found[index]]
        crosses = not share_a_vertex(faces, face, other) and faces_cross(new, faces, face, other)
        if crosses and not faces_cross(old, faces, face, other):
            return other
    return -1


@exact_kernel
def _shorten(
    old: np.ndarray, new: np.ndarray, faces: np.ndarray, twins: np.ndarray, tree: BoxTree, may_cross: np.ndarray,
    shares: np.ndarray,
) -> None:  # fmt: skip
    latest, earlier = np.full(len(old), -1, np.int32), np.empty(len(twins), np.int32)
    for edge in range(len(twins)):
        earlier[edge], latest[origin(faces, edge)] = latest[origin(faces, edge)], edge
    box, pending, found = np.empty((1, 6)), np.empty(2 * len(faces) + 2, np.int64), np.empty(len(faces) + 1, np.int64)
    queue, waiting, head, tail = np.arange(len(faces) + 1), np.ones(len(faces), np.bool_), 0, len(faces)
    while head < tail:
        face, head = queue[head % len(queue)], head + 1
        waiting[face] = False
        other = _offender(old, new, faces, twins, face, may_cross[face], tree, box, pending, found)
        for k in range(6 if other >= 0 else 0):
            vertex = faces[face if k < 3 else other, k % 3]
            if shares[vertex] == 0 or (k >= 3 and vertex in (faces[face, 0], faces[face, 1], faces[face, 2])):
                continue
            shares[vertex] = shares[vertex] / 2 if shares[vertex] > 0.5**SHORTENINGS else 0.0
            set_row(new, vertex, between(row(old, vertex), row(new, vertex), 0.5 if shares[vertex] else 0.0))
            if not waiting[face]:  # it may have another fault, even if none of its own vertices moved
                waiting[face], queue[tail % len(queue)], tail = True, face, tail + 1
            edge = latest[vertex]
            while edge >= 0:
                may_cross[edge // 3] = True
                if not waiting[edge // 3]:
                    waiting[edge // 3], queue[tail % len(queue)], tail = True, edge // 3, tail + 1
                edge = earlier[edge]


def safe_shares(mesh: Mesh, moved: np.ndarray, twins: np.ndarray | None = None) -> np.ndarray:
    """How much of its way to `moved` [V, 3] each vertex may go, [V]: 1, a half, a quarter or 0."""
    tree, shares = box_tree(mesh.vertices, mesh.faces, moved), np.ones(len(moved))
    may_cross = crossing_faces(Mesh(moved, mesh.faces), tree)
    twins = twin_edges(mesh.faces) if twins is None else twins
    _shorten(mesh.vertices, moved.copy(), mesh.faces, twins, tree, may_cross, shares)
    return shares
