"""Neighbourhoods in any triangle mesh, manifold or not."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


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
