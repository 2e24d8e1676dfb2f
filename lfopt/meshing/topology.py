"""Neighbourhoods in any triangle mesh, manifold or not."""

import numpy as np

from lfopt.jit import exact_kernel, inlined, read_only


def grouped(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Sorts whole numbers below `count`, stably. Returns where each number starts [count + 1], and the order."""
    starts, order = np.zeros(count + 2, np.int32), np.empty(keys.size, np.int32)
    _counting_sort(read_only(keys.ravel(), np.int32), starts, order)
    return starts[:-1], order


@exact_kernel
def _counting_sort(keys: np.ndarray, starts: np.ndarray, order: np.ndarray) -> None:
    for index in range(len(keys)):
        starts[np.uint32(keys[index] + 2)] += 1
    for key in range(2, len(starts)):
        starts[key] += starts[key - 1]
    for index in range(len(keys)):
        slot = np.uint32(keys[index] + 1)
        order[np.uint32(starts[slot])] = index
        starts[slot] += 1


def components(count: int, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Labels `count` nodes by their connected component, when each of `one` is linked to that of `other`.

    A link to a negative node does not count. The components are numbered in the order of their first nodes.
    """
    labels = np.arange(count, dtype=np.int32)
    _label_components(read_only(one.ravel(), np.int32), read_only(other.ravel(), np.int32), labels)
    return labels


@inlined
def _root(parents: np.ndarray, node: int) -> np.uint32:
    at = np.uint32(node)
    while parents[at] != at:
        parents[at] = parents[np.uint32(parents[at])]
        at = np.uint32(parents[at])
    return at


@exact_kernel
def _label_components(one: np.ndarray, other: np.ndarray, parents: np.ndarray) -> None:
    """Union-find, in which a parent comes before its children. One pass in order then turns `parents` into labels."""
    for link in range(len(one)):
        if other[link] >= 0:
            ours, theirs = _root(parents, one[link]), _root(parents, other[link])
            parents[max(ours, theirs)] = min(ours, theirs)
    count = 0
    for node in range(len(parents)):
        is_root = parents[node] == node
        parents[node] = count if is_root else parents[parents[node]]
        count += is_root


def pieces(faces: np.ndarray) -> np.ndarray:
    """The connected piece that each face belongs to, [F]."""
    return components(faces.max() + 1, faces[:, :2], faces[:, 1:])[faces[:, 0]]


def grown(faces: np.ndarray, selected: np.ndarray, rings: int) -> np.ndarray:
    """The mask `selected` [F], widened by whole rings of neighbouring faces."""
    touched = np.zeros(faces.max() + 1, bool)
    for _ in range(rings):
        touched[faces.compress(selected, axis=0)] = True
        selected = np.logical_or.reduce(touched.take(faces.T))
    return selected
