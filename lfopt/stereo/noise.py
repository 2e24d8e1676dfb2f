"""How faint a texture is still worth matching in a capture."""

from collections.abc import Sequence

import numpy as np

from lfopt.stereo.posed_image import PosedImage
from lfopt.threads import thread_map

VIEWS, BLOCKS = 8, 4000  # that are looked at, the blocks in each view
BLOCK = 8  # pixels a side, about a patch's
PLAINEST = 30  # percent of the blocks, whose contrast is taken for noise
MARGIN = 1.2  # times that contrast, which a texture must have
ROUNDING = 0.3  # grey levels; the noise of 8 bits
DARKEST, BRIGHTEST = 15, 240  # grey levels beyond which a block may be clipped, and so hide its noise


def noise_floor(images: Sequence[PosedImage], most: float) -> float:
    """The contrast in grey levels, up to `most`, below which a patch is textureless.

    In clean pictures of plain walls, the faint shading is all that there is to match.
    """
    contrasts = np.concatenate(thread_map(_contrasts, [image.rgba for image in images[:: len(images) // VIEWS + 1]]))
    return min(max(MARGIN * float(np.percentile(contrasts, PLAINEST)), ROUNDING), most) if len(contrasts) else most


def _contrasts(rgba: np.ndarray) -> np.ndarray:
    """The standard deviation of each opaque block about the quadratic that fits it best."""
    rows, columns = (size // BLOCK for size in rgba.shape[:2])
    step = int((rows * columns / BLOCKS) ** 0.5) + 1
    blocks = rgba[: rows * BLOCK, : columns * BLOCK].reshape(rows, BLOCK, columns, BLOCK, 4)[::step, :, ::step]
    blocks = blocks.swapaxes(1, 2).reshape(-1, BLOCK**2, 4)
    greys = blocks[blocks[..., 3].min(1) > 127, :, :3] @ np.array([0.25, 0.5, 0.25])
    greys = greys[(greys.mean(1) > DARKEST) & (greys.mean(1) < BRIGHTEST)]
    y, x = np.indices((BLOCK, BLOCK)).reshape(2, -1)
    smooth = np.linalg.qr(np.column_stack([np.ones(BLOCK**2), x, y, x * x, x * y, y * y]))[0]
    return (greys - greys @ smooth @ smooth.T).std(1)
