"""How well each facet's patch matches in its host's partners, and the derivatives of that.

Shapes are in C hosts, N facets a host, P partners a host and S samples a patch.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lfopt.jit import inlined, kernel, subroutine
from lfopt.proxy.poses.facets import Facets
from lfopt.proxy.poses.pyramid import PyramidLevel
from lfopt.scene import Camera
from lfopt.threads import for_ranges

_STEPS = 1.5 * np.arange(-2, 3)  # pixels of the level; a wider patch is more distinctive, but less planar
PATTERN = np.stack(np.meshgrid(_STEPS, _STEPS)).reshape(2, -1)  # a facet's samples, in pixels of the level
SAMPLES = PATTERN.shape[1]
NOISE = 1.0  # grey levels; normalising a patch of less contrast damps it instead of amplifying its noise
BORDER = 1.0  # pixels between a patch and the picture's edge, which leave it room to move
MISMATCH = 0.05  # the squared residual of a patch at which Cauchy's loss halves its weight
_X, _Y, _Z, _PARALLAX, _VALUE, _BY_X, _BY_Y = range(7)  # the rows of a warped patch


class Warps(NamedTuple):
    """A host's pixel p of parallax d lies at `homographies`·p + d·`epipoles` in the indices of a partner's picture.

    Attributes:
        homographies, epipoles: [C, P, 3, 3] and [C, P, 3].
        K, inverse_K: Each partner's intrinsics for those indices, [C, P, 3, 3].
    """

    homographies: np.ndarray
    epipoles: np.ndarray
    K: np.ndarray
    inverse_K: np.ndarray


class PatchEquations(NamedTuple):
    """JᵀJ and JᵀR under Cauchy's weights, in each partner's move against its host [6] and each facet's plane [3]."""

    poses: np.ndarray  # [C, P, 6, 6]
    coupling: np.ndarray  # [C, N, 3, P, 6]
    planes: np.ndarray  # [C, N, 3, 3]
    by_poses: np.ndarray  # [C, P, 6]
    by_planes: np.ndarray  # [C, N, 3]


def relative_poses(cameras: Sequence[Camera], partners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R [C, P, 3, 3] and t [C, P, 3] that take a point from each host's frame into its partners'."""
    R, centres = np.array([camera.R for camera in cameras]), np.array([camera.centre for camera in cameras])
    shifts = np.einsum("cpij,cpj->cpi", R[partners], centres[:, None] - centres[partners])
    return R[partners] @ R.swapaxes(1, 2)[:, None], shifts


class PhotoConsistency:
    """The facets on one level. `used` [C, N, P] marks the patches that start inside both pictures, and stays fixed."""

    def __init__(self, level: PyramidLevel, facets: Facets, cameras: Sequence[Camera], planes: np.ndarray) -> None:
        self._level, self._facets = level, facets
        self._patches = np.zeros((*planes.shape[:2], SAMPLES), np.float32)
        self.used = facets.visible.copy()
        self._run(_cut_patches, cameras, planes)

    def squares(self, cameras: Sequence[Camera], planes: np.ndarray) -> np.ndarray:
        """Squared residuals [C, N, P], about 2·(1 − the normalised cross-correlation); 0 where not `used`."""
        squares = np.zeros(self.used.shape)
        self._run(_compare, cameras, planes, squares)
        return squares

    def equations(self, cameras: Sequence[Camera], planes: np.ndarray) -> PatchEquations:
        C, N, P = self.used.shape
        sums = PatchEquations(*map(np.zeros, [(C, P, 6, 6), (C, N, 3, P, 6), (C, N, 3, 3), (C, P, 6), (C, N, 3)]))
        self._run(_linearize, cameras, planes, sums)
        return sums

    def _run(self, work: Callable[..., None], cameras: Sequence[Camera], planes: np.ndarray, *outputs: object) -> None:
        facets, K = self._facets, np.array([camera.K for camera in cameras])
        R, t = relative_poses(cameras, facets.partners)
        on_level = K * np.column_stack([self._level.zooms, np.ones(len(K))])[:, :, None]
        on_level[:, :2, 2] -= 0.5
        theirs = on_level[facets.partners]
        epipoles = np.einsum("cpij,cpj->cpi", theirs, t) / facets.parallax[:, None, None]
        warps = Warps(theirs @ R @ np.linalg.inv(K)[:, None], epipoles, theirs, np.linalg.inv(theirs))
        for_ranges(work, len(K), self._level, facets, warps, planes, self._patches, self.used, *outputs)


@inlined
def _warp(
    warps: Warps, host: int, slot: int, pixel: np.ndarray, plane: np.ndarray, scale: float, patch: np.ndarray
) -> None:
    H, epipole = warps.homographies[host, slot], warps.epipoles[host, slot]
    for sample in range(SAMPLES):
        across, down = PATTERN[0, sample] / scale, PATTERN[1, sample] / scale
        x, y, parallax = pixel[0] + across, pixel[1] + down, plane[0] + plane[1] * across + plane[2] * down
        z = max(H[2, 0] * x + H[2, 1] * y + H[2, 2] + epipole[2] * parallax, 1e-6)
        patch[_X, sample] = (H[0, 0] * x + H[0, 1] * y + H[0, 2] + epipole[0] * parallax) / z
        patch[_Y, sample] = (H[1, 0] * x + H[1, 1] * y + H[1, 2] + epipole[1] * parallax) / z
        patch[_Z, sample], patch[_PARALLAX, sample] = z, parallax


@inlined
def _lies_within(level: PyramidLevel, view: int, patch: np.ndarray) -> bool:
    """Whether a patch lies wholly on opaque pixels, clear of the border."""
    first, width, height = level.layout[view, 0], level.layout[view, 1], level.layout[view, 2]
    for sample in range(SAMPLES):
        x, y = patch[_X, sample], patch[_Y, sample]
        inside = BORDER < x < width - 1 - BORDER and BORDER < y < height - 1 - BORDER
        if not (inside and level.opaque[first + int(y + 0.5) * width + int(x + 0.5)]):
            return False
    return True


@subroutine
def _read(level: PyramidLevel, view: int, patch: np.ndarray) -> float:
    """Samples values and gradients. Brings the values to zero mean and unit length, and returns their old length."""
    first, width, height = level.layout[view, 0], level.layout[view, 1], level.layout[view, 2]
    values, total, squares = level.values, 0.0, 0.0
    for sample in range(SAMPLES):
        x, y = min(max(patch[_X, sample], 0), width - 1.001), min(max(patch[_Y, sample], 0), height - 1.001)
        at, across, down = first + int(y) * width + int(x), x - int(x), y - int(y)
        upper_slope, lower_slope = values[at + 1] - values[at], values[at + width + 1] - values[at + width]
        upper, lower = values[at] + across * upper_slope, values[at + width] + across * lower_slope
        patch[_BY_X, sample], patch[_BY_Y, sample] = upper_slope + down * (lower_slope - upper_slope), lower - upper
        patch[_VALUE, sample] = value = upper + down * (lower - upper)
        total, squares = total + value, squares + value * value
    length = math.sqrt(squares - total * total / SAMPLES + SAMPLES * NOISE**2)
    for sample in range(SAMPLES):
        patch[_VALUE, sample] = (patch[_VALUE, sample] - total / SAMPLES) / length
    return length


@inlined
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for sample in range(SAMPLES):
        total += first[sample] * second[sample]
    return total


@inlined
def _residuals(patch: np.ndarray, wanted: np.ndarray, residuals: np.ndarray) -> float:
    """Fills `residuals`, and returns their squared length."""
    for sample in range(SAMPLES):
        residuals[sample] = patch[_VALUE, sample] - wanted[sample]
    return _dot(residuals, residuals)


@inlined
def _differentiate(
    warps: Warps, host: int, slot: int, parallax: float, scale: float, patch: np.ndarray, jacobian: np.ndarray
) -> None:
    """The derivatives [9, S] of the grey values by the partner's turn and shift, and by the plane."""
    K, back, epipole = warps.K[host, slot], warps.inverse_K[host, slot], warps.epipoles[host, slot]
    for sample in range(SAMPLES):
        x, y, by_x, by_y = patch[_X, sample], patch[_Y, sample], patch[_BY_X, sample], patch[_BY_Y, sample]
        by_z = -by_x * x - by_y * y
        ray_x, ray_y = back[0, 0] * x + back[0, 1] * y + back[0, 2], back[1, 1] * y + back[1, 2]
        a, b, c = K[0, 0] * by_x, K[0, 1] * by_x + K[1, 1] * by_y, K[0, 2] * by_x + K[1, 2] * by_y + by_z
        jacobian[0, sample], jacobian[1, sample] = ray_y * c - b, a - ray_x * c
        jacobian[2, sample] = ray_x * b - ray_y * a
        near = patch[_PARALLAX, sample] / (parallax * patch[_Z, sample])
        jacobian[3, sample], jacobian[4, sample], jacobian[5, sample] = a * near, b * near, c * near
        slide = (epipole[0] * by_x + epipole[1] * by_y + epipole[2] * by_z) / patch[_Z, sample]
        jacobian[6, sample] = slide
        jacobian[7, sample], jacobian[8, sample] = (
            slide * PATTERN[0, sample] / scale,
            slide * PATTERN[1, sample] / scale,
        )


@inlined
def _through_normalisation(values: np.ndarray, length: float, jacobian: np.ndarray) -> None:
    """The chain rule of the normalisation: removes from each row its mean and its component along the patch."""
    for row in range(9):
        mean, along = 0.0, _dot(jacobian[row], values)
        for sample in range(SAMPLES):
            mean += jacobian[row, sample] / SAMPLES
        for sample in range(SAMPLES):
            jacobian[row, sample] = (jacobian[row, sample] - mean - along * values[sample]) * (1 / length)


@inlined
def _add_patch(
    jacobian: np.ndarray, residuals: np.ndarray, weight: float, host: int, facet: int, slot: int, sums: PatchEquations
) -> None:
    for row in range(6):
        sums.by_poses[host, slot, row] += weight * _dot(jacobian[row], residuals)
        for column in range(row + 1):
            sums.poses[host, slot, row, column] += weight * _dot(jacobian[row], jacobian[column])
            sums.poses[host, slot, column, row] = sums.poses[host, slot, row, column]
    for row in range(3):
        sums.by_planes[host, facet, row] += weight * _dot(jacobian[6 + row], residuals)
        for column in range(6):
            sums.coupling[host, facet, row, slot, column] = weight * _dot(jacobian[6 + row], jacobian[column])
        for column in range(3):
            sums.planes[host, facet, row, column] += weight * _dot(jacobian[6 + row], jacobian[6 + column])


@kernel
def _cut_patches(
    first: int, last: int, level: PyramidLevel, facets: Facets, warps: Warps, planes: np.ndarray, patches: np.ndarray,
    used: np.ndarray,
) -> None:  # fmt: skip
    """Fills the hosts' `patches`, and clears `used` where either picture does not hold one."""
    patch = np.empty((7, SAMPLES))
    for host in range(first, last):
        for facet in range(used.shape[1]):
            pixel = facets.pixels[host, facet]
            for sample in range(SAMPLES):
                patch[_X, sample] = (pixel[0] + PATTERN[0, sample] / level.scale) * level.zooms[host, 0] - 0.5
                patch[_Y, sample] = (pixel[1] + PATTERN[1, sample] / level.scale) * level.zooms[host, 1] - 0.5
            held = _lies_within(level, host, patch)
            _read(level, host, patch)
            for sample in range(SAMPLES):
                patches[host, facet, sample] = patch[_VALUE, sample]
            for slot in range(used.shape[2]):
                if used[host, facet, slot]:
                    _warp(warps, host, slot, pixel, planes[host, facet], level.scale, patch)
                    used[host, facet, slot] = held and _lies_within(level, facets.partners[host, slot], patch)


@kernel
def _compare(
    first: int, last: int, level: PyramidLevel, facets: Facets, warps: Warps, planes: np.ndarray, patches: np.ndarray,
    used: np.ndarray, squares: np.ndarray,
) -> None:  # fmt: skip
    patch, residuals = np.empty((7, SAMPLES)), np.empty(SAMPLES)
    for host in range(first, last):
        for slot in range(used.shape[2]):
            for facet in range(used.shape[1]):
                if used[host, facet, slot]:
                    _warp(warps, host, slot, facets.pixels[host, facet], planes[host, facet], level.scale, patch)
                    _read(level, facets.partners[host, slot], patch)
                    squares[host, facet, slot] = _residuals(patch, patches[host, facet], residuals)


@kernel
def _linearize(
    first: int, last: int, level: PyramidLevel, facets: Facets, warps: Warps, planes: np.ndarray, patches: np.ndarray,
    used: np.ndarray, sums: PatchEquations,
) -> None:  # fmt: skip
    # In double precision: JᵀJ is singular along moves of the whole world, and rounding must not outweigh the prior.
    patch, residuals, jacobian = np.empty((7, SAMPLES)), np.empty(SAMPLES), np.empty((9, SAMPLES))
    for host in range(first, last):
        for slot in range(used.shape[2]):
            for facet in range(used.shape[1]):
                if used[host, facet, slot]:
                    _warp(warps, host, slot, facets.pixels[host, facet], planes[host, facet], level.scale, patch)
                    length = _read(level, facets.partners[host, slot], patch)
                    weight = 1 / (1 + _residuals(patch, patches[host, facet], residuals) / MISMATCH)
                    _differentiate(warps, host, slot, facets.parallax[host], level.scale, patch, jacobian)
                    _through_normalisation(patch[_VALUE], length, jacobian)
                    _add_patch(jacobian, residuals, weight, host, facet, slot, sums)
