"""The derivative of a target's error by a move of its occluding contours, which changes no depth inside a face.

A contour runs between neighbouring pixels. Its derivative is the central difference of moving it by one pixel: the near
pixel takes the far one's depth, or the far one the near one's.
"""

import numpy as np

from lfopt.jit import kernel
from lfopt.lumigraph.cpu.gather import depth_shares
from lfopt.lumigraph.cpu.raster import project
from lfopt.lumigraph.weights import KINK
from lfopt.scene import Camera, Mesh


def contour_pairs(inverse_depth: np.ndarray, weights: np.ndarray, jump: float) -> np.ndarray:
    """The flat indices [2, N] of the near and the far pixel on each contour, among the pixels with `weights` [H, W].

    Their inverse depths differ by `jump` more than their slopes explain, or one of them is empty.
    """
    room = np.empty((2, 2 * inverse_depth.size), np.int32)
    return room[:, : _find_pairs(inverse_depth.ravel(), weights.ravel(), weights.shape[1], jump, room)].copy()


def add_contour_terms(
    mesh: Mesh, camera: Camera, triangle: np.ndarray, pairs: np.ndarray, changes: np.ndarray, terms: np.ndarray,
    gains: np.ndarray,
) -> None:  # fmt: skip
    """`changes` [2, N] is what a near pixel would cost more if the contour drew back, and a far one if it grew."""
    _add_pairs(project(mesh.vertices, camera), mesh.faces, camera.K @ camera.R, triangle, pairs, changes, terms, gains)


@kernel
def _find_pairs(depths: np.ndarray, counted: np.ndarray, width: int, jump: float, pairs: np.ndarray) -> int:
    """Returns their count."""
    count = 0
    for row in range(1, len(depths) // width - 2):
        for one in range(row * width + 1, (row + 1) * width - 2):
            here, right, below = depths[np.uint64(one)], depths[np.uint64(one + 1)], depths[np.uint64(one + width)]
            least, most = min(min(here, right), below), max(max(here, right), below)
            if most - least <= (jump if least > 0 else 0.0):
                continue
            for step in (1, width):
                other = one + step
                gap = abs(depths[one] - depths[other])
                empty = min(depths[one], depths[other]) == 0
                if (gap > jump or (empty and gap > 0)) and min(counted[one], counted[other]) > 0:
                    slope = min(abs(depths[one] - depths[one - step]), abs(depths[other] - depths[other + step]))
                    if empty or gap > jump + 2 * slope:
                        nearer = depths[one] > depths[other]
                        pairs[0, count], pairs[1, count] = (one, other) if nearer else (other, one)
                        count += 1
    return count


@kernel
def _add_pairs(
    points: np.ndarray, faces: np.ndarray, warp: np.ndarray, triangle: np.ndarray, pairs: np.ndarray,
    changes: np.ndarray, terms: np.ndarray, gains: np.ndarray,
) -> None:  # fmt: skip
    for entry in range(pairs.shape[1]):
        row, column = divmod(pairs[0, entry], triangle.shape[1])
        face, towards = np.uint32(triangle[row, column]), pairs[1, entry] - pairs[0, entry]
        shares = depth_shares(points, faces, face, column + 0.5, row + 0.5)[0]
        slope = (changes[1, entry] - changes[0, entry]) / 2
        curvature = max(changes[1, entry] + changes[0, entry], 0) / KINK + abs(slope)
        gains[face] += slope * slope / (curvature + 1e-9)
        axis, place = (0, column + 0.5) if abs(towards) == 1 else (1, row + 0.5)
        x, y, z = (
            warp[axis, 0] - place * warp[2, 0],
            warp[axis, 1] - place * warp[2, 1],
            warp[axis, 2] - place * warp[2, 2],
        )
        inverse_depth = shares[0] + shares[1] + shares[2]
        for corner in range(3):  # each corner takes its share of the whole curvature, which errs towards short steps
            g, h = slope * np.sign(towards) * shares[corner], curvature * max(shares[corner], 0.0) * inverse_depth
            added = g * x, g * y, g * z, h * x * x, h * y * y, h * z * z, h * x * y, h * x * z, h * y * z
            for term in range(9):
                terms[faces[face, corner], term] += added[term]
