"""A photograph as a source of texture: its colours, and how far to trust them at a point of the mesh."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from PIL import Image

from lfopt.export.texturing.mipmaps import between
from lfopt.formats.images import bilinear_taps, mixing_matrix
from lfopt.jit import inlined, kernel
from lfopt.lumigraph import Backend, Fragments, rasterize_all
from lfopt.scene import Camera, Mesh, View
from lfopt.threads import for_ranges, thread_count, thread_map

f32 = np.float32
STEEPEST_SLOPE = 6.0  # a depth that changes by more, in pixels' widths for each pixel, is a step and not a slope
DOUBTFUL = 0.01  # the trust in a pixel that may show an occluder, or lies at the border
CONTOUR_MARGIN = 3  # pixels behind an occluding contour that may still show the occluder, as the mesh is not exact
OUTLINE_MARGIN, LEAST_OUTLINE_MARGIN = (
    0.005,
    3,
)  # of the longer side, and in pixels: how far a cut-out's mask may be off
FEATHER = 0.05  # of a photograph's shorter side, over which it fades out so that its border leaves no seam
SHARPENING = 0.15  # of the Laplacian; makes up for the blur of sampling twice, into the texture and out of it
SHARPNESS_BLOCK = 16  # pixels; a larger block is less noisy, but mixes sharp and blurred regions
NOISE_LEVEL = 0.5  # grey levels; keeps the sharpness of a blank block finite
SAMPLES_AT_ONCE = 2**15  # few enough to stay in the cache

# A picture's width and height, and the factor by which a point may lie behind its pixel's depth and still be shown.
Frame = tuple[int, int, f32]


class TextureSource(NamedTuple):
    """`pixels` is float32 [H·W, 4]: the colour on 0..255, and the trust in it on 0..1.

    `inverse_depth` and `faces` are [H·W]: what the mesh shows at each pixel, or 0 and -1. `sides` [H·W] is
    1 where that is a face's front, -1 where it is its back, and else 0.
    """

    camera: Camera
    pixels: np.ndarray
    inverse_depth: np.ndarray
    faces: np.ndarray
    sides: np.ndarray

    def homogeneous(self, points: np.ndarray) -> np.ndarray:
        """(x·z, y·z, z) of world points, [N, 3]. Unlike pixels, these can be interpolated over a face."""
        matrix = self.camera.matrix
        return (points @ matrix[:, :3].T + matrix[:, 3]).astype(np.float32)

    @property
    def frame(self) -> Frame:
        """What `look_up` needs of the camera."""
        return self.camera.width, self.camera.height, f32(1 + STEEPEST_SLOPE / self.camera.focal)

    def sample(self, homogeneous: np.ndarray, facing: np.ndarray) -> np.ndarray:
        """The colour and the trust at points, [N, 4]. The trust is 0 where the view does not see the point.

        `facing` [N] is positive for points that turn their front to the camera. It tells the far side of a thin part
        from the near one, which their depths cannot.
        """
        sampled = np.zeros((len(facing), 4), f32)
        picture = self.pixels, self.inverse_depth, self.sides, self.frame
        for_ranges(_sample, len(facing), *picture, homogeneous, facing, sampled)
        return sampled

    def log_sharpness(self, homogeneous: np.ndarray) -> np.ndarray:
        """The finest contrast over that at four times the scale, around points inside the picture.

        A ratio, because it then depends little on the exposure and on how near the camera stood. It is taken in
        the worse direction: shake blurs only one, and a slanting view seems sharp in only one.
        """
        size = (self.camera.width, self.camera.height)
        green = Image.fromarray(self.pixels[:, 1].reshape(size[::-1]))
        blocks = (-(-size[0] // SHARPNESS_BLOCK), -(-size[1] // SHARPNESS_BLOCK))
        fine, coarse = (_contrast(image, blocks) for image in (green, green.reduce(4)))
        places = homogeneous[:, :2] / homogeneous[:, 2:] * np.divide(blocks, size)
        column, row = np.minimum(places.astype(int), np.subtract(blocks, 1)).T
        return np.log((fine + NOISE_LEVEL) / (coarse + NOISE_LEVEL)).min(0)[row, column]


@inlined
def look_up(
    pixels: np.ndarray, inverse_depth: np.ndarray, frame: Frame, across: f32, down: f32, depth: f32
) -> tuple[int, tuple[f32, f32, f32, f32]]:
    """The pixel that shows a homogeneous point, or -1, and the bilinear colour and trust there."""
    width, height, tolerance = frame
    hidden = -1, (f32(0), f32(0), f32(0), f32(0))
    if not (depth > 0 and 0 <= across <= width * depth and 0 <= down <= height * depth):
        return hidden
    (column, right), (row, lower) = between(across / depth - f32(0.5), width), between(down / depth - f32(0.5), height)
    first = row * width + column
    nearest = first + int(right >= 0.5) + width * int(lower >= 0.5)
    if depth * inverse_depth[nearest] >= tolerance:
        return hidden
    taps = np.uint64(first), np.uint64(first + width), right, lower
    return nearest, (_mix(pixels, taps, 0), _mix(pixels, taps, 1), _mix(pixels, taps, 2), _mix(pixels, taps, 3))


@inlined
def _mix(pixels: np.ndarray, taps: tuple[np.uint64, np.uint64, f32, f32], channel: int) -> f32:
    first, second, right, lower = taps
    left, one = f32(1) - right, np.uint64(1)
    above = left * pixels[first, channel] + right * pixels[first + one, channel]
    below = left * pixels[second, channel] + right * pixels[second + one, channel]
    return (f32(1) - lower) * above + lower * below


@kernel
def _sample(
    start: int, stop: int, pixels: np.ndarray, inverse_depth: np.ndarray, sides: np.ndarray, frame: Frame,
    points: np.ndarray, facing: np.ndarray, sampled: np.ndarray,
) -> None:  # fmt: skip
    for index in range(start, stop):
        nearest, values = look_up(pixels, inverse_depth, frame, points[index, 0], points[index, 1], points[index, 2])
        if nearest >= 0 and facing[index] * sides[nearest] >= 0:
            for k in range(4):
                sampled[index, k] = values[k]


def _contrast(image: Image.Image, blocks: tuple[int, int]) -> np.ndarray:
    """The mean absolute second difference in each block, across and down, [2, rows, columns]."""
    grey = np.pad(np.asarray(image), 1, "edge")
    twice = 2 * grey[1:-1, 1:-1]
    bends = twice - grey[1:-1, :-2] - grey[1:-1, 2:], twice - grey[:-2, 1:-1] - grey[2:, 1:-1]
    return np.array([Image.fromarray(np.abs(bend)).resize(blocks, Image.Resampling.BOX) for bend in bends])


def stream_sources(
    views: Sequence[View], mesh: Mesh, sharpened: bool, backend: Backend | None
) -> Iterator[TextureSource]:
    """The source of each view in turn. No more are in memory than there are threads."""
    normals = mesh.area_normals()
    planes = np.column_stack([normals, -np.einsum("fx,fx->f", normals, mesh.vertices[mesh.faces[:, 0]])])
    drawn = zip(views, rasterize_all(mesh, [view.camera for view in views], backend), strict=True)
    while some := list(islice(drawn, thread_count())):
        yield from thread_map(lambda pair: _source(*pair, planes, sharpened), some)


def _source(view: View, fragments: Fragments, planes: np.ndarray, sharpened: bool) -> TextureSource:
    camera = view.camera
    inverse_depth = fragments.inverse_depth
    fade = FEATHER * min(camera.width, camera.height)
    across, down = (_ramp(length, fade) for length in (camera.width, camera.height))
    trust = np.outer(down, across / 255)
    nearest = inverse_depth
    for radius in range(1, CONTOUR_MARGIN + 1):
        nearest = _dilated(nearest)
        if radius in (1, CONTOUR_MARGIN):
            behind = nearest > inverse_depth * np.float32(1 + radius * STEEPEST_SLOPE / camera.focal)
            trust[behind] *= DOUBTFUL if radius > 1 else 0  # the next pixel is mixed with the occluder for certain
    photograph = view.rgba()
    pixels, alpha = photograph.astype(np.float32), np.ascontiguousarray(photograph[..., 3])
    alpha = alpha * _clear_of_outline(alpha)
    if sharpened:
        _unblur(pixels, SHARPENING * (_dilated(255 - alpha) == 0))
    pixels[..., 3] = alpha * trust
    faces = fragments.triangle.ravel()
    sides = np.append(np.sign(planes @ [*camera.centre, 1]), 0).astype(np.int8).take(faces)
    return TextureSource(camera, pixels.reshape(-1, 4), inverse_depth.ravel(), faces, sides)


def _clear_of_outline(alpha: np.ndarray) -> np.ndarray:
    """False in a margin along a cut-out's outline, which may show the background. A thin part keeps its middle."""
    outside = alpha < 128
    if not outside.any():
        return ~outside
    margin = max(LEAST_OUTLINE_MARGIN, round(OUTLINE_MARGIN * max(alpha.shape)))
    inset = (~outside).astype(np.uint8)  # pixels to the outline, up to one more than the margin
    for _ in range(margin):
        outside = _dilated(outside)
        inset += ~outside
    deepest = inset
    for _ in range(margin):
        deepest = _dilated(deepest)
    return inset == deepest


def _unblur(pixels: np.ndarray, strength: np.ndarray) -> None:
    """Takes `strength` [H, W] times their Laplacian off `pixels` [H, W, C]."""
    inner = pixels[1:-1, 1:-1]
    bends = 4 * inner - pixels[:-2, 1:-1] - pixels[2:, 1:-1] - pixels[1:-1, :-2] - pixels[1:-1, 2:]
    inner += bends * strength[1:-1, 1:-1, None].astype(np.float32)


def _ramp(length: int, fade: float) -> np.ndarray:
    centres = np.arange(length, dtype=np.float32) + 0.5
    return (np.minimum(centres, length - centres) / fade).clip(DOUBTFUL, 1)


def _dilated(image: np.ndarray) -> np.ndarray:
    """The maximum over 3 × 3 pixels; five times as fast as SciPy's filter."""
    padded = np.pad(image, 1)
    rows = np.maximum(np.maximum(padded[:-2], padded[2:]), padded[1:-1])
    return np.maximum(np.maximum(rows[:, :-2], rows[:, 2:]), rows[:, 1:-1])


def mixed(table: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sums [N, C] of the `rows` [N, K] of `table` [M, C], times `weights` [N, K]."""
    return mixing_matrix(rows, weights, len(table)) @ table


def bilinear(pixels: np.ndarray, width: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Samples [N, C] of a picture [H·W, C]. `x` and `y` count from the first pixel's centre, and end at the last's."""
    return mixed(pixels, *bilinear_taps(width, x, y))


def batches(count: int) -> list[slice]:
    return [slice(first, min(first + SAMPLES_AT_ONCE, count)) for first in range(0, count, SAMPLES_AT_ONCE)]
