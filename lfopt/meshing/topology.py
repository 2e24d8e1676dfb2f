"""How the faces of a mesh hang together."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def _half_edges(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Half-edge 3·f + k runs from corner k of face f to the next. Returns them [3F, 2], and a key for each edge."""
    ends = np.stack([faces.ravel(), np.roll(faces, -1, axis=1).ravel()], 1)
    low, high = np.minimum(*ends.T), np.maximum(*ends.T)
    return ends, low.astype(np.int64) * (faces.max() + 1) + high


def edges(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct edges [E, 2], and the edge that follows each corner of each face [F, 3]."""
    ends, keys = _half_edges(faces)
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return ends[first], inverse.reshape(-1, 3)


def hinges(faces: np.ndarray) -> np.ndarray:
    """For each pair of faces that share an edge: its two ends, then the two opposite vertices, [H, 4]."""
    ends, keys = _half_edges(faces)
    order = np.argsort(keys, kind="stable")
    twins = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    opposite = np.roll(faces, -2, axis=1).ravel()
    return np.column_stack([ends[order[twins]], opposite[order[twins]], opposite[order[twins + 1]]])


def twin_half_edges(faces: np.ndarray) -> tuple[np.ndarray, int]:
    """The half-edges [E, 2] of each edge between just two faces, and how many edges have more faces than that."""
    _, keys = _half_edges(faces)
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    counts = np.diff(starts, append=len(keys))
    first, second = order[starts[counts == 2]], order[starts[counts == 2] + 1]
    twins = np.column_stack([np.minimum(first, second), np.maximum(first, second)])
    return twins[first // 3 != second // 3], int((counts > 2).sum())


def pieces(faces: np.ndarray) -> np.ndarray:
    """The connected piece that each face belongs to, [F]."""
    ends = faces.ravel(), np.roll(faces, -1, axis=1).ravel()
    links = sparse.csr_array((np.ones(faces.size), ends), shape=(faces.max() + 1,) * 2)
    return connected_components(links, directed=False)[1][faces[:, 0]]


def grown(faces: np.ndarray, selected: np.ndarray, rings: int) -> np.ndarray:
    """The mask `selected` [F], widened by whole rings of neighbouring faces."""
    touched = np.zeros(faces.max() + 1, bool)
    for _ in range(rings):
        touched[faces[selected]] = True
        selected = touched[faces[:, 0]] | touched[faces[:, 1]] | touched[faces[:, 2]]
    return selected
