"""A texture as a GPU samples it, trilinearly from its mip levels, and the way back from samples to texels."""

import numpy as np

from lfopt.jit import inlined, kernel
from lfopt.scene import Camera, Mesh
from lfopt.threads import for_ranges

f32 = np.float32
u64 = np.uint64
CHANNELS = 4  # three colours and a weight, which fill one vector
SMALLEST_LEVEL = 16  # texels to a side; coarser levels serve only faces that are seen edge-on


class Mipmaps:
    """`levels` [side, side, 4] with falling sides, at first all zero.

    A *lookup* is a row of u, v and the level of detail, which counts halvings from the first level.
    """

    def __init__(self, side: int, dtype: type = f32) -> None:
        self._sides = side >> np.arange(max(2, (side // SMALLEST_LEVEL).bit_length()))
        self._starts = np.append(0, np.cumsum(self._sides**2))
        self._texels: np.ndarray = np.zeros((self._starts[-1], CHANNELS), dtype)
        parts = np.split(self._texels, self._starts[1:-1])
        self.levels = [part.reshape(each, each, CHANNELS) for part, each in zip(parts, self._sides, strict=True)]

    def reduce(self) -> None:
        """Makes each level from the one before."""
        for fine, coarse in zip(self.levels, self.levels[1:], strict=False):
            for_ranges(_halve, len(coarse), fine, f32(0.5 * (fine.dtype != f32)), coarse)

    def sample(self, lookups: np.ndarray) -> np.ndarray:
        """[N, 4] at `lookups` [N, 3]."""
        values = np.zeros((len(lookups), CHANNELS), f32)
        for_ranges(_sample, len(lookups), self._texels, self._starts, self._sides, lookups, values)
        return values

    def splat(self, lookups: np.ndarray, values: np.ndarray) -> None:
        """Adds `values` [N, 4] to the texels that `sample` would read, in the same shares."""
        _splat(self._texels, self._starts, self._sides, lookups, values)

    def collapse(self) -> np.ndarray:
        """Hands what was splatted into coarse levels down to the first, and returns that.

        The transpose of `reduce` would leave square blocks, which show in a close view, so this enlarges smoothly.
        """
        for coarse, fine in zip(self.levels[::-1], self.levels[-2::-1], strict=False):
            for_ranges(_add_enlarged, len(fine), coarse, fine)
        return self.levels[0]

    def clear(self) -> None:
        self._texels.fill(0)


def lookups_of(
    mesh: Mesh, uv: np.ndarray, side: int, camera: Camera, pixels: np.ndarray, faces: np.ndarray
) -> np.ndarray:
    """The lookups [N, 3] of the `pixels` [N] that show `faces` [N], in a texture with the corners `uv` [F, 3, 2]."""
    projected = mesh.vertices @ camera.matrix[:, :3].T + camera.matrix[:, 3]
    lookups = np.empty((len(pixels), 3), f32)
    for_ranges(_locate, len(pixels), projected, mesh.faces, uv, camera.width, pixels, faces, lookups)
    lookups[:, 2] = np.log2(np.maximum(lookups[:, 2] * side, 1))
    return lookups


@kernel
def _locate(
    start: int, stop: int, projected: np.ndarray, corners: np.ndarray, uv: np.ndarray, width: int,
    pixels: np.ndarray, faces: np.ndarray, lookups: np.ndarray,
) -> None:  # fmt: skip
    """Each pixel's u and v, and the longer of their steps to the next column and to the next row."""
    to_uv, face = np.zeros((3, 3)), -1  # the face's homography from the picture to the texture
    for index in range(start, stop):
        if faces[index] != face:
            face, to_uv[:] = faces[index], 0
            for corner in range(3):
                one, other = corners[face, (corner + 1) % 3], corners[face, (corner + 2) % 3]
                for axis in range(3):
                    i, j = (axis + 1) % 3, (axis + 2) % 3
                    edge = projected[one, i] * projected[other, j] - projected[one, j] * projected[other, i]
                    to_uv[0, axis] += edge * uv[face, corner, 0]
                    to_uv[1, axis] += edge * uv[face, corner, 1]
                    to_uv[2, axis] += edge
        x, y = pixels[index] % width + 0.5, pixels[index] // width + 0.5
        scale = to_uv[2, 0] * x + to_uv[2, 1] * y + to_uv[2, 2]
        scale = 1 / scale if scale else 0.0  # a face seen exactly edge-on
        u = (to_uv[0, 0] * x + to_uv[0, 1] * y + to_uv[0, 2]) * scale
        v = (to_uv[1, 0] * x + to_uv[1, 1] * y + to_uv[1, 2]) * scale
        across = (to_uv[0, 0] - u * to_uv[2, 0]) ** 2 + (to_uv[1, 0] - v * to_uv[2, 0]) ** 2
        down = (to_uv[0, 1] - u * to_uv[2, 1]) ** 2 + (to_uv[1, 1] - v * to_uv[2, 1]) ** 2
        lookups[index, 0], lookups[index, 1] = u, v
        lookups[index, 2] = min(np.sqrt(max(across, down)) * abs(scale), 1)


@inlined
def between(place: f32, count: int) -> tuple[int, f32]:
    """The first of the two of `count` entries that `place` lies between, and the share of the second."""
    place = min(max(place, f32(0)), f32(count - 1))
    first = min(int(place), count - 2)
    return first, place - f32(first)


@inlined
def _taps(u: f32, v: f32, start: int, side: int, share: f32) -> tuple[tuple[u64, ...], tuple[f32, ...]]:
    """The four texels round a place in one level, and how they divide its `share`."""
    (column, right), (row, lower) = between(u * f32(side) - f32(0.5), side), between(v * f32(side) - f32(0.5), side)
    first, below, left = start + row * side + column, share * lower, f32(1) - right
    texels = u64(first), u64(first + 1), u64(first + side), u64(first + side + 1)
    return texels, ((share - below) * left, (share - below) * right, below * left, below * right)


@kernel
def _sample(
    start: int, stop: int, texels: np.ndarray, starts: np.ndarray, sides: np.ndarray, lookups: np.ndarray,
    values: np.ndarray,
) -> None:  # fmt: skip
    for index in range(start, stop):
        level, coarser = between(lookups[index, 2], len(sides))
        for step in range(1 + (coarser > 0)):
            share = coarser if step else f32(1) - coarser
            (a, b, c, d), w = _taps(
                lookups[index, 0], lookups[index, 1], starts[level + step], sides[level + step], share
            )
            for k in range(CHANNELS):
                upper = w[0] * f32(texels[a, k]) + w[1] * f32(texels[b, k])
                values[index, k] += upper + w[2] * f32(texels[c, k]) + w[3] * f32(texels[d, k])


@kernel
def _splat(texels: np.ndarray, starts: np.ndarray, sides: np.ndarray, lookups: np.ndarray, values: np.ndarray) -> None:
    for index in range(len(lookups)):
        level, coarser = between(lookups[index, 2], len(sides))
        value = values[index, 0], values[index, 1], values[index, 2], values[index, 3]
        for step in range(1 + (coarser > 0)):
            share = coarser if step else f32(1) - coarser
            taps, w = _taps(lookups[index, 0], lookups[index, 1], starts[level + step], sides[level + step], share)
            for tap in range(4):
                for k in range(CHANNELS):
                    texels[taps[tap], k] += w[tap] * value[k]


@kernel
def _halve(top: int, bottom: int, fine: np.ndarray, rounding: f32, coarse: np.ndarray) -> None:
    ratio = len(fine) / len(coarse)  # a little over 2 for an odd side
    for row in range(top, bottom):
        upper = int((row + 0.5) * ratio - 0.5)
        one, other = fine[upper], fine[upper + 1]
        for column in range(len(coarse)):
            left = int((column + 0.5) * ratio - 0.5)
            a, b = u64(left), u64(left + 1)
            for k in range(CHANNELS):
                coarse[row, column, k] = f32(0.25) * f32(one[a, k] + one[b, k] + other[a, k] + other[b, k]) + rounding


@kernel
def _add_enlarged(top: int, bottom: int, coarse: np.ndarray, fine: np.ndarray) -> None:
    ratio, line = f32(len(coarse) / len(fine)), np.empty_like(coarse[0])
    for row in range(top, bottom):
        upper, lower = between((f32(row) + f32(0.5)) * ratio - f32(0.5), len(coarse))
        for column in range(len(coarse)):
            for k in range(CHANNELS):
                above = coarse[upper, column, k]
                line[column, k] = f32(0.25) * (above + lower * (coarse[upper + 1, column, k] - above))
        for column in range(len(fine)):
            left, right = between((f32(column) + f32(0.5)) * ratio - f32(0.5), len(coarse))
            a, b = u64(left), u64(left + 1)
            for k in range(CHANNELS):
                fine[row, column, k] += line[a, k] + right * (line[b, k] - line[a, k])
