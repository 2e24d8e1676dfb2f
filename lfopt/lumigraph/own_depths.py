"""What the proxy cannot hold: each source's own depth, kept only where it disagrees with the mesh.

For a new view the sources' depths are splatted into it, and vote at each pixel. The blend then shades the depth that
wins. It all happens on the host, so every backend is handed the same depths.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lfopt import simd
from lfopt.jit import kernel
from lfopt.scene import Camera, View
from lfopt.simd import LANES
from lfopt.threads import thread_map

WIDENING = 24.0  # the level at which an offset is twice its linear part; near the mesh levels are fine, far off coarse
FARTHEST_OFFSET = 0.1  # share of the mesh's inverse depth below which no offset goes, so no point passes infinity
QUORUM = 0.61  # share of the votes that must lie at a depth or before it; over ½, since splatting widens what is near
ABSTAINING = 0.2  # the weight of the vote for the mesh that a source casts where it sees nothing


@dataclass(frozen=True, eq=False)
class OwnDepth:
    """A view's inverse depths, as offsets from the mesh's.

    Attributes:
        levels: int8 [h, w], over the whole picture at a smaller size. They are 0 wherever the mesh will do.
        step: The inverse depth of one level, near 0.
    """

    levels: np.ndarray
    step: float

    def camera(self, photographed: Camera) -> Camera:
        return photographed.resized(*self.levels.shape[::-1])

    def inverse_depth(self, mesh: np.ndarray) -> np.ndarray:
        """From the mesh's [h, w], and 0 where that is. The last bit of each float tells whether it is off the mesh."""
        moved = self._moved(mesh, self.levels)
        return (moved.view(np.int32) & ~1 | ((self.levels != 0) & (mesh > 0))).view(np.float32)

    def opened(self, occluder: np.ndarray) -> np.ndarray:
        """The mesh's inverse depths at any size, moved back where the view sees through it.

        What lies before the mesh is not added: a single view's word for it would hide too much.
        """
        return self._moved(occluder, np.minimum(resampled(self.levels, occluder.shape), 0))

    def _moved(self, mesh: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return np.maximum(mesh + offsets(levels, self.step), np.float32(FARTHEST_OFFSET) * mesh) * (mesh > 0)


OwnDepths = Mapping[str, OwnDepth]
"""By the view's name."""


def offsets(levels: np.ndarray, step: float) -> np.ndarray:
    """In inverse depth, as float32."""
    levels = levels.astype(np.float32)
    return np.float32(step) * levels * (1 + np.square(levels / np.float32(WIDENING)))


def mean_focal(views: Sequence[View], own: OwnDepths) -> float:
    """The focal length of their maps, in the maps' pixels."""
    return float(np.mean([view.camera.focal * own[view.name].levels.shape[1] / view.camera.width for view in views]))


@kernel
def _splat(
    inverse_depth: np.ndarray, matrix: np.ndarray, corners: np.ndarray, landed: np.ndarray, bits: tuple[np.ndarray, ...]
) -> None:
    """Keeps the bits of the nearest point at each of the target's pixel `corners`, with the point's last bit.

    `matrix` [3, 4] takes a source's (x, y, 1, inverse depth) to the target's pixels. Floats sort as their bits do.
    `landed` is scratch for a row. `bits` are integer views of `corners`, flattened, of `landed` and of `inverse_depth`.
    """
    height, width = inverse_depth.shape
    places, (flat, ours, theirs) = np.empty(width, np.uint32), bits
    rows, columns = np.float32(corners.shape[0]), np.float32(corners.shape[1])
    (xx, xy, x0, xr), (yx, yy, y0, yr), (zx, zy, z0, zr) = matrix[0], matrix[1], matrix[2]
    half, zero = np.float32(0.5), np.float32(0)
    for row in range(height):
        y = np.float32(row) + half
        for column in range(width):
            x, rho = np.float32(np.int32(column)) + half, inverse_depth[row, column]
            z = zx * x + zy * y + z0 + zr * rho
            scale = np.float32(1) / max(z, np.float32(1e-9))
            u, v = (xx * x + xy * y + x0 + xr * rho) * scale + half, (yx * x + yy * y + y0 + yr * rho) * scale + half
            inside = (z > zero) & (u >= zero) & (u < columns) & (v >= zero) & (v < rows)
            places[column] = np.int32(v if inside else zero) * np.int32(columns) + np.int32(u if inside else zero)
            landed[column] = rho * scale if inside else zero
        for column in range(width):
            place = min(places[column], np.uint32(len(flat) - 1))
            flat[place] = max(flat[place], ours[column] & ~1 | theirs[row, column] & 1)


@kernel
def _vote(
    corners: np.ndarray, weights: np.ndarray, mesh: np.ndarray, winners: np.ndarray, scratch: tuple[np.ndarray, ...]
) -> None:
    """The weighted quantile of the sources' depths, or 0 where the `mesh` wins. Rows are padded to whole vectors.

    A source votes for its nearest point at a pixel's four corners; or for the mesh, if that is on it or there is none.
    `scratch` is two arrays [sources, row], and integer views of the first and of `mesh`.
    """
    (votes, cast, bits, mesh_bits), stride = scratch, mesh.shape[1]
    for row in range(len(mesh)):
        for source in range(len(weights)):
            upper, lower = corners[source, row], corners[source, row + 1]
            for x in range(stride):
                nearest = max(max(upper[x], upper[x + 1]), max(lower[x], lower[x + 1]))
                # A point that misses the picture leaves just its last bit, in the first corner.
                bits[source, x] = nearest if (nearest & 1) & (nearest > 1) else mesh_bits[row, x]
                cast[source, x] = weights[source] if nearest > 1 else weights[source] * np.float32(ABSTAINING)
        for x in range(0, stride, LANES):
            total = winner = simd.broadcast(0)
            for source in range(len(weights)):
                total = total + simd.load(cast, source * stride + x)
            for source in range(len(weights)):
                vote, support = simd.load(votes, source * stride + x), total
                for other in range(len(weights)):
                    behind = simd.greater(vote, simd.load(votes, other * stride + x))
                    support = support - behind * simd.load(cast, other * stride + x)
                winner = simd.maximum(winner, vote * simd.greater(support, total * QUORUM))
            differs = simd.greater(simd.absolute(winner - simd.load(mesh, row * stride + x)), 0)
            simd.store(winners, row * stride + x, winner * differs)


def voted_depth(
    camera: Camera,
    inverse_depth: np.ndarray,
    focal: float,
    sources: Sequence[tuple[Camera, np.ndarray]],
    votes: np.ndarray,
) -> np.ndarray:
    """The inverse depths [H, W] that `sources` put in place of the mesh's, and 0 where they leave it.

    Each is a camera with an `OwnDepth.inverse_depth`. They vote in a picture of their own `focal` length.
    """
    scale = min(1.0, focal / camera.focal)
    small = camera.resized(*(max(1, int(side * scale + 0.5)) for side in (camera.width, camera.height)))
    stride, to_pixels = -(-small.width // LANES) * LANES, small.K @ small.R
    corners = np.zeros((len(sources), small.height + 1, stride + 1), np.int32)

    def splat(at: int) -> None:
        source, depths = sources[at]
        matrix = to_pixels @ np.column_stack([source.R.T @ np.linalg.inv(source.K), source.centre - small.centre])
        landed = np.empty(depths.shape[1], np.float32)
        bits = corners[at].reshape(-1), landed.view(np.int32), depths.view(np.int32)
        _splat(depths, matrix.astype(np.float32), corners[at], landed, bits)

    thread_map(splat, range(len(sources)))
    mesh = np.pad(resampled(inverse_depth, (small.height, small.width)), ((0, 0), (0, stride - small.width)))
    winners, rows = np.empty_like(mesh), np.empty((2, len(votes), stride), np.float32)
    _vote(corners, votes.astype(np.float32), mesh, winners, (*rows, rows[0].view(np.int32), mesh.view(np.int32)))
    return resampled(winners[:, : small.width], inverse_depth.shape)


def resampled(image: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """From the nearest pixels."""
    for axis, side in ((1, shape[1]), (0, shape[0])):
        image = image.take((2 * np.arange(side) + 1) * image.shape[axis] // (2 * side), axis)
    return image
