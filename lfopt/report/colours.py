"""Colour ramps, and the scales that tie them to numbers."""

from dataclasses import dataclass

import numpy as np

Ramp = tuple[tuple[int, int, int], ...]

# These two grow steadily lighter, so they read the same in grey and to colour-blind eyes.
DEPTH_RAMP: Ramp = ((38, 28, 92), (44, 82, 150), (34, 138, 156), (74, 184, 130), (178, 216, 92), (254, 240, 150))
ERROR_RAMP: Ramp = ((8, 8, 18), (66, 22, 106), (150, 42, 108), (222, 82, 66), (250, 164, 44), (253, 246, 176))
# Orange for worse and blue for better, which all common kinds of colour blindness tell apart. No change is dark.
CHANGE_RAMP: Ramp = ((255, 196, 120), (196, 104, 24), (22, 22, 26), (40, 124, 212), (150, 214, 255))
EMPTY = (22, 24, 29)  # where there is nothing to show
SHADES = 255  # of a ramp; with EMPTY they fill a uint8 index
OUTLIER_PERCENT = 0.5  # of the depths at either end, which are clipped so that strays do not set the scale
LEAST_DEPTH_SPAN = 0.02  # of the inverse depth, so that a plane's rounding errors do not fill the ramp

_SPACINGS = {
    "linear": (np.positive, np.positive),
    "inverse": (np.reciprocal, np.reciprocal),
    "log": (np.log, np.exp),
}


@dataclass(frozen=True)
class Scale:
    """Spreads a ramp from the value `first` to `last`, evenly in the value, its inverse or its logarithm.

    A scale that runs both ways from 0 has `ends`: the words that stand for the two signs.
    """

    label: str
    ramp: Ramp
    first: float
    last: float
    spacing: str = "linear"
    ends: tuple[str, str] | None = None

    def paint(self, values: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
        """The colours of `values` [H, W] as uint8 [H, W, 3]. Values beyond the ends take the ends' colours."""
        forward, _ = _SPACINGS[self.spacing]
        first, last = float(forward(float(self.first))), float(forward(float(self.last)))
        with np.errstate(all="ignore"):
            place = (forward(values.astype(np.float32, copy=False)) - first) * ((SHADES - 1) / (last - first))
            shade = (place.clip(0, SHADES - 1) + 0.5).astype(np.uint8)
        if known is not None:
            shade[~known] = SHADES
        return self._palette().take(shade, axis=0)

    def ticks(self, count: int = 3) -> list[float]:
        """The values at evenly spaced places along the ramp."""
        forward, back = _SPACINGS[self.spacing]
        return back(np.linspace(forward(float(self.first)), forward(float(self.last)), count)).tolist()

    def _palette(self) -> np.ndarray:
        places = np.linspace(0, len(self.ramp) - 1, SHADES)
        channels = [np.interp(places, range(len(self.ramp)), channel) for channel in zip(*self.ramp, strict=True)]
        return np.rint(np.vstack([np.transpose(channels), EMPTY])).astype(np.uint8)


def has_depth(depth: np.ndarray) -> np.ndarray:
    """Where a depth map shows a surface."""
    return np.isfinite(depth) & (depth > 0)


def depth_scale(*depths: np.ndarray) -> Scale:
    """One scale for several depth maps, from far to near and even in parallax."""
    inverse = 1 / np.concatenate([depth[has_depth(depth)] for depth in depths]).astype(float)
    low, high = np.percentile(inverse, [OUTLIER_PERCENT, 100 - OUTLIER_PERCENT]) if len(inverse) else (1.0, 1.0)
    margin = max(0.0, LEAST_DEPTH_SPAN * high - (high - low)) / 2
    return Scale("depth", DEPTH_RAMP, 1 / (low - margin), 1 / (high + margin), "inverse")


def error_scale(label: str, errors: list[np.ndarray], least: float, percentile: float = 99) -> Scale:
    """One scale from 0 for several error maps. It ends at a round number above most errors, and at least at `least`."""
    sample = np.concatenate([error.ravel()[:: max(1, error.size // 50_000)] for error in errors])
    top = max(float(np.percentile(sample, percentile)) if len(sample) else 0.0, least)
    decade = 10 ** np.floor(np.log10(top))
    return Scale(label, ERROR_RAMP, 0, decade * next(step for step in (1, 2, 3, 4, 6, 8, 10) if step * decade >= top))
