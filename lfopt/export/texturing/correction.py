"""Least squares on a baked texture: it is drawn into each view as a GPU would, and corrected by its error there.

That undoes much of the blur of mipmaps and of sampling twice, and the error of trusting few views. Each photograph is
first brought to the drawing's local exposure, so the blend's even colours stay and no seam arises where a view ends.

One pass over the photographs sums their weighted errors at the texels. A few Jacobi steps then seek the change that
makes up for them. What a change does to the drawings is measured on a share of the pixels, which that pass has kept.
"""

import math
from collections.abc import Iterable

import numpy as np
from PIL import Image
from scipy.ndimage import uniform_filter

from lfopt.export.texturing.mipmaps import Mipmaps, lookups_of
from lfopt.export.texturing.sources import TextureSource
from lfopt.export.texturing.weighing import BRIGHTEST, DARKEST, OUTLIER_DIFFERENCE
from lfopt.formats.mesh_encoding import Texture
from lfopt.jit import kernel
from lfopt.scene import Mesh
from lfopt.threads import for_ranges

f32 = np.float32
DAMPING = 0.15  # in pixels: a texel that the views barely sample keeps its colour
# Of the Jacobi steps. A long one between short ones converges as fast as six equal ones; more would sharpen the noise.
RELAXATIONS = (1.0, 3.5, 1.4)
# The pixels that are kept of all views, and the least and the most of them to a texel. Fewer make the steps noisy.
KEPT_PIXELS, KEPT_TO_A_TEXEL = 4_000_000, np.array([0.5, 4])
MOST_MAGNIFICATION = 0.5  # mip levels; a pixel that much finer than the change's texels sees detail that they lack
LEAST_KEPT_WEIGHT = 0.01  # in pixels: a texel that no kept pixel samples is taken to be drawn as it is
EXPOSURE_BLOCK, EXPOSURE_WINDOW = 4, 3  # in pixels, and in blocks; broader differences count as exposure, and stay
OUTLIER_ALLOWANCE = 3  # times OUTLIER_DIFFERENCE: a single pixel, with its exposure not evened, strays further
# Each chart has a random mark on 0..1. A pixel whose mark is further off than this mixes in another chart, and is left
# out: making up for that would paint the opposite colour along the chart's border.
MARK_TOLERANCE = 0.01
TOE = 14  # GPUs filter light, not the levels of sRGB; (level + TOE)² is nearly linear in light
# What is stored for each texel has 16 bits where that will do, since a texture of 4096 × 4096 has many.
ROOT_SCALE = 0.95  # of level + TOE, so that its square fits
MARK_SCALE, SHARE_SCALE, ERROR_SCALE = 65535, 32767, 64  # units to a mark, a share and a grey level
LIGHT = np.square(ROOT_SCALE * (np.arange(256, dtype=f32) + TOE))


def corrected(
    texture: Texture,
    charts: np.ndarray,
    mesh: Mesh,
    side: int,
    sources: Iterable[tuple[TextureSource, float]],
    count: int,
) -> Texture:
    """`texture`, whose texels belong to `charts`, moved towards the `count` `sources`, which come with their weights.

    The change is found at `side` × `side` texels, and enlarged to the texture's size.
    """
    light, sums = Mipmaps(side, np.uint16), Mipmaps(side)
    texels, start = light.levels[0], np.empty((3, side, side), np.uint8)
    random = np.random.default_rng(0)
    marks = MARK_SCALE * random.random(int(charts.max()) + 1, f32)
    texels[..., 3] = _resized(marks[charts], side, Image.Resampling.BOX)
    for channel, plane in enumerate(start):
        plane[:] = np.rint(_levels(_resized(LIGHT[texture.image[..., channel]], side, Image.Resampling.BOX)))
        texels[..., channel] = np.rint(LIGHT).astype(np.uint16)[plane]
    light.reduce()

    kept, quota = [], np.clip(KEPT_PIXELS, *KEPT_TO_A_TEXEL * side**2) / count
    for source, weight in sources:
        pixels = np.flatnonzero((source.faces >= 0) & (source.pixels[:, 3] > 0))
        lookups = lookups_of(mesh, texture.uv, len(charts), source.camera, pixels, source.faces.take(pixels))
        lookups[:, 2] -= math.log2(len(charts) / side)
        drawn = light.sample(lookups)
        column, row = (lookups.T[:2] * len(charts)).astype(int).clip(0, len(charts) - 1)
        usable = np.abs(drawn[:, 3] - marks[charts[row, column]]) < MARK_SCALE * MARK_TOLERANCE
        usable &= lookups[:, 2] > -MOST_MAGNIFICATION
        drawn = _levels(drawn)
        pulls = _pulls(source, pixels, drawn, usable * f32(weight))
        sums.splat(lookups, pulls)
        some = np.flatnonzero(random.random(len(pixels), f32) * len(pixels) < quota)
        some = some[pulls[some, 3] > 0]
        kept.append(
            (lookups.take(some, 0), pulls[some, 3:], np.rint(ERROR_SCALE * drawn.take(some, 0)).astype(np.int16))
        )

    wanted = _damped_means(sums.collapse())
    for step, relaxation in enumerate(RELAXATIONS):
        sums.clear()
        if step:
            light.reduce()
            for lookups, weights, drawn in kept:
                changes = _levels(light.sample(lookups)) - drawn * f32(1 / ERROR_SCALE)
                changes[:, 3] = 1
                sums.splat(lookups, changes * weights)
            sums.collapse()
        for_ranges(_relax, side, wanted, sums.levels[0], f32(relaxation), start, texels)
    del wanted, sums, kept

    image = np.empty_like(texture.image)
    for channel, plane in enumerate(start):
        change = _resized(_levels(texels[..., channel]) - plane, len(image), Image.Resampling.BICUBIC)
        image[..., channel] = np.rint(texture.image[..., channel] + change).clip(0, 255)
    return Texture(texture.uv, image)


def _levels(light: np.ndarray) -> np.ndarray:
    return np.sqrt(light, dtype=f32) / f32(ROOT_SCALE) - TOE


def _damped_means(sums: np.ndarray) -> np.ndarray:
    """Of weighted errors and their weight [H, W, 4]: the damped mean errors, and the weight's share, as int16."""
    means, scales = np.empty(sums.shape, np.int16), np.array([ERROR_SCALE] * 3 + [SHARE_SCALE], f32)
    for row, summed in zip(means, sums, strict=True):
        row[:] = np.rint(summed / (summed[:, 3:] + f32(DAMPING)) * scales).clip(-SHARE_SCALE, SHARE_SCALE)
    return means


def _resized(plane: np.ndarray, side: int, resampling: Image.Resampling) -> np.ndarray:
    return plane if len(plane) == side else np.asarray(Image.fromarray(plane).resize((side, side), resampling))


def _pulls(source: TextureSource, pixels: np.ndarray, drawn: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For the `pixels` [N] that are `drawn` [N, 4]: the error times the robust weight, and then that weight, [N, 4]."""
    width, height = source.camera.width, source.camera.height
    pulls = np.empty_like(drawn)
    pulls[:, 3] = weights
    totals = np.zeros((2, 3, height // EXPOSURE_BLOCK + 2, width // EXPOSURE_BLOCK + 2), f32)
    _weigh(source.pixels, width, pixels, drawn, pulls, totals)
    wanted, given = uniform_filter(totals, (1, 1, EXPOSURE_WINDOW, EXPOSURE_WINDOW)) + f32(1e-3)
    for_ranges(_pull, len(pixels), source.pixels, width, pixels, drawn, wanted / given, pulls)
    return pulls


@kernel
def _weigh(
    photo: np.ndarray, width: int, pixels: np.ndarray, drawn: np.ndarray, pulls: np.ndarray, totals: np.ndarray
) -> None:
    """Scales each pull's weight, and adds the drawn and the photographed colour to the `totals` of its block."""
    for index, pixel in enumerate(pixels):
        squares, brightest = f32(0), f32(0)
        for k in range(3):
            squares += (photo[pixel, k] - drawn[index, k]) ** 2
            brightest = max(brightest, photo[pixel, k])
        outlying = f32(1) + squares / f32(3 * (OUTLIER_ALLOWANCE * OUTLIER_DIFFERENCE) ** 2)
        weight = pulls[index, 3] * photo[pixel, 3] / (outlying * outlying) * (brightest < BRIGHTEST)
        pulls[index, 3] = weight
        row, column = divmod(pixel, width)
        row, column = (row + EXPOSURE_BLOCK // 2) // EXPOSURE_BLOCK, (column + EXPOSURE_BLOCK // 2) // EXPOSURE_BLOCK
        for k in range(3):
            totals[0, k, row, column] += weight * (drawn[index, k] + f32(DARKEST))
            totals[1, k, row, column] += weight * (photo[pixel, k] + f32(DARKEST))


@kernel
def _pull(
    start: int, stop: int, photo: np.ndarray, width: int, pixels: np.ndarray, drawn: np.ndarray, gains: np.ndarray,
    pulls: np.ndarray,
) -> None:  # fmt: skip
    """Sets each pull's weighted error, after the `gains` [3, rows, columns] of the blocks, which are interpolated."""
    for index in range(start, stop):
        y, x = divmod(pixels[index], width)
        row, column = y // EXPOSURE_BLOCK, x // EXPOSURE_BLOCK
        lower, right = f32((y + 0.5) / EXPOSURE_BLOCK - row), f32((x + 0.5) / EXPOSURE_BLOCK - column)
        for k in range(3):
            above = gains[k, row, column] + right * (gains[k, row, column + 1] - gains[k, row, column])
            below = gains[k, row + 1, column] + right * (gains[k, row + 1, column + 1] - gains[k, row + 1, column])
            evened = (photo[pixels[index], k] + f32(DARKEST)) * (above + lower * (below - above)) - f32(DARKEST)
            pulls[index, k] = pulls[index, 3] * (evened - drawn[index, k])


@kernel
def _relax(
    top: int, bottom: int, wanted: np.ndarray, gained: np.ndarray, relaxation: f32, start: np.ndarray, light: np.ndarray
) -> None:
    """A Jacobi step on the texels' `light`, which began as the levels `start`.

    `wanted` has the `_damped_means` of all pixels' first errors. `gained` sums what the kept ones have changed by, and
    ends in their weight.
    """
    for row in range(top, bottom):
        for column in range(len(light)):
            share = f32(wanted[row, column, 3]) * f32(1 / SHARE_SCALE)
            kept = gained[row, column, 3] + f32(LEAST_KEPT_WEIGHT)
            for k in range(3):
                level = np.sqrt(f32(light[row, column, k])) * f32(1 / ROOT_SCALE) - f32(TOE)
                change = level - f32(start[k, row, column])
                drawn = (gained[row, column, k] + f32(LEAST_KEPT_WEIGHT) * change) / kept
                left = f32(wanted[row, column, k]) * f32(1 / ERROR_SCALE) - share * drawn - (f32(1) - share) * change
                root = f32(ROOT_SCALE) * (min(max(level + relaxation * left, f32(0)), f32(255)) + f32(TOE))
                light[row, column, k] = root * root + f32(0.5)
