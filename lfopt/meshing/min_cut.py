"""The minimum s-t cut of a graph with four edges to a node (Boykov and Kolmogorov 2004).

Two search trees grow from the terminals until they touch. Flow is pushed along that path, and the nodes that this cuts
off look for new parents. SciPy's Dinic solver finds the same cut in many times the time.

Threads first push what flow they can within runs of the nodes, and the runs are then merged with their trees (Liu and
Sun 2010). Little is left to do by then if most edges join nodes that are near in number.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lfopt.jit import exact_kernel, inlined
from lfopt.threads import thread_map

FREE, SOURCE, SINK = 0, 1, 2  # the search tree that a node is in
TERMINAL, ORPHAN = -1, -2  # in place of the edge to a parent
# Columns of a node's row.
TREE, PARENT, STAMP, DEPTH, QUEUED = range(5)
RUNS = 8, 2, 1  # into which the nodes are cut, stage by stage; each count divides the one before
_UNREACHED = 1 << 30  # the depth of a node that is cut off from its terminal


class _Graph(NamedTuple):
    twins: np.ndarray
    capacities: np.ndarray
    excess: np.ndarray
    nodes: np.ndarray
    active: np.ndarray  # this and `orphans` are ring buffers, which hold no node twice
    orphans: np.ndarray
    ends: np.ndarray  # the head and tail of `active`, then of `orphans`


@inlined
def _activate(nodes: np.ndarray, active: np.ndarray, ends: np.ndarray, node: int) -> None:
    if not nodes[node, QUEUED]:
        nodes[node, QUEUED], active[ends[1] % len(active)] = 1, node
        ends[1] += 1


@inlined
def _orphan(nodes: np.ndarray, orphans: np.ndarray, ends: np.ndarray, node: int) -> None:
    nodes[node, PARENT], orphans[ends[3] % len(orphans)] = ORPHAN, node
    ends[3] += 1


@inlined
def _grow(graph: _Graph, node: int) -> int:
    """Adopts a node's free neighbours. Returns an edge from the source's tree to the sink's, or -1."""
    twins, capacities, _, nodes, active, _, ends = graph
    tree = nodes[node, TREE]
    for edge in range(4 * node, 4 * node + 4):
        twin = twins[edge]
        if twin < 0 or capacities[edge if tree == SOURCE else twin] == 0:
            continue
        other = twin >> 2
        if nodes[other, TREE] == SOURCE + SINK - tree:
            return edge if tree == SOURCE else twin
        if nodes[other, TREE] == FREE:
            nodes[other, TREE] = tree
            _activate(nodes, active, ends, other)
        elif nodes[other, STAMP] > nodes[node, STAMP] or nodes[other, DEPTH] <= nodes[node, DEPTH]:
            continue
        nodes[other, PARENT] = twin
        nodes[other, STAMP], nodes[other, DEPTH] = nodes[node, STAMP], nodes[node, DEPTH] + 1
    return -1


@inlined
def _augment(graph: _Graph, bridge: int) -> None:
    twins, capacities, excess, nodes, _, orphans, ends = graph
    flow, tips = np.int64(capacities[bridge]), (bridge >> 2, twins[bridge] >> 2)
    for side in range(2):
        node = tips[side]
        while nodes[node, PARENT] != TERMINAL:
            up = nodes[node, PARENT]
            flow, node = min(flow, capacities[up if side else twins[up]]), twins[up] >> 2
        flow = min(flow, abs(excess[node]))
    capacities[bridge] -= flow
    capacities[twins[bridge]] += flow
    for side in range(2):
        node = tips[side]
        while nodes[node, PARENT] != TERMINAL:
            up = nodes[node, PARENT]
            forwards = up if side else twins[up]
            capacities[forwards] -= flow
            capacities[twins[forwards]] += flow
            if capacities[forwards] == 0:
                _orphan(nodes, orphans, ends, node)
            node = twins[up] >> 2
        excess[node] += flow if side else -flow
        if excess[node] == 0:
            _orphan(nodes, orphans, ends, node)


@inlined
def _depth_in_tree(twins: np.ndarray, nodes: np.ndarray, start: int, now: int) -> int:
    """The steps from a node to its terminal, which are noted along the way; `_UNREACHED` below an orphan."""
    node, depth = start, 0
    while nodes[node, STAMP] != now:
        if nodes[node, PARENT] == ORPHAN:
            return _UNREACHED
        if nodes[node, PARENT] == TERMINAL:
            nodes[node, STAMP], nodes[node, DEPTH] = now, 1
        else:
            node, depth = twins[nodes[node, PARENT]] >> 2, depth + 1
    depth += nodes[node, DEPTH]
    node, left = start, depth
    while nodes[node, STAMP] != now:
        nodes[node, STAMP], nodes[node, DEPTH] = now, left
        node, left = twins[nodes[node, PARENT]] >> 2, left - 1
    return depth


@inlined
def _adopt(graph: _Graph, node: int, now: int) -> None:
    """Gives an orphan the parent that is nearest to the terminal. Without one, frees it and orphans its children."""
    twins, capacities, _, nodes, active, orphans, ends = graph
    tree, least = nodes[node, TREE], _UNREACHED
    best = ORPHAN
    for edge in range(4 * node, 4 * node + 4):
        twin = twins[edge]
        if twin >= 0 and nodes[twin >> 2, TREE] == tree and capacities[twin if tree == SOURCE else edge] > 0:
            depth = _depth_in_tree(twins, nodes, twin >> 2, now)
            if depth < least:
                best, least = edge, depth
    if best != ORPHAN:
        nodes[node, PARENT], nodes[node, STAMP], nodes[node, DEPTH] = best, now, least + 1
        return
    nodes[node, TREE] = FREE
    for edge in range(4 * node, 4 * node + 4):
        twin = twins[edge]
        if twin >= 0 and nodes[twin >> 2, TREE] == tree:
            if capacities[twin if tree == SOURCE else edge] > 0:
                _activate(nodes, active, ends, twin >> 2)
            if nodes[twin >> 2, PARENT] == twin:
                _orphan(nodes, orphans, ends, twin >> 2)


@exact_kernel
def _push_flow(graph: _Graph, seeds: np.ndarray, now: int) -> int:
    """Goes on from the nodes `seeds`, which have edges that are new. `now` is the latest stamp, and is returned."""
    _, _, excess, nodes, active, orphans, ends = graph
    for index in range(len(seeds)):
        node = seeds[index]
        if excess[node] != 0 and nodes[node, TREE] == FREE:
            nodes[node, TREE] = SOURCE if excess[node] > 0 else SINK
            nodes[node, PARENT], nodes[node, DEPTH] = TERMINAL, 1
        _activate(nodes, active, ends, node)
    while ends[0] < ends[1]:
        node = active[ends[0] % len(active)]
        bridge = -1 if nodes[node, TREE] == FREE else _grow(graph, node)
        if bridge < 0:
            nodes[node, QUEUED] = 0
            ends[0] += 1
            continue
        now += 1
        _augment(graph, bridge)
        while ends[2] < ends[3]:
            ends[2] += 1
            _adopt(graph, orphans[(ends[2] - 1) % len(orphans)], now)
    return now


def sink_side(twins: np.ndarray, capacities: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The nodes [N] on the sink's side of the cheapest cut, as few as can be.

    Args:
        twins: Edge 4·n + k leaves node n. This is the edge that comes back along it, or negative where there is none.
        capacities: What each edge costs if it leads from the source's side to the sink's, in whole numbers.
        excess: What each node costs on the sink's side, less what it costs on the source's.
    """
    count, now = len(excess), 0
    nodes, inner = np.zeros((count, 5), np.int32), np.empty(len(twins), np.int32)
    residual = np.empty(len(twins), np.int32), np.empty(count, np.int64)

    def push(run: tuple[int, int]) -> int:
        first, stop = run
        edges, ours = twins[4 * first : 4 * stop], inner[4 * first : 4 * stop]
        within = (4 * first <= edges) & (edges < 4 * stop)
        if runs == RUNS[0]:
            residual[0][4 * first : 4 * stop], residual[1][first:stop] = (
                capacities[4 * first : 4 * stop],
                excess[first:stop],
            )
            seeds, ours[:] = np.flatnonzero(excess[first:stop]), np.where(within, edges, -1)
        else:
            new = np.flatnonzero(within & (ours < 0))
            seeds, ours[new] = new >> 2, edges[new]
        active, orphans = np.empty((2, stop - first + 1), np.int32)
        return _push_flow(_Graph(inner, *residual, nodes, active, orphans, np.zeros(4, np.int64)), seeds + first, now)

    for runs in RUNS:
        now = max(thread_map(push, pairwise(count * part // runs for part in range(runs + 1))))
    return nodes[:, TREE] == SINK
