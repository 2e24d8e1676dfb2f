"""Cuts polygons into triangles that cover them exactly."""

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.limits import MAX_CORNERS, MAX_FACES, check_limit


def triangulated(vertices: np.ndarray, corners: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The triangles [F, 3] of polygons of `sizes` [P], whose `corners` index `vertices` one polygon after another.

    They keep the polygons' order and winding. A polygon is cut as a fan from its first corner, unless that would fold.
    """
    if len(corners) and (corners.min() < 0 or corners.max() >= len(vertices)):
        raise InputError(
            f"faces must index the {len(vertices)} vertices, but run from {corners.min()} to {corners.max()}."
        )
    if (sizes == 3).all():
        return corners.reshape(-1, 3)
    check_limit("a polygon", int(sizes.max()), MAX_CORNERS, "corners")
    starts, sizes = (np.cumsum(sizes) - sizes)[sizes >= 3], sizes[sizes >= 3]  # points and lines have no area
    counts = sizes - 2
    check_limit("its polygons", int(counts.sum()), MAX_FACES, "triangles")
    owners, firsts = np.repeat(np.arange(len(sizes)), counts), np.cumsum(counts) - counts
    steps = np.arange(len(owners)) - firsts[owners]
    faces = corners[starts[owners, None] + np.column_stack([0 * steps, steps + 1, steps + 2])]
    if not len(faces):
        return faces

    areas = np.cross(*(vertices[faces[:, corner]] - vertices[faces[:, 0]] for corner in (1, 2)))
    normals = np.add.reduceat(areas, firsts)
    folded = np.logical_or.reduceat(np.einsum("fi,fi->f", areas, normals[owners]) <= 0, firsts) & normals.any(1)
    quads = folded & (sizes == 4)  # their other diagonal lies inside
    for half, order in enumerate(([1, 2, 3], [1, 3, 0])):
        faces[firsts[quads] + half] = corners[starts[quads, None] + order]
    kept = np.ones(len(faces), bool)
    for polygon in np.flatnonzero(folded & (sizes > 4)):
        ring, first = corners[starts[polygon] : starts[polygon] + sizes[polygon]], firsts[polygon]
        ears = ring[_ears(vertices[ring], normals[polygon])][: counts[polygon]]
        faces[first : first + len(ears)] = ears
        kept[first + len(ears) : first + counts[polygon]] = False
    return faces[kept]


def _ears(ring: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Triangles [F, 3] of the points `ring` [N, 3], by ear clipping in the plane of two axes, wound about `normal`."""
    from mapbox_earcut import triangulate_float64

    flat = np.delete(ring - ring[0], np.abs(normal).argmax(), axis=1)
    ears = triangulate_float64(np.ascontiguousarray(flat), np.array([len(ring)], np.uint32)).reshape(-1, 3)
    first, second, third = ring[ears].transpose(1, 0, 2)
    return ears if np.cross(second - first, third - first).sum(0) @ normal >= 0 else ears[:, ::-1]
