"""Decimation by edge collapses, the cheapest by quadric error first. The mesh stays an oriented manifold.

A collapse must meet the link condition (Dey et al. 1999), and may not flip a face or add a fold or a self-intersection.
"""

from typing import NamedTuple

import numpy as np

from lfopt.interrupts import check_interrupt
from lfopt.jit import exact_kernel, inlined, subroutine
from lfopt.meshing.bvh import BoxTree, box_tree, enclose, overlap, refit, set_box, touching
from lfopt.meshing.half_edges import (
    BORDER,
    as_manifold,
    collect_fan,
    face_groups,
    next_half_edge,
    origin,
    pair,
    previous_half_edge,
    twin_edges,
    twin_of,
)
from lfopt.meshing.quadrics import Planes, add_planes, best_place, joint_error, vertex_quadrics
from lfopt.meshing.self_intersections import faces_intersect, share_a_vertex
from lfopt.scene import Mesh
from lfopt.vectors import Vector, area_normal, between, cosine, dot, minus, row, set_row, triangle

FOLD_COSINE = np.cos(np.radians(119))  # stricter than the health's fold, and laxer than the guard's limit on a step
FLIP_COSINE = -0.3  # between a face's normals before and after a collapse, below which it has flipped
SLIVER = 1e-4  # a face's height over its longest edge, below which its normal is unreliable
ROUND_SHARE = 0.3  # of the edges, which a round tries, cheapest first; more saves rounds but takes dearer collapses
TRIES_A_COLLAPSE, LEAST_TRIES = 15, 30  # edges; near the budget, a round ranks only so many for each collapse needed
FOLD_DISCOUNT = 0.02  # the factor on the error of a collapse beside a fold, since it may remove the fold
SLOW = 0.03  # of the vertices; after a round that removes fewer, the next tries twice as many edges
STUCK = 0.005  # of the vertices; if trying all edges removes fewer, a collapse may add one more fold
MOST_SPARE_FOLDS = 2  # that one collapse may add; beyond that, faces are dropped
FORBIDDEN = 1000  # a count of folds that no collapse is allowed
DEAD = -1  # the first vertex of a face that has collapsed


class _Scratch(NamedTuple):
    fan: np.ndarray
    normals: np.ndarray
    boxes: np.ndarray  # of the fan's faces from row 1 on; row 0 encloses them all
    marks: np.ndarray
    pending: np.ndarray
    found: np.ndarray


@inlined
def _is_folded(vertices: np.ndarray, faces: np.ndarray, normal: Vector, twin: int) -> bool:
    return twin != BORDER and cosine(normal, area_normal(triangle(vertices, faces, twin // 3))) < FOLD_COSINE


@exact_kernel
def _edge_costs(vertices: np.ndarray, faces: np.ndarray, twins: np.ndarray, quadrics: np.ndarray) -> np.ndarray:
    """The quadric error of collapsing each half-edge. It is infinite for one of two twins, so that each counts once."""
    at_fold, costs = np.zeros(len(vertices), np.bool_), np.full(len(twins), np.inf, np.float32)
    for face in range(len(faces)):
        normal = area_normal(triangle(vertices, faces, face))
        for edge in range(3 * face, 3 * face + 3):
            if twins[edge] > edge and _is_folded(vertices, faces, normal, twins[edge]):
                at_fold[origin(faces, edge)] = at_fold[origin(faces, next_half_edge(edge))] = True
    for edge in range(len(twins)):
        if twins[edge] < edge:
            a, b = origin(faces, edge), origin(faces, next_half_edge(edge))
            error = max(joint_error(quadrics, a, b, best_place(quadrics, vertices, a, b)), 0.0)
            costs[edge] = error * (FOLD_DISCOUNT if at_fold[a] and at_fold[b] else 1.0)
    return costs


@subroutine
def _surviving_fan(faces: np.ndarray, twins: np.ndarray, edge: int, fan: np.ndarray, marks: np.ndarray) -> int:
    """Lists and counts the half-edges round both ends of `edge` whose faces survive. 0 if the link condition fails."""
    twin = twin_of(twins, edge)
    ours, our_border = collect_fan(twins, edge, fan, 0)
    count, their_border = collect_fan(twins, next_half_edge(edge), fan, ours)
    if our_border and their_border and twin != BORDER:
        return 0
    a, b, left = origin(faces, edge), origin(faces, next_half_edge(edge)), origin(faces, previous_half_edge(edge))
    right = left if twin == BORDER else origin(faces, previous_half_edge(twin))
    for side in (edge, edge if twin == BORDER else twin):
        one, other = twins[next_half_edge(side)], twins[previous_half_edge(side)]
        if one == other or (min(one, other) != BORDER and twins[previous_half_edge(one)] == next_half_edge(other)):
            return 0  # the far corner would lose its last face, or keep two that lie back to back
    kept = 0
    for index in range(count):
        leaving = fan[index]
        for neighbour in (origin(faces, next_half_edge(leaving)), origin(faces, previous_half_edge(leaving))):
            if index < ours:
                marks[neighbour] = edge
            elif marks[neighbour] == edge and neighbour not in (a, b, left, right):
                return 0
        if leaving // 3 != edge // 3 and (twin == BORDER or leaving // 3 != twin // 3):
            fan[kept], kept = leaving, kept + 1
    return kept


@inlined
def _twin_after_collapse(twins: np.ndarray, edge: int, dying: int) -> int:
    """The twin that `edge` will have once the edge `dying` has collapsed."""
    twin = twins[edge]
    for side in (dying, twin_of(twins, dying)):
        if twin != BORDER and side != BORDER and twin // 3 == side // 3:
            return twins[previous_half_edge(side) if twin == next_half_edge(side) else next_half_edge(side)]
    return twin


@subroutine
def _count_folds(
    vertices: np.ndarray, faces: np.ndarray, twins: np.ndarray, edge: int, fan: np.ndarray, count: int, after: bool,
    normals: np.ndarray,
) -> int:  # fmt: skip
    """Counts the fan's folds, and before the collapse saves its `normals`. `FORBIDDEN` after a flip or a sliver."""
    folds = 0
    for index in range(count):
        a, b, c = triangle(vertices, faces, fan[index] // 3)
        normal = area_normal((a, b, c))
        if not after:
            set_row(normals, index, normal)
        else:
            longest = max(dot(minus(a, b), minus(a, b)), dot(minus(b, c), minus(b, c)), dot(minus(c, a), minus(c, a)))
            if dot(normal, normal) < (SLIVER * longest) ** 2 or cosine(normal, row(normals, index)) < FLIP_COSINE:
                return FORBIDDEN
        for side in (fan[index], next_half_edge(fan[index])):
            folds += _is_folded(
                vertices, faces, normal, _twin_after_collapse(twins, side, edge) if after else twins[side]
            )
    if not after and twins[edge] != BORDER:
        folds += _is_folded(vertices, faces, area_normal(triangle(vertices, faces, edge // 3)), twins[edge])
    return folds


@subroutine
def _fan_intersects(
    vertices: np.ndarray, faces: np.ndarray, tree: BoxTree, a: int, b: int, count: int, scratch: _Scratch
) -> bool:
    fan, _, boxes, _, pending, found = scratch
    for index in range(count):
        set_box(boxes, index + 1, vertices, faces, fan[index] // 3)
    enclose(boxes, 0, boxes, 1, count + 1)
    for candidate in range(touching(tree, boxes, pending, found)):
        other = found[candidate]
        x, y, z = faces[other, 0], faces[other, 1], faces[other, 2]
        if x == DEAD or a in (x, y, z) or b in (x, y, z):
            continue
        for index in range(count):
            face = fan[index] // 3
            near = overlap(boxes, index + 1, tree.face_boxes, other) & (not share_a_vertex(faces, face, other))
            if near and faces_intersect(vertices, faces, face, other):
                return True
    return False


@exact_kernel
def _collapse_round(
    vertices: np.ndarray, faces: np.ndarray, twins: np.ndarray, quadrics: np.ndarray, tree: BoxTree, edges: np.ndarray,
    most: int, dearest: float, spare_folds: int, may_intersect: bool, scratch: _Scratch,
) -> int:  # fmt: skip
    """Tries the half-edges `edges` in turn, each vertex taking part once. The faces are in the order of the tree."""
    fan, normals, boxes, marks, _, _ = scratch
    changed, done = np.zeros(len(vertices), np.bool_), 0
    for edge in edges:
        if done == most or faces[edge // 3, 0] == DEAD:
            continue
        a, b = origin(faces, edge), origin(faces, next_half_edge(edge))
        count = 0 if changed[a] or changed[b] else _surviving_fan(faces, twins, edge, fan, marks)
        if not count:
            continue
        first, second, best = row(vertices, a), row(vertices, b), best_place(quadrics, vertices, a, b)
        folds = _count_folds(vertices, faces, twins, edge, fan, count, False, normals) + spare_folds
        share = 0.0 if joint_error(quadrics, a, b, first) < joint_error(quadrics, a, b, second) else 1.0
        for place in (best, between(first, second, share), between(first, second, 0.5)):
            if joint_error(quadrics, a, b, place) > joint_error(quadrics, a, b, best) + dearest:
                continue
            set_row(vertices, a, place)
            set_row(vertices, b, place)
            clean = _count_folds(vertices, faces, twins, edge, fan, count, True, normals) <= folds
            if clean and (may_intersect or not _fan_intersects(vertices, faces, tree, a, b, count, scratch)):
                break
        else:
            set_row(vertices, a, first)
            set_row(vertices, b, second)
            continue
        for index in range(count):
            faces.flat[fan[index]] = a
            if not may_intersect:
                refit(tree, fan[index] // 3, boxes, index + 1)
        for side in (edge, twin_of(twins, edge)):
            if side != BORDER:
                pair(twins, twins[next_half_edge(side)], twins[previous_half_edge(side)])
                faces[side // 3, 0] = DEAD
        for term in range(10):
            quadrics[a, term] += quadrics[b, term]
        changed[a], done = True, done + 1
    return done


def decimate(
    mesh: Mesh,
    budget: int,
    metric: np.ndarray,
    importance: np.ndarray,
    at_any_cost: bool = True,
    may_intersect: bool = False,
    locked: np.ndarray | None = None,
    planes: Planes | None = None,
) -> Mesh:
    """The oriented manifold `mesh` with at most `budget` vertices.

    Error is the squared distance to the given faces under `metric` [V, 3, 3], times their area and `importance` [V].
    If no clean collapse is left and the budget must hold `at_any_cost`, folds are allowed, and at last faces dropped.
    If the result `may_intersect` itself, a mesh that already does is simplified without losing faces. The vertices
    of the mask `locked` [V] take part in no collapse. The distances to any further `planes` add to the error.
    """
    middle = np.median(mesh.vertices, axis=0)
    vertices, faces = mesh.vertices - middle, mesh.faces.copy()
    quadrics = vertex_quadrics(vertices, faces, twin_edges(faces), metric, importance)
    if planes:
        add_planes(quadrics, vertices, planes.owners, planes.points - middle, planes.normals)
    share, spare_folds, origins = ROUND_SHARE, 0, np.arange(len(vertices))
    while True:
        check_interrupt()
        used = np.bincount(faces.ravel(), minlength=len(vertices)) > 0
        vertices, quadrics, faces = vertices[used], quadrics[used], (np.cumsum(used, dtype=np.int32) - 1)[faces]
        origins, excess = origins[used], len(vertices) - budget
        held = np.zeros(len(origins), bool) if locked is None else locked[origins]
        if excess <= 0 or (spare_folds and not at_any_cost):
            return Mesh(np.where(held[:, None], mesh.vertices[origins], vertices + middle), faces)
        tree = box_tree(vertices, faces)
        faces = faces[tree.order]
        twins = twin_edges(faces)
        costs = _edge_costs(vertices, faces, twins, quadrics)
        if held.any():
            costs[(held[faces] | held[np.roll(faces, -1, axis=1)]).ravel()] = np.inf
        edges = _cheapest(costs, int(share * min(len(costs) / 2, TRIES_A_COLLAPSE * excess)) + LEAST_TRIES)
        scratch = _scratch(vertices, faces)
        # Where the best place is not clean another is taken, which could cut off a corner that planes are to keep.
        dearest = float(costs[edges].max(initial=0)) if planes else np.inf
        done = _collapse_round(
            vertices, faces, twins, quadrics, tree, edges, excess, dearest, spare_folds, may_intersect, scratch
        )
        faces = faces[faces[:, 0] != DEAD]
        if done >= min(SLOW * len(vertices), excess / 2):
            continue
        if len(edges) < np.isfinite(costs).sum():
            share *= 2
        elif done < min(STUCK * len(vertices), excess / 8):
            spare_folds += 1
            if spare_folds > MOST_SPARE_FOLDS:
                faces, copied = as_manifold(_without_lightest_faces(faces, quadrics))
                vertices, quadrics, origins = vertices[copied], quadrics[copied], origins[copied]


def _cheapest(costs: np.ndarray, count: int) -> np.ndarray:
    """The cheapest half-edges, sorted only by octave of cost, so that those near in memory stay together."""
    count = min(count, len(costs) - 1)
    edges = np.flatnonzero((costs <= np.partition(costs, count)[count]) & (costs < np.inf))
    return edges[np.argsort(np.frexp(costs[edges] + np.float32(1e-30))[1].astype(np.int16), kind="stable")]


def _scratch(vertices: np.ndarray, faces: np.ndarray) -> _Scratch:
    room = 2 * len(faces) + 2
    fan, pending, found = np.empty((3, room), np.int64)
    return _Scratch(fan, np.empty((room, 3)), np.empty((room, 6)), np.full(len(vertices), -1), pending, found)


def _without_lightest_faces(faces: np.ndarray, quadrics: np.ndarray) -> np.ndarray:
    """Drops 2 % of the faces, from the lightest piece on, for a mesh with more pieces or holes than its budget fits."""
    weights, pieces = quadrics[faces, :3].sum((1, 2)), face_groups(twin_edges(faces), np.ones(len(faces), bool))
    order = np.lexsort((weights, np.bincount(pieces, weights)[pieces]))
    return faces[np.sort(order[len(faces) // 50 + 1 :])]
