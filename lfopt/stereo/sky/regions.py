"""What one view says of the sky: its plain, luminous regions, and the texture that matches at infinity."""

from functools import cached_property

import numpy as np
from scipy import ndimage

from lfopt.lumigraph.holes import fill_holes
from lfopt.stereo.masks import OPAQUE
from lfopt.stereo.packed_maps import MEASURED, DepthMap
from lfopt.stereo.posed_image import PosedImage, resampled

f32 = np.float32

DIP = np.sin(np.radians(3))  # how far under the horizon a sky may seem to reach, since up is known no better
SOFT, PLAIN = 14, 4  # grey levels across three pixels: the most within a sky with clouds, and in one with no texture
LUMINOUS = 80  # the percentile of the scene's brightness that a sky exceeds, as it is the source of the light
WHITE = 245  # the grey level from which a pixel may be clipped, and so brighter than any other
BLUER = 1.5  # or else, the factor by which its ratio of blue to red exceeds the scene's
BEIGE = 0.9  # a ratio of blue to red under which a bright region is a sunlit wall
FINITE = 2.0  # a finite inverse depth is so many times its tolerance, and the least that was searched
LARGE = 0.01  # of a view; a smaller region is no sky on its own
MOST_UNDER = 0.03  # of a region that may lie under the horizon
FATTENING = 4  # pixels by which a patch carries an edge's depth into the plain region beside it
MOST_MEASURED = 0.25  # of a region's inside, which may have a finite depth: wires, and clouds that drift
SAME_COLOUR = 14  # grey levels from the sky round it, within which a pixel on the skyline or in a gap is sky
GAP_REACH = 0.15  # of a view's side; farther from the open sky, its colour is more likely a wall or a reflection
LEAST_MATCHED = 0.05  # of a cloudy region; few views that stand far enough away show the same part of it
FAR_WINDOW, FAR_SHARE = 9, 0.6  # so much of the texture in a window must match at infinity, since some does by chance


class Regions:
    """A view at the size of its depth map. All masks are [H, W].

    Attributes:
        elevation: The sine of each ray's angle over the horizon.
        finite: The pixels that were measured at a finite depth. Clouds seem to lie at the `farthest` one searched.
        steps: The largest difference of a channel across each pixel.
        above: The pixels that are not masked, nor under the horizon.
    """

    def __init__(self, image: PosedImage, depth_map: DepthMap, up: np.ndarray, farthest: float) -> None:
        self.image, self.depth_map = image, depth_map
        (u, v), (x, y, z) = depth_map.rays(), (depth_map.camera.R @ up).astype(f32)
        self.elevation = (x * u + y * v + z) / np.sqrt(u * u + v * v + 1)
        least = FINITE * np.maximum(depth_map.tolerance, f32(1 / farthest))
        self.finite = (depth_map.kind == MEASURED) & (depth_map.inverse_depth() > least)
        self._channels = np.ascontiguousarray(image.rgba[..., :3].transpose(2, 0, 1), np.int16)
        padded = np.pad(self._channels, [(0,), (1,), (1,)], "edge")
        across, down = padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2], padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1]
        self.steps = np.maximum(np.abs(across), np.abs(down)).max(0)
        self._shown = image.rgba[..., 3] >= OPAQUE
        self.above = self._shown & (self.elevation > -DIP)

    @cached_property
    def _like_sky(self) -> np.ndarray:
        """The soft pixels that are bright or blue against the rest of the view."""
        soft, (red, green, blue) = self._shown & (self.steps <= SOFT), self._channels
        soft &= ndimage.uniform_filter(self.steps.clip(max=SOFT).astype(f32), 5) < SOFT / 2  # not a faint facade
        scene = (self._shown & (self.finite | ~(soft & self.above)))[::3, ::3]
        if not scene.any():
            return soft & self.above
        brightness, blueness = self._channels.max(0), (blue + f32(8)) / (red + f32(8))
        usual, bright = np.percentile(brightness[::3, ::3][scene], [50, LUMINOUS])
        is_blue = (blueness > BLUER * max(np.median(blueness[::3, ::3][scene]), 0.9)) & (blue >= green) & (green >= red)
        return soft & ((brightness > min(bright, WHITE)) | (is_blue & (brightness > 0.8 * usual)))

    def open_regions(self, walled_in: bool) -> tuple[np.ndarray, np.ndarray]:
        """The large regions like a sky that run out of the picture: those that may be one, and those that are walls.

        A wall runs on under the horizon, or has shading that was measured. If they are `walled_in`, regions end at
        measured and at beige pixels, so that a faint skyline does not join the sky to a building.
        """
        is_solid = walled_in and self.finite | (self._channels[2] < BEIGE * self._channels[0])
        labels, count = ndimage.label(self._like_sky & np.logical_not(is_solid))

        def areas(mask: np.ndarray) -> np.ndarray:
            return np.bincount(labels[mask], minlength=count + 1)

        inside, area = ndimage.minimum_filter(labels > 0, 2 * FATTENING + 1), areas(labels > 0)
        rim = np.ones(labels.shape, bool)
        rim[2:-2, 2:-2] = False
        is_open = (area > LARGE * labels.size) & (areas(rim & (self.elevation > DIP)) > 0)
        is_wall = areas(~self.above) > MOST_UNDER * area
        is_wall |= areas(inside & self.finite) >= MOST_MEASURED * areas(inside)
        return (is_open & ~is_wall)[labels] & self.above, (is_open & is_wall)[labels]

    def far(self, matched: np.ndarray) -> np.ndarray:
        """The texture that lies at infinity, given the pixels that `matched` there."""
        if not matched.any():
            return matched
        hits, tries = (ndimage.uniform_filter(mask.astype(f32), FAR_WINDOW) for mask in (matched, self.steps > PLAIN))
        sure = (hits > FAR_SHARE * np.maximum(tries, 0.25)) & self.above & ~self.finite
        labels = ndimage.label(sure)[0]
        return sure & (np.bincount(labels.ravel()) > 2 * FAR_WINDOW**2)[labels]

    def sky(self, far: np.ndarray, photo: PosedImage) -> np.ndarray:
        """The mask at the size of the `photo`, in a capture that is known to have a sky.

        The open sky and the `far` texture grow up to the skyline and into gaps, wherever their colour goes on.
        """
        core = self.open_regions(walled_in=True)[0] | far | self._clouds(far)
        if not core.any():
            return np.zeros(photo.rgba.shape[:2], bool)
        core = ndimage.binary_propagation(core, mask=self.above & (self.steps <= PLAIN))  # over fattened edges
        colours = self.image.rgba[..., :3].astype(f32)
        fill_holes(colours, core.astype(f32))
        expected = np.rint(colours).astype(np.int16)
        alike = self.above & (np.abs(expected.transpose(2, 0, 1) - self._channels).max(0) <= SAME_COLOUR)
        sky = ndimage.binary_dilation(core | self._gaps(core, alike), iterations=3 * FATTENING, mask=alike)
        sky |= self._cloud_edges(sky, expected)

        cameras = self.image.camera, photo.camera
        sure = ndimage.minimum_filter(sky, 3)
        mask = resampled(sure, *cameras)
        rows, columns = np.nonzero(resampled(ndimage.maximum_filter(sky, 3) & ~sure & self.above, *cameras))
        rgba = photo.rgba[rows, columns]
        there = expected[rows * len(sky) // len(mask), columns * sky.shape[1] // mask.shape[1]]
        mask[rows, columns] = (np.abs(there - rgba[:, :3]).max(1) <= 2 * SAME_COLOUR) & (rgba[:, 3] >= OPAQUE)
        return mask

    def _clouds(self, far: np.ndarray) -> np.ndarray:
        """What is luminous, has no finite depth, and is joined to luminous texture that is `far`."""
        if not far.any() or not self.finite.any():
            return far
        brightness = self._channels.max(0)
        luminous = brightness > min(np.percentile(brightness[self.finite][::7], LUMINOUS), WHITE)
        luminous &= self.above & ~self.finite
        labels, count = ndimage.label(luminous)
        area, matched = (np.bincount(labels[mask], minlength=count + 1) for mask in (luminous, luminous & far))
        return (matched > LEAST_MATCHED * area)[labels]

    def _gaps(self, core: np.ndarray, alike: np.ndarray) -> np.ndarray:
        """The patches near the `core` that have its colour, and were mostly not measured."""
        labels, count = ndimage.label(alike & ~core & (self.steps <= SOFT))
        near = ndimage.maximum_filter(core, 2 * round(GAP_REACH * core.size**0.5) + 1)
        area, measured, reached, low = (
            np.bincount(labels[mask], minlength=count + 1)
            for mask in (labels > 0, self.finite, near, self.elevation < -DIP / 2)
        )
        return ((area > FATTENING) & (2 * measured < area) & (reached > 0) & (low == 0))[labels]

    def _cloud_edges(self, sky: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """What the `sky` encloses, if it is no darker than the `expected` colours, and has no finite depth."""
        labels, count = ndimage.label(~sky)
        solid = self.finite | ~self.above | (self._channels.max(0) < expected.max(2) - 2 * SAME_COLOUR)
        area, against = (np.bincount(labels[mask], minlength=count + 1) for mask in (~sky, solid))
        return (against < MOST_MEASURED / 2 * area)[labels] & self.above
