"""Decimation by edge collapses, the cheapest by quadric error first. The mesh stays an oriented manifold.

A collapse must meet the link condition (Dey et al. 1999), and may not flip a face or add a fold or a self-intersection.
Threads make the collapses whose faces lie wholly inside one slab of space, and those across slabs follow.
"""

from typing import NamedTuple

import numpy as np

from lfopt.interrupts import check_interrupt
from lfopt.jit import exact_kernel, inlined, subroutine
from lfopt.meshing.bvh import BoxTree, box_tree, enclose, overlap, refit, set_box, tightened, touching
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
from lfopt.meshing.self_intersections import faces_intersect, shared_vertices
from lfopt.meshing.slabs import slabs
from lfopt.scene import Mesh
from lfopt.threads import for_ranges, thread_map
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
SLABS, LEAST_IN_SLABS = 4, 1000  # a round of fewer collapses than this is not worth sharing among threads
TRIES_THAT_COUNT = 2  # edges for each collapse needed; the slabs share the collapses as they share these cheapest ones
STALE = 0.6  # of the vertices that the tree was built for; when fewer are left, it is built anew

_Slab = tuple[int, float, float]  # an axis, and the bounds on it


class Decimated(NamedTuple):
    """A `mesh`, the given vertex that each of its own stems from, and the loads that its faces have come to carry."""

    mesh: Mesh
    origins: np.ndarray
    loads: np.ndarray


class _Scratch(NamedTuple):
    fan: np.ndarray
    normals: np.ndarray
    boxes: np.ndarray  # of the fan's faces from row 1 on; row 0 encloses them all
    marks: np.ndarray
    pending: np.ndarray
    found: np.ndarray


@inlined
def _is_folded(vertices: np.ndarray, faces: np.ndarray, normal: Vector, twin: int) -> bool:
    if twin == BORDER:
        return False
    other = area_normal(triangle(vertices, faces, twin // 3))
    return dot(normal, other) < 0 and cosine(normal, other) < FOLD_COSINE


@exact_kernel
def _mark_folds(
    first: int, stop: int, vertices: np.ndarray, faces: np.ndarray, twins: np.ndarray, at_fold: np.ndarray
) -> None:
    for face in range(first, stop):
        if faces[face, 0] != DEAD:
            normal = area_normal(triangle(vertices, faces, face))
            for edge in range(3 * face, 3 * face + 3):
                if twins[edge] > edge and _is_folded(vertices, faces, normal, twins[edge]):
                    at_fold[origin(faces, edge)] = at_fold[origin(faces, next_half_edge(edge))] = True


@exact_kernel
def _edge_costs(
    first: int, stop: int, vertices: np.ndarray, faces: np.ndarray, twins: np.ndarray, quadrics: np.ndarray,
    at_fold: np.ndarray, held: np.ndarray, costs: np.ndarray,
) -> None:  # fmt: skip
    """The quadric error of collapsing each half-edge. It is infinite for one of two twins, so that each counts once."""
    for edge in range(first, stop):
        costs[edge] = np.inf
        if twins[edge] < edge and faces[edge // 3, 0] != DEAD:
            a, b = origin(faces, edge), origin(faces, next_half_edge(edge))
            if not (held[a] or held[b]):
                error = max(joint_error(quadrics, a, b, best_place(quadrics, vertices, a, b)), 0.0)
                costs[edge] = error * (FOLD_DISCOUNT if at_fold[a] and at_fold[b] else 1.0)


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
            least = SLIVER * longest
            if dot(normal, normal) < least * least or cosine(normal, row(normals, index)) < FLIP_COSINE:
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
            if not overlap(boxes, index + 1, tree.face_boxes, other):
                continue
            face = fan[index] // 3
            if not shared_vertices(faces, face, other) and faces_intersect(vertices, faces, face, other):
                return True
    return False


@inlined
def _is_inside(slab: _Slab, point: Vector) -> bool:
    return slab[1] < point[slab[0]] < slab[2]


@inlined
def _fan_is_inside(slab: _Slab, vertices: np.ndarray, faces: np.ndarray, fan: np.ndarray, count: int) -> bool:
    inside = True
    for index in range(count):
        for corner in range(3):
            inside &= _is_inside(slab, row(vertices, faces[fan[index] // 3, corner]))
    return inside


@exact_kernel
def _collapse_edges(
    vertices: np.ndarray, faces: np.ndarray, twins: np.ndarray, quadrics: np.ndarray, loads: np.ndarray,
    changed: np.ndarray, dearest: float, spare_folds: int, may_intersect: bool, tree: BoxTree, edges: np.ndarray,
    most: int, slab: _Slab, scratch: _Scratch,
) -> int:  # fmt: skip
    """Tries the half-edges `edges` in turn, each vertex taking part once. The faces are in the order of the tree.

    The edges start inside the `slab`. Each that is settled there is struck off, by setting it to `BORDER`. For each
    that reaches out of the slab, a part of the `most` collapses is left over.
    """
    fan, normals, boxes, marks, _, _ = scratch
    done = left_over = 0
    for turn in range(len(edges)):
        edge = edges[turn]
        if done + left_over // TRIES_THAT_COUNT >= most:
            break
        if faces[edge // 3, 0] == DEAD:
            continue
        a, b = origin(faces, edge), origin(faces, next_half_edge(edge))
        if changed[a] or changed[b]:
            continue
        inside = _is_inside(slab, row(vertices, b))
        count = _surviving_fan(faces, twins, edge, fan, marks) if inside else 0
        if not (inside and _fan_is_inside(slab, vertices, faces, fan, count)):
            left_over += 1
            continue
        edges[turn] = BORDER
        if not count:
            continue
        first, second, best = row(vertices, a), row(vertices, b), best_place(quadrics, vertices, a, b)
        folds = _count_folds(vertices, faces, twins, edge, fan, count, False, normals) + spare_folds
        share = 0.0 if joint_error(quadrics, a, b, first) < joint_error(quadrics, a, b, second) else 1.0
        for place in (best, between(first, second, share), between(first, second, 0.5)):
            if joint_error(quadrics, a, b, place) > joint_error(quadrics, a, b, best) + dearest:
                continue
            if not _is_inside(slab, place):
                edges[turn] = edge
                break
            set_row(vertices, a, place)
            set_row(vertices, b, place)
            clean = _count_folds(vertices, faces, twins, edge, fan, count, True, normals) <= folds
            if clean and (may_intersect or not _fan_intersects(vertices, faces, tree, a, b, count, scratch)):
                changed[a] = True
                break
        if not changed[a]:
            set_row(vertices, a, first)
            set_row(vertices, b, second)
            continue
        load = 0.0
        for side in (edge, twin_of(twins, edge)):
            if side != BORDER:
                pair(twins, twins[next_half_edge(side)], twins[previous_half_edge(side)])
                faces[side // 3, 0], load = DEAD, load + loads[side // 3]
        for index in range(count):
            faces.flat[fan[index]] = a
            loads[fan[index] // 3] += load / count
            if not may_intersect:
                refit(tree, fan[index] // 3, boxes, index + 1)
        for term in range(10):
            quadrics[a, term] += quadrics[b, term]
        done += 1
    return done


class Decimation:
    """An oriented manifold whose edges are being collapsed. See `decimate` for the arguments.

    Faces may carry `loads` [F]. A face that collapses leaves its load to those round it.
    """

    def __init__(
        self, mesh: Mesh, metric: np.ndarray, importance: np.ndarray, locked: np.ndarray | None = None,
        planes: Planes | None = None, loads: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        self._given, self._has_planes = mesh, bool(planes)
        self._middle = np.median(mesh.vertices, axis=0)
        self._vertices, self._faces = mesh.vertices - self._middle, mesh.faces.copy()
        self._origins = np.arange(len(mesh.vertices))
        self._locked = np.zeros(len(mesh.vertices), bool) if locked is None else locked
        self._loads = np.zeros(len(mesh.faces)) if loads is None else np.array(loads, float)
        self._quadrics = vertex_quadrics(self._vertices, self._faces, twin_edges(self._faces), metric, importance)
        if planes:
            add_planes(self._quadrics, self._vertices, planes.owners, planes.points - self._middle, planes.normals)

    def down_to(self, budget: int, at_any_cost: bool = True, may_intersect: bool = False) -> Decimated:
        share, spare_folds, count = ROUND_SHARE, 0, self._compact()
        tree = None
        while (excess := count - budget) > 0 and (at_any_cost or not spare_folds):
            check_interrupt()
            tree = tree or self._indexed()
            costs, edge_count = self._costs(), 1.5 * np.count_nonzero(self._faces[:, 0] != DEAD)
            edges = _cheapest(costs, int(share * min(edge_count, TRIES_A_COLLAPSE * excess)) + LEAST_TRIES)
            # Where the best place is not clean another is taken, which could cut off a corner that planes are to keep.
            dearest = float(costs[edges].max(initial=0)) if self._has_planes else np.inf
            done, tree = self._collapse(tree, edges, excess, (dearest, spare_folds, may_intersect))
            if done < min(SLOW * count, excess / 2):
                if len(edges) < np.isfinite(costs).sum():
                    share *= 2
                elif done < min(STUCK * count, excess / 8):
                    spare_folds += 1
                    if spare_folds > MOST_SPARE_FOLDS:
                        count, tree = self._drop_lightest_faces(), None
                        continue
            count -= done
            if count < STALE * len(self._vertices):
                count, tree = self._compact(), None
        self._compact()
        vertices, held = self._vertices + self._middle, self._locked[self._origins]
        vertices[held] = self._given.vertices[self._origins[held]]
        return Decimated(Mesh(vertices, self._faces), self._origins, self._loads)

    def _keep_faces(self, kept: np.ndarray) -> None:
        self._faces, self._loads = self._faces.take(kept, axis=0), self._loads.take(kept)

    def _keep_vertices(self, kept: np.ndarray) -> None:
        self._vertices, self._quadrics = self._vertices.take(kept, axis=0), self._quadrics.take(kept, axis=0)
        self._origins = self._origins.take(kept)

    def _compact(self) -> int:
        """Forgets the faces and vertices that are gone. Returns how many vertices are left."""
        if (dead := self._faces[:, 0] == DEAD).any():
            self._keep_faces(np.flatnonzero(~dead))
        used = np.bincount(self._faces.ravel(), minlength=len(self._vertices)) > 0
        if not used.all():
            self._faces = (np.cumsum(used, dtype=np.int32) - 1).take(self._faces)
            self._keep_vertices(np.flatnonzero(used))
        return len(self._vertices)

    def _indexed(self) -> BoxTree:
        """Builds the tree, puts the faces in its order, and pairs their half-edges."""
        tree = box_tree(self._vertices, self._faces)
        self._keep_faces(tree.order)
        self._twins = twin_edges(self._faces)
        return tree

    def _costs(self) -> np.ndarray:
        mesh, at_fold = (self._vertices, self._faces, self._twins), np.zeros(len(self._vertices), bool)
        for_ranges(_mark_folds, len(self._faces), *mesh, at_fold)
        costs = np.empty(len(self._twins), np.float32)
        for_ranges(_edge_costs, len(costs), *mesh, self._quadrics, at_fold, self._locked[self._origins], costs)
        return costs

    def _collapse(
        self, tree: BoxTree, edges: np.ndarray, most: int, rules: tuple[float, int, bool]
    ) -> tuple[int, BoxTree]:
        """Collapses at `most` so many of the `edges`. Returns how many, and the tree as it then is."""
        vertices, faces, done = self._vertices, self._faces, 0
        state = vertices, faces, self._twins, self._quadrics, self._loads, np.zeros(len(vertices), bool), *rules
        if min(most, len(edges)) >= LEAST_IN_SLABS:
            starts, cheapest = vertices.take(faces.take(edges), axis=0), TRIES_THAT_COUNT * most
            axis, bounds = slabs(starts[:cheapest], SLABS, np.eye(3))
            heights = starts[:, axis].copy()

            def within(index: int) -> int:
                low, high = bounds[index : index + 2]
                ours = np.flatnonzero((low < heights) & (heights < high))
                quota = int(np.searchsorted(ours, cheapest)) * most // min(cheapest, len(edges))
                # Each slab widens the nodes of a tree of its own, since the upper ones hold faces of several slabs.
                own_tree, own = tree._replace(boxes=tree.boxes.copy()), edges[ours]
                made = _collapse_edges(*state, own_tree, own, quota, (axis, low, high), _scratch(vertices, faces))
                edges[ours] = own
                return made

            done = sum(thread_map(within, range(SLABS)))
            edges, tree = edges[edges != BORDER], tightened(tree)
        everywhere = 0, -np.inf, np.inf
        return done + _collapse_edges(*state, tree, edges, most - done, everywhere, _scratch(vertices, faces)), tree

    def _drop_lightest_faces(self) -> int:
        """Drops 2 % of the faces, from the lightest piece on, for a mesh with more pieces or holes than its budget
        fits. Returns how many vertices are left."""
        self._compact()
        faces = self._faces
        weights, pieces = (
            self._quadrics[faces, :3].sum((1, 2)),
            face_groups(twin_edges(faces), np.ones(len(faces), bool)),
        )
        order = np.lexsort((weights, np.bincount(pieces, weights)[pieces]))
        self._keep_faces(np.sort(order[len(faces) // 50 + 1 :]))
        self._faces, copied = as_manifold(self._faces)
        self._keep_vertices(copied)
        return self._compact()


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
    return Decimation(mesh, metric, importance, locked, planes).down_to(budget, at_any_cost, may_intersect).mesh


def _cheapest(costs: np.ndarray, count: int) -> np.ndarray:
    """The cheapest half-edges, sorted only by octave of cost, so that those near in memory stay together."""
    count = min(count, len(costs) - 1)
    edges = np.flatnonzero((costs <= np.partition(costs, count)[count]) & (costs < np.inf))
    return edges[np.argsort(np.frexp(costs[edges] + np.float32(1e-30))[1].astype(np.int16), kind="stable")]


def _scratch(vertices: np.ndarray, faces: np.ndarray) -> _Scratch:
    room = 2 * len(faces) + 2
    fan, pending, found = np.empty((3, room), np.int64)
    return _Scratch(fan, np.empty((room, 3)), np.empty((room, 6)), np.full(len(vertices), -1), pending, found)
