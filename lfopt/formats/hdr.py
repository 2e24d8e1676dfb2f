"""HDR frames, coded as ITU-R BT.2100 says, as sRGB. One fixed curve gives a surface one colour in every frame."""

from functools import cache

import numpy as np

from lfopt.formats.tone import FULL_SCALE, Tone

TRANSFERS = {"arib-std-b67": "HLG", "smpte2084": "PQ"}  # by ffmpeg's tag
WHITE_NITS = 203  # the reference white of ITU-R BT.2408, that of a sheet of paper
PEAK_NITS = 1000  # of HLG's reference display
_HLG_GAMMA = 1.2  # of a display with that peak
_LUMINANCE = np.array([0.2627, 0.6780, 0.0593], np.float32)  # of BT.2020's primaries
_BT2020_TO_SRGB = np.array(
    [[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]], np.float32
)


def standard_range(frame: np.ndarray, transfer: str, to_srgb: np.ndarray = _BT2020_TO_SRGB) -> np.ndarray:
    """uint8 sRGB of a `frame` [height, width, 3] of 16-bit signals. Highlights are compressed, not clipped."""
    light = _light_of_signals(transfer)[frame]
    if transfer == "HLG":  # which codes the scene's light, and leaves its contrast to the display
        light *= (light @ _LUMINANCE)[..., None] ** (_HLG_GAMMA - 1)
    shares = (light @ (FULL_SCALE * to_srgb.T) + 0.5).clip(0, FULL_SCALE)
    return _levels_of_light()[shares.astype(np.uint16)]


@cache
def _light_of_signals(transfer: str) -> np.ndarray:
    """For each 16-bit signal, linear light as a share of the peak."""
    signal = np.linspace(0, 1, FULL_SCALE + 1)
    if transfer == "HLG":
        a, b, c = 0.17883277, 0.28466892, 0.55991073
        light = np.where(signal <= 0.5, signal**2 / 3, (np.exp((signal - c) / a) + b) / 12)
    else:
        m1, m2, c1, c2, c3 = 2610 / 16384, 2523 / 32, 3424 / 4096, 2413 / 128, 2392 / 128
        root = signal ** (1 / m2)
        light = 10_000 / PEAK_NITS * ((root - c1).clip(0) / (c2 - c3 * root)) ** (1 / m1)
    return light.astype(np.float32)


@cache
def _levels_of_light() -> np.ndarray:
    """The 8-bit level of each 16-bit share of the peak."""
    shares = np.linspace(0, 1, FULL_SCALE + 1, dtype=np.float32)
    tone = Tone(white=WHITE_NITS / PEAK_NITS, linear=True, peak=PEAK_NITS / WHITE_NITS)
    return np.rint(tone.apply(np.repeat(shares[None, :, None], 3, axis=2))[0, :, 0] / 257).astype(np.uint8)
