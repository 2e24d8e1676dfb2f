"""Finds the self-intersections of a mesh."""

import numpy as np

from lfopt.jit import exact_kernel, inlined, subroutine
from lfopt.meshing.bvh import LEAF_SIZE, BoxTree, box_tree, overlap
from lfopt.scene import Mesh
from lfopt.threads import for_ranges
from lfopt.vectors import Triangle, area_normal, cross, dot, minus, triangle

TOUCHING = 1e-6  # in barycentric units; an edge that meets a face this near to either's boundary only touches it
PARALLEL = 1e-9  # the sine of the angle between an edge and a plane, below which rounding decides where they meet
LARGE_LEAF = 4  # a leaf this many times the size of another box is mostly air, so its faces' planes are tested first


def self_intersecting_faces(mesh: Mesh, tree: BoxTree | None = None, joined: bool = False) -> np.ndarray:
    """The mask [F] of faces that intersect one with which they share no vertex. Touching does not count.

    A `tree` whose boxes hold the faces saves building one. With `joined`, faces that share one vertex count too.
    """
    tree = tree or box_tree(mesh.vertices, mesh.faces)
    found, faces = np.zeros(len(tree.order), bool), mesh.faces.take(tree.order, axis=0)
    arrays = mesh.vertices, faces, tree.face_boxes, tree.boxes, tree.spans, tree.children, int(joined), found

    def find(first: int, stop: int) -> None:
        pending = np.empty((2 * len(tree.boxes) + 1, 2), np.int64)  # a step down leaves at most two pairs waiting
        _find_intersections(first, stop, *arrays, pending, np.empty((LEAF_SIZE * LEAF_SIZE, 2), np.int64))

    for_ranges(find, len(found))
    intersecting = np.empty_like(found)
    intersecting[tree.order] = found
    return intersecting


@exact_kernel
def _find_intersections(
    first_face: int, stop: int, vertices: np.ndarray, faces: np.ndarray, face_boxes: np.ndarray, boxes: np.ndarray,
    spans: np.ndarray, children: np.ndarray, most_shared: int, found: np.ndarray, pending: np.ndarray,
    pairs: np.ndarray,
) -> None:  # fmt: skip
    """Traverses the tree against itself. A pair of leaves is tested if the earlier has a face in the given range."""
    waiting = _push(pending, 0, 0, 0)
    while waiting:
        waiting -= 1
        one, other = pending[waiting, 0], pending[waiting, 1]
        if min(spans[one, 0], spans[other, 0]) >= stop or min(spans[one, 1], spans[other, 1]) <= first_face:
            continue
        if not children[one] and not children[other]:
            count = _touching_pairs(face_boxes, boxes, spans, one, other, pairs)
            _mark_intersections(vertices, faces, pairs, count, most_shared, found)
            continue
        if one == other:
            first = children[one]
            waiting = _push(pending, _push(pending, waiting, first, first), first + 1, first + 1)
            if overlap(boxes, first, boxes, first + 1):
                waiting = _push(pending, waiting, first, first + 1)
            continue
        if not children[one] or (children[other] and _extent(boxes, other) > _extent(boxes, one)):
            one, other = other, one
        for child in range(children[one], children[one] + 2):
            if not overlap(boxes, child, boxes, other):
                continue
            dwarfed = not children[other] and _extent(boxes, other) > LARGE_LEAF * _extent(boxes, child)
            if not dwarfed or _planes_cut(vertices, faces, spans[other, 0], spans[other, 1], boxes, child):
                waiting = _push(pending, waiting, child, other)


@inlined
def _touching_pairs(
    face_boxes: np.ndarray, boxes: np.ndarray, spans: np.ndarray, one: int, other: int, pairs: np.ndarray
) -> int:
    """Lists and counts the pairs of faces from two leaves whose boxes touch."""
    count = 0
    for face in range(spans[one, 0], spans[one, 1]):
        if overlap(face_boxes, face, boxes, other):
            for second in range(face + 1 if one == other else spans[other, 0], spans[other, 1]):
                pairs[np.uint64(count), 0], pairs[np.uint64(count), 1] = face, second
                count += overlap(face_boxes, face, face_boxes, second)
    return count


@inlined
def _mark_intersections(
    vertices: np.ndarray, faces: np.ndarray, pairs: np.ndarray, count: int, most_shared: int, found: np.ndarray
) -> None:
    """Tests those of the pairs that share at most so many vertices."""
    for index in range(count):
        one, other = pairs[index, 0], pairs[index, 1]
        apart = shared_vertices(faces, one, other) <= most_shared
        if apart and not (found[one] and found[other]) and faces_intersect(vertices, faces, one, other):
            found[one] = found[other] = True


@inlined
def _planes_cut(vertices: np.ndarray, faces: np.ndarray, start: int, stop: int, boxes: np.ndarray, node: int) -> bool:
    """Whether the plane of any face in a run passes through a node's box."""
    for face in range(start, stop):
        corners = triangle(vertices, faces, face)
        a, normal = corners[0], area_normal(corners)
        lowest = highest = 0.0
        for axis in range(3):
            one, other = normal[axis] * (boxes[node, axis] - a[axis]), normal[axis] * (boxes[node, axis + 3] - a[axis])
            lowest, highest = lowest + min(one, other), highest + max(one, other)
        if lowest <= 0 <= highest:
            return True
    return False


@inlined
def _push(pending: np.ndarray, waiting: int, one: int, other: int) -> int:
    pending[waiting, 0], pending[waiting, 1] = one, other
    return waiting + 1


@inlined
def _extent(boxes: np.ndarray, node: int) -> float:
    return boxes[node, 3] - boxes[node, 0] + boxes[node, 4] - boxes[node, 1] + boxes[node, 5] - boxes[node, 2]


@inlined
def shared_vertices(faces: np.ndarray, one: int, other: int) -> int:
    ours, theirs, shared = np.uint64(one), np.uint64(other), 0
    for corner in range(3):
        vertex = faces[ours, corner]
        shared += (vertex == faces[theirs, 0]) | (vertex == faces[theirs, 1]) | (vertex == faces[theirs, 2])
    return shared


@inlined
def faces_intersect(vertices: np.ndarray, faces: np.ndarray, one: int, other: int) -> bool:
    first, second = triangle(vertices, faces, one), triangle(vertices, faces, other)
    if not (_straddles(first, second) & _straddles(second, first)):
        return False
    return _pierces(first, second) or _pierces(second, first)


@inlined
def _straddles(corners: Triangle, face: Triangle) -> bool:
    """Whether one triangle has corners on both sides of the plane of another."""
    normal = area_normal(face)
    a, b = dot(minus(corners[0], face[0]), normal), dot(minus(corners[1], face[0]), normal)
    c = dot(minus(corners[2], face[0]), normal)
    return (a * b < 0) | (b * c < 0) | (c * a < 0)


@subroutine
def _pierces(edges: Triangle, face: Triangle) -> bool:
    """Whether an edge of one triangle passes through the inside of another."""
    side, next_side = minus(face[1], face[0]), minus(face[2], face[0])
    normal = cross(side, next_side)
    for corner in range(3):
        offset, edge = minus(edges[corner], face[0]), minus(edges[(corner + 1) % 3], edges[corner])
        # Möller and Trumbore (1997): the edge meets the plane `along` its length, at the barycentrics u and v.
        descent = -dot(edge, normal)
        along = dot(offset, normal) / descent
        crosses = TOUCHING < along < 1 - TOUCHING
        if crosses and descent * descent > PARALLEL * PARALLEL * dot(edge, edge) * dot(normal, normal):
            moment = cross(offset, edge)
            u, v = dot(next_side, moment) / descent, -dot(side, moment) / descent
            if min(u, v, 1 - u - v) > TOUCHING:
                return True
    return False
