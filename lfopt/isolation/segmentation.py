"""One picture's pixels as the object's or the background's, by a minimum cut (after Boykov and Jolly 2001).

A silhouette of the object's rough shape says where it is, and colours and edges say exactly where it ends.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from lfopt.meshing.min_cut import sink_side

LEVELS = 32  # of each channel, in a histogram of colours
BLUR = 0.8  # levels, over which a histogram is smoothed
RARE = 0.05  # of a uniform density; this much is added to both, so that a rare colour proves little
PLAIN = 6  # grey levels; the range of 3 × 3 pixels that have no texture
# Costs are in natural logarithms of odds.
SURE = 1.0  # from which a pixel's colour is learnt
STRONGEST_COLOUR = 6.0  # the most that a pixel's colour counts for
STRONGEST_SHAPE = 5.0  # the same for its depth inside the silhouette; less, so that sure colours open a false web
SMOOTHNESS = 6.0  # of a pixel's length of outline where the picture has no edge
LEAST_SMOOTHNESS = 0.1  # the share of that which remains along the strongest edge
LENIENCE = 0.3  # the factor on the cost of lying far outside the silhouette
STEPS = 64  # to a unit of cost, since the cut takes whole numbers


@dataclass(frozen=True, eq=False)
class Segmentation:
    """A picture's `rgb`, uint8 [H, W, 3], and how far `inside` the object each pixel is thought to be, as log odds.

    Where the object is `hidden` by something else, colours say nothing.
    """

    rgb: np.ndarray
    inside: np.ndarray
    hidden: np.ndarray

    @cached_property
    def _bins(self) -> np.ndarray:
        red, green, blue = (self.rgb[..., channel].astype(np.int32) * LEVELS >> 8 for channel in range(3))
        return (red * LEVELS + green) * LEVELS + blue

    def lenient(self) -> "Segmentation":
        """With more room for parts outside the silhouette, where other views will judge them."""
        return replace(self, inside=np.where(self.inside < -SURE, LENIENCE * (self.inside + SURE) - SURE, self.inside))

    def object_colours(self) -> np.ndarray:
        """The histogram of what is surely the object.

        Stereo spins webs over a plain background, so a plain region that lies mostly outside does not count.
        """
        ranges = ndimage.morphological_gradient(self.rgb, (3, 3, 1)).max(2)
        regions = ndimage.label(ranges <= PLAIN)[0]
        is_outside = np.bincount(regions.ravel(), np.sign(self.inside).ravel()) < 0
        web = ndimage.maximum_filter((regions > 0) & is_outside[regions], 5)
        return np.bincount(self._bins[(self.inside > SURE) & ~self.hidden & ~web], minlength=LEVELS**3)

    def mask(self, of_object: np.ndarray) -> np.ndarray:
        """The object's pixels [H, W]. `of_object` is the density of its colours."""
        background = density([np.bincount(self._bins[self.inside < -SURE], minlength=LEVELS**3)])
        colour = np.log(of_object / background).clip(-STRONGEST_COLOUR, STRONGEST_COLOUR)[self._bins]
        odds = self.inside.clip(-8 * SMOOTHNESS, STRONGEST_SHAPE) + np.where(self.hidden, 0, colour)
        parts = ndimage.label(_cheapest(odds, self.rgb))[0]
        # A speck of the object's colour beside it is background, but an occluder may part the object itself.
        return (np.bincount(parts.ravel(), self.inside.ravel() > SURE) > 0)[parts] & (parts > 0)

    def misfit(self, mask: np.ndarray) -> float:
        """The share of where the object should be that is hidden, or not in the `mask`, as with a wrong pose."""
        expected = self.inside > SURE
        return float((self.hidden | ~mask)[expected].mean()) if expected.any() else 0.0


def depth_inside(silhouette: np.ndarray) -> np.ndarray:
    """Each pixel's distance [H, W] from the silhouette's outline, negative outside it."""
    if silhouette.all() or not silhouette.any():
        return np.where(silhouette, np.inf, -np.inf)
    rim = silhouette & ~ndimage.binary_erosion(silhouette, border_value=1)
    distances = ndimage.distance_transform_edt(~rim).astype(np.float32)
    return 0.5 + np.where(silhouette, distances, -distances)


def density(histograms: Sequence[np.ndarray]) -> np.ndarray:
    """Of the colours in all of them, against a uniform one."""
    counts = np.sum(histograms, axis=0, dtype=np.float32).reshape((LEVELS,) * 3)
    smooth = ndimage.gaussian_filter(counts, BLUR, truncate=3).ravel()
    return smooth / max(smooth.mean(), 1e-9) + RARE


def _cheapest(odds: np.ndarray, rgb: np.ndarray) -> np.ndarray:
    """The mask that agrees best with the `odds` [H, W], and has a short outline along the picture's edges."""
    height, width = odds.shape
    colours = rgb.astype(np.float32)
    down, right = (np.einsum("yxc,yxc->yx", step, step) for step in (np.diff(colours, axis=axis) for axis in (0, 1)))
    usual = max(down.mean() + right.mean(), 1.0)
    down, right = (
        STEPS * SMOOTHNESS * (LEAST_SMOOTHNESS + (1 - LEAST_SMOOTHNESS) * np.exp(-each / usual))
        for each in (down, right)
    )
    # A pixel's four edges lead up, down, left and right.
    first_edges = 4 * np.arange(odds.size, dtype=np.int32).reshape(height, width)
    twins, capacities = np.full((height, width, 4), -1, np.int32), np.zeros((height, width, 4), np.int32)
    twins[1:, :, 0], twins[:-1, :, 1] = first_edges[:-1] + 1, first_edges[1:]
    twins[:, 1:, 2], twins[:, :-1, 3] = first_edges[:, :-1] + 3, first_edges[:, 1:] + 2
    capacities[1:, :, 0] = capacities[:-1, :, 1] = down
    capacities[:, 1:, 2] = capacities[:, :-1, 3] = right
    return sink_side(twins.ravel(), capacities.ravel(), -STEPS * odds.ravel()).reshape(height, width)
