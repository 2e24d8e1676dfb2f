"""The zero surface of a field that is stored in blocks, by surface nets (Gibson 1998)."""

import numpy as np

from lfopt.scene import Mesh

_BITS = 21
_OFFSET = 1 << (_BITS - 1)
_PLACES = np.array([1 << 2 * _BITS, 1 << _BITS, 1])


def pack(coordinates: np.ndarray) -> np.ndarray:
    """One int64 for each whole-numbered point [..., 3]."""
    x, y, z = np.moveaxis(coordinates.clip(64 - _OFFSET, _OFFSET - 64).astype(np.int64) + _OFFSET, -1, 0)
    return x << 2 * _BITS | y << _BITS | z


def unpack(keys: np.ndarray) -> np.ndarray:
    return keys[:, None] // _PLACES % (1 << _BITS) - _OFFSET


def extract_surface(origins: np.ndarray, values: np.ndarray) -> Mesh | None:
    """A quad round every lattice edge on which `values` [B, n + 1, n + 1, n + 1] changes sign; NaN is unknown.

    Each cell's vertex is the mean of the crossings on its edges. The faces look towards positive values.
    """
    near = values[:, :-1, :-1, :-1]
    quads, crossings = [], []
    for axis, far in enumerate((values[:, 1:, :-1, :-1], values[:, :-1, 1:, :-1], values[:, :-1, :-1, 1:])):
        where = np.nonzero(((near < 0) & (far >= 0)) | ((near >= 0) & (far < 0)))
        starts, before, after = origins[where[0]] + np.stack(where[1:], 1), near[where], far[where]
        u, v = _PLACES[(axis + 1) % 3], _PLACES[(axis + 2) % 3]
        cells = pack(starts)[:, None] - np.array([u + v, v, 0, u])
        quads.append(np.where((before < 0)[:, None], cells, cells[:, ::-1]))
        crossings.append(starts + np.eye(3)[axis] * (before / (before - after))[:, None])
    _, corners = np.unique(np.concatenate(quads).ravel(), return_inverse=True)
    if not len(corners):
        return None
    sums = [np.bincount(corners, np.repeat(coordinate, 4)) for coordinate in np.concatenate(crossings).T]
    vertices = np.stack(sums, 1) / np.bincount(corners)[:, None]
    return Mesh(vertices, corners.reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3))
