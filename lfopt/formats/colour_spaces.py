"""Colours of any RGB space as sRGB, in which lfopt compares and shows them. Those beyond its gamut are clipped."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from lfopt.formats.hdr import standard_range
from lfopt.formats.tone import FULL_SCALE, Tone

Chromaticities = tuple[float, ...]
"""The x and y of red, green, blue and white."""

_D65, _ACES_WHITE = (0.3127, 0.3290), (0.32168, 0.33767)
SRGB = (0.64, 0.33, 0.30, 0.60, 0.15, 0.06, *_D65)
ADOBE_RGB = (0.64, 0.33, 0.21, 0.71, 0.15, 0.06, *_D65)
DISPLAY_P3 = (0.680, 0.320, 0.265, 0.690, 0.150, 0.060, *_D65)
BT2020 = (0.708, 0.292, 0.170, 0.797, 0.131, 0.046, *_D65)
ACES_AP0 = (0.7347, 0.2653, 0.0, 1.0, 0.0001, -0.0770, *_ACES_WHITE)
ACES_AP1 = (0.713, 0.293, 0.165, 0.830, 0.128, 0.044, *_ACES_WHITE)
_BRADFORD = np.array([[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]])  # XYZ to cones
SIGNALS = np.linspace(0, 1, FULL_SCALE + 1)  # at which curves are tabulated


def to_xyz(chromaticities: Chromaticities) -> np.ndarray:
    """The matrix from linear RGB to CIE XYZ, in which white has a Y of 1. A `ValueError` if they span no colours."""
    x, y = np.reshape(np.array(chromaticities, float), (4, 2)).T
    corners = np.array([x, y, 1 - x - y])
    if not (np.abs(corners).max() < 10 and y[3] > 0.01 and abs(np.linalg.det(corners[:, :3])) > 1e-3):
        raise ValueError("its primaries span no colours")
    return corners[:, :3] * np.linalg.solve(corners[:, :3], corners[:, 3] / y[3])


def to_linear_srgb(xyz_of_rgb: np.ndarray) -> np.ndarray:
    """The matrix from linear RGB to linear sRGB. White stays white, by Bradford's adaptation."""
    theirs, ours = _BRADFORD @ xyz_of_rgb, _BRADFORD @ to_xyz(SRGB)
    if not (theirs.sum(axis=1) > 0).all():
        raise ValueError("its white is no colour")
    return np.linalg.solve(ours, theirs * (ours.sum(axis=1) / theirs.sum(axis=1))[:, None]).astype(np.float32)


def srgb_curve() -> np.ndarray:
    """The linear light of each of the `SIGNALS`."""
    return np.where(SIGNALS <= 0.04045, SIGNALS / 12.92, ((SIGNALS + 0.055) / 1.055) ** 2.4)


class ColourSpace:
    """What the values of a picture mean."""

    def to_srgb(self, image: np.ndarray) -> np.ndarray:
        """uint8 or uint16 [height, width, 3 or 4] as sRGB, in the same type and with the same alpha."""
        colours = self.converted(image[..., :3])
        if colours.dtype != image.dtype:
            colours = widened(colours) if image.itemsize == 2 else narrowed(colours)
        return np.dstack([colours, image[..., 3]]) if image.shape[2] == 4 else colours

    def converted(self, colours: np.ndarray) -> np.ndarray:
        """The `colours` [height, width, 3] as sRGB, both uint8 or uint16 in any pairing."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class MatrixSpace(ColourSpace):
    """`curves` [3, `SIGNALS`] give each channel's linear light, and `matrix` takes that to linear sRGB."""

    curves: np.ndarray
    matrix: np.ndarray

    def converted(self, colours: np.ndarray) -> np.ndarray:
        curves = self.curves[:, :: 1 if colours.itemsize == 2 else 257].astype(np.float32)
        light = np.dstack([curve[colours[..., channel]] for channel, curve in enumerate(curves)])
        shares = (light @ (FULL_SCALE * self.matrix.T) + 0.5).clip(0, FULL_SCALE)
        return _levels_of_light()[shares.astype(np.uint16)]


@dataclass(frozen=True, eq=False)
class HdrSpace(ColourSpace):
    """Signals of the `transfer` PQ or HLG, which are shown as a video's frames are."""

    transfer: str
    matrix: np.ndarray

    def converted(self, colours: np.ndarray) -> np.ndarray:
        return standard_range(widened(colours), self.transfer, self.matrix)


def widened(levels: np.ndarray) -> np.ndarray:
    """uint8 or uint16 as uint16."""
    return levels if levels.itemsize == 2 else levels * np.uint16(257)


def narrowed(levels: np.ndarray) -> np.ndarray:
    """uint8 or uint16 as uint8."""
    return levels if levels.itemsize == 1 else ((levels + np.uint32(128)) // 257).astype(np.uint8)


@cache
def _levels_of_light() -> np.ndarray:
    return Tone(linear=True).apply(np.repeat(SIGNALS[None, :, None], 3, axis=2))[0, :, 0].copy()
