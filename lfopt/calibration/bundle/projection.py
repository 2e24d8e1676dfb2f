"""Projection through COLMAP's camera models, with analytic derivatives.

Every model is a special case of one general lens. A pose is R and the centre c, and moves as exp([ω]×)·R and c + δ,
so the derivatives do not depend on how far the scene lies from the origin.
"""

from typing import NamedTuple

import numpy as np

from lfopt.calibration.bundle.intrinsics import GENERAL
from lfopt.jit import exact_kernel, read_only
from lfopt.threads import for_ranges

FX, FY, CX, CY, P1, P2, K1, K2, K3, K4, D1, D2, D3 = range(len(GENERAL))
POSE = 6  # unknowns of a pose: the rotation ω, then the shift δ
NEAR_AXIS = 1e-8  # squared radius at z = 1; below it arctan(r)/r is replaced by its series, to avoid 0/0


class BundleArrays(NamedTuple):
    """The unknowns of a bundle, as the plain arrays that kernels take."""

    R: np.ndarray
    centres: np.ndarray
    lenses: np.ndarray
    fisheye: np.ndarray
    lens_of: np.ndarray
    points: np.ndarray


def project(arrays: BundleArrays, camera_of: np.ndarray, point_of: np.ndarray) -> np.ndarray:
    """The pixel of every observation, [N, 2]. A point behind a camera projects through its centre, as in BAL."""
    pixels = np.empty((len(camera_of), 2))
    for_ranges(_project, len(pixels), BundleArrays(*_plain(*arrays)), *_plain(camera_of, point_of), pixels)
    return pixels


def derivatives(
    arrays: BundleArrays, camera_of: np.ndarray, point_of: np.ndarray, slots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Derivatives of those pixels by the pose and free intrinsics [N, 2, 6 + free], and by the point [N, 2, 3].

    `slots` [lenses, len(GENERAL)] says which of its lens's free parameters each general one follows, or −1.
    """
    by_camera = np.zeros((len(camera_of), 2, POSE + slots.max(initial=-1) + 1))
    by_point = np.empty((len(camera_of), 2, 3))
    inputs = BundleArrays(*_plain(*arrays)), *_plain(camera_of, point_of, slots)
    for_ranges(_differentiate, len(camera_of), *inputs, by_camera, by_point)
    return by_camera, by_point


def _plain(*arrays: np.ndarray) -> list[np.ndarray]:
    return [read_only(array, array.dtype.type) for array in arrays]


@exact_kernel
def _to_camera(R: np.ndarray, centres: np.ndarray, camera: int, points: np.ndarray, point: int) -> tuple:
    x, y, z = (
        points[point, 0] - centres[camera, 0],
        points[point, 1] - centres[camera, 1],
        points[point, 2] - centres[camera, 2],
    )
    return (
        R[camera, 0, 0] * x + R[camera, 0, 1] * y + R[camera, 0, 2] * z,
        R[camera, 1, 0] * x + R[camera, 1, 1] * y + R[camera, 1, 2] * z,
        R[camera, 2, 0] * x + R[camera, 2, 1] * y + R[camera, 2, 2] * z,
    )


@exact_kernel
def _shrink(squared: float, fisheye: bool) -> tuple[float, float]:
    """arctan(r)/r for a fisheye, else 1; and its derivative by r²."""
    if not fisheye:
        return 1.0, 0.0
    if squared < NEAR_AXIS:
        return 1 - squared / 3, -1 / 3
    shrink = np.arctan(np.sqrt(squared)) / np.sqrt(squared)
    return shrink, (1 / (1 + squared) - shrink) / (2 * squared)


@exact_kernel
def _radial(lens: np.ndarray, s: float) -> tuple[float, float, float]:
    """The factor on the radius at s = r², its derivative by s, and the reciprocal of its divisor."""
    top = 1 + s * (lens[K1] + s * (lens[K2] + s * (lens[K3] + s * lens[K4])))
    top_slope = lens[K1] + s * (2 * lens[K2] + s * (3 * lens[K3] + s * 4 * lens[K4]))
    reciprocal = 1 / (1 + s * (lens[D1] + s * (lens[D2] + s * lens[D3])))
    bottom_slope = lens[D1] + s * (2 * lens[D2] + s * 3 * lens[D3])
    return top * reciprocal, (top_slope - top * reciprocal * bottom_slope) * reciprocal, reciprocal


@exact_kernel
def _distort(lens: np.ndarray, x: float, y: float, factor: float) -> tuple[float, float]:
    return (
        x * factor + 2 * lens[P1] * x * y + lens[P2] * (3 * x * x + y * y),
        y * factor + 2 * lens[P2] * x * y + lens[P1] * (x * x + 3 * y * y),
    )


@exact_kernel
def _project(
    start: int, stop: int, arrays: BundleArrays, camera_of: np.ndarray, point_of: np.ndarray, pixels: np.ndarray
) -> None:
    R, centres, lenses, fisheye, lens_of, points = arrays
    for n in range(start, stop):
        index = lens_of[camera_of[n]]
        lens = lenses[index]
        x, y, z = _to_camera(R, centres, camera_of[n], points, point_of[n])
        a, b = x / z, y / z
        shrink, _ = _shrink(a * a + b * b, fisheye[index])
        a, b = a * shrink, b * shrink
        u, v = _distort(lens, a, b, _radial(lens, a * a + b * b)[0])
        pixels[n, 0], pixels[n, 1] = lens[FX] * u + lens[CX], lens[FY] * v + lens[CY]


@exact_kernel
def _lens_derivatives(lens: np.ndarray, x: float, y: float, by_lens: np.ndarray) -> tuple[float, float, float]:
    """Fills the pixel's derivatives by the general lens; returns the symmetric derivative of `_distort` by x and y."""
    s = x * x + y * y
    factor, slope, reciprocal = _radial(lens, s)
    by_lens[0, FX], by_lens[1, FY] = _distort(lens, x, y, factor)
    by_lens[0, CX] = by_lens[1, CY] = 1.0
    by_lens[0, P1], by_lens[1, P1] = lens[FX] * 2 * x * y, lens[FY] * (s + 2 * y * y)
    by_lens[0, P2], by_lens[1, P2] = lens[FX] * (s + 2 * x * x), lens[FY] * 2 * x * y
    power = reciprocal
    for order in range(K4 - K1 + 1):
        power *= s
        by_lens[0, K1 + order], by_lens[1, K1 + order] = lens[FX] * x * power, lens[FY] * y * power
    for order in range(D3 - D1 + 1):
        for row in range(2):
            by_lens[row, D1 + order] = -factor * by_lens[row, K1 + order]
    return (
        factor + 2 * x * x * slope + 2 * lens[P1] * y + 6 * lens[P2] * x,
        2 * x * y * slope + 2 * lens[P1] * x + 2 * lens[P2] * y,
        factor + 2 * y * y * slope + 2 * lens[P2] * x + 6 * lens[P1] * y,
    )


@exact_kernel
def _differentiate(
    start: int,
    stop: int,
    arrays: BundleArrays,
    camera_of: np.ndarray,
    point_of: np.ndarray,
    slots: np.ndarray,
    by_camera: np.ndarray,
    by_point: np.ndarray,
) -> None:
    R, centres, lenses, fisheye, lens_of, points = arrays
    by_lens = np.zeros((2, lenses.shape[1]))
    for n in range(start, stop):
        camera, index = camera_of[n], lens_of[camera_of[n]]
        x, y, z = _to_camera(R, centres, camera, points, point_of[n])
        a, b = x / z, y / z
        shrink, slope = _shrink(a * a + b * b, fisheye[index])
        xx, xy, yy = _lens_derivatives(lenses[index], a * shrink, b * shrink, by_lens)
        for row in range(2):
            first, second = (xx, xy) if row == 0 else (xy, yy)
            along, gain = 2 * slope * (first * a + second * b), lenses[index, FX + row] / z
            # The derivative g by the point p in the camera's frame; by ω it is then p × g.
            gx, gy = gain * (first * shrink + along * a), gain * (second * shrink + along * b)
            gz = -(gx * a + gy * b)
            by_camera[n, row, 0] = y * gz - z * gy
            by_camera[n, row, 1] = z * gx - x * gz
            by_camera[n, row, 2] = x * gy - y * gx
            for axis in range(3):
                by_point[n, row, axis] = gx * R[camera, 0, axis] + gy * R[camera, 1, axis] + gz * R[camera, 2, axis]
                by_camera[n, row, 3 + axis] = -by_point[n, row, axis]
            for place in range(slots.shape[1]):
                if slots[index, place] >= 0:
                    by_camera[n, row, POSE + slots[index, place]] += by_lens[row, place]
