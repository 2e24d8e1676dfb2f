"""How well the facets of one view match in another, and the derivatives of that."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lfopt.proxy.poses.facets import Facets, grey
from lfopt.stereo.posed_image import PosedImage

_STEPS = 1.5 * np.arange(-2, 3)
PATTERN = np.stack(np.meshgrid(_STEPS, _STEPS)).reshape(2, -1)  # a facet's P samples, in pixels of the level
BLUR = 0.7  # pixels; without it, bilinear interpolation favours whole-pixel shifts
NOISE = 1.0  # grey levels; a patch of less contrast fades out instead of being amplified
BORDER = 1.0  # pixels


class PyramidLevel:
    """A photo in grey, on one level of the pyramid. Positions are in the pixels of the photo at its full size."""

    def __init__(self, image: PosedImage, scale: float) -> None:
        smaller = image.scaled(scale)
        self._values = ndimage.gaussian_filter(grey(smaller), BLUR)
        self._opaque = smaller.rgba[..., 3] > 127
        self._scales = smaller.camera.width / image.camera.width, smaller.camera.height / image.camera.height

    def _indices(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        height, width = self._values.shape
        across, down = x * self._scales[0] - 0.5, y * self._scales[1] - 0.5
        return across.clip(0, width - 1.001), down.clip(0, height - 1.001)

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Which patches [N, P] lie wholly on opaque pixels, clear of the border."""
        height, width = self._values.shape
        across, down = self._indices(x, y)
        inside = (across > BORDER) & (down > BORDER) & (across < width - 1 - BORDER) & (down < height - 1 - BORDER)
        return (inside & self._opaque[down.round().astype(int), across.round().astype(int)]).all(1)

    def sample(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Bilinear values, and their derivatives by x and y."""
        across, down = self._indices(x, y)
        left, top = np.floor(across), np.floor(down)
        across, down = across - left, down - top
        width, flat = self._values.shape[1], self._values.ravel()
        at = top.astype(np.intp) * width + left.astype(np.intp)
        upper, lower = flat.take(at), flat[width:].take(at)
        upper_slope, lower_slope = flat[1:].take(at) - upper, flat[width + 1 :].take(at) - lower
        upper, lower = upper + across * upper_slope, lower + across * lower_slope
        by_x, by_y = upper_slope + down * (lower_slope - upper_slope), lower - upper
        return upper + down * by_y, by_x * self._scales[0], by_y * self._scales[1]


def _normalised(patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Patches [N, P] of zero mean and unit length, which undoes any exposure gain and offset; and their lengths."""
    centred = patches - patches.mean(1, keepdims=True)
    lengths = np.sqrt(np.einsum("np,np->n", centred, centred) + patches.shape[1] * NOISE**2)[:, None]
    return centred / lengths, lengths


@dataclass(frozen=True)
class Patches:
    """Facets as their host sees them: `rays` [3, N, P] with z = 1, and normalised `values` [N, P].

    A facet's plane [3] times `basis` [3, P] gives the inverse depths of its samples.
    """

    rays: np.ndarray
    values: np.ndarray
    basis: np.ndarray

    @classmethod
    def of(cls, facets: Facets, K: np.ndarray, picture: PyramidLevel, scale: float) -> tuple["Patches", np.ndarray]:
        """The patches on a level, and which of them the host's picture holds."""
        offsets = PATTERN / scale
        x, y = facets.pixels.T[:, :, None] + offsets[:, None]
        rays = np.tensordot(np.linalg.inv(K), np.stack([x, y, np.ones_like(x)]), 1)
        basis = np.vstack([np.ones(offsets.shape[1]), offsets]) / facets.parallax
        values = _normalised(picture.sample(x, y)[0])[0]
        return cls(rays.astype(np.float32), values.astype(np.float32), basis), picture.holds(x, y)

    def only(self, chosen: np.ndarray) -> "Patches":
        return Patches(self.rays[:, chosen], self.values[chosen], self.basis)


class WarpedPatches:
    """Patches carried over their `planes` [N, 3] into a partner, whose frame is `R`·x + `t` of the host's."""

    def __init__(self, patches: Patches, planes: np.ndarray, K: np.ndarray, R: np.ndarray, t: np.ndarray) -> None:
        self._patches, self._K, self._t = patches, K.astype(np.float32), t.astype(np.float32)
        self._inverse_depth = (planes @ patches.basis).astype(np.float32)
        # Points times their inverse depth in the host, which stays finite at the horizon.
        self._points = np.tensordot(R.astype(np.float32), patches.rays, 1)
        self._points += self._t[:, None, None] * self._inverse_depth
        x, y, z = np.tensordot(self._K, self._points, 1)
        self._z = np.maximum(z, 1e-6)
        self.x, self.y = x / self._z, y / self._z

    def residuals(self, picture: PyramidLevel) -> np.ndarray:
        """[N, P]. A row's squared length is about 2·(1 − the normalised cross-correlation)."""
        return _normalised(picture.sample(self.x, self.y)[0])[0] - self._patches.values

    def linearize(self, picture: PyramidLevel) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and their derivatives [N, 9, P] by the partner's turn and shift, and by the plane."""
        values, by_x, by_y = picture.sample(self.x, self.y)
        unit, lengths = _normalised(values)
        by_point = np.tensordot(self._K.T, np.stack([by_x, by_y, -by_x * self.x - by_y * self.y]) / self._z, 1)
        by_plane = np.tensordot(self._t, by_point, 1) * self._patches.basis[:, None].astype(np.float32)
        rows = np.concatenate([np.cross(self._points, by_point, axis=0), by_point * self._inverse_depth, by_plane])
        jacobian = np.ascontiguousarray(rows.swapaxes(0, 1))
        # Normalising removes the parts of a change that are constant, or in proportion to the patch.
        removed = np.stack([np.full_like(unit, unit.shape[1] ** -0.5), unit], 1)
        jacobian -= (jacobian @ removed.swapaxes(1, 2)) @ removed
        return unit - self._patches.values, jacobian / lengths[:, None]
