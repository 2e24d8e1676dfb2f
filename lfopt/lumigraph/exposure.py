"""Matches the exposure and white balance of a view's sources, from their colours at the probes that they share."""

from collections.abc import Sequence

import numpy as np
from PIL import Image

from lfopt.lumigraph.resizing import plain_picture
from lfopt.lumigraph.source_choice import Sightings

THUMBNAIL_SIDE = 96  # pixels on the longer side, at least; means over blocks forgive small errors of the proxy
DARK = 4.0  # grey levels added before the logarithm, which would else magnify the noise near black
CLIPPED = 235.0  # the grey level from which a colour's weight falls, to 0 at white, as it may be clipped
OUTLIER = 0.1  # the difference of log colours at which a probe has half its weight; it rejects gloss and mismatches
REWEIGHTINGS = 3  # rounds of reweighted least squares; each costs every view a small solve
PRIOR = 0.3  # in probes: the pull of each source towards no correction, which also makes the system regular
EVENING = 1.0  # times the least mean squared angle; added to all, so that more sources set a steady blend's exposure
FOLLOW_POWERS = (1.5, 0.75, 0.0)  # the candidates for `SoftBlend.follow_exposure`; the first wins a tie


def thumbnail(rgba: np.ndarray) -> np.ndarray:
    """A photograph's means over square blocks, uint8 [h, w, 4]. Rows and columns that fill no block are left off."""
    height, width = rgba.shape[:2]
    block = max(1, min(max(height, width) // THUMBNAIL_SIDE, height, width))
    return np.asarray(plain_picture(rgba).resize((width // block, height // block), Image.Resampling.BOX))


def _sample(images: Sequence[np.ndarray], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Bilinear values [4, S, P] at shares [S, P] of each image's width and height."""
    height, width = np.array([image.shape[:2] for image in images], np.float32).T[..., None]
    x, y = (
        np.minimum(np.maximum(x * width - 0.5, 0), width - 1),
        np.minimum(np.maximum(y * height - 0.5, 0), height - 1),
    )
    left, top = np.floor(x), np.floor(y)
    x, y = x - left, y - top
    first = top * width + left + (np.cumsum(width * height) - (width * height).ravel())[:, None]
    right, below = x > 0, (y > 0) * width
    places = np.array([first, first + right, first + below, first + below + right], np.int32)
    words = np.concatenate([image.view("<u4").ravel() for image in images]).take(places)
    channels = (words >> np.arange(0, 32, 8, dtype=np.uint32)[:, None, None, None]).astype(np.uint8)
    weights = np.array([(1 - x) * (1 - y), x * (1 - y), (1 - x) * y, x * y])
    return (channels * weights).sum(1)


def log_exposures(sightings: Sightings, thumbnails: Sequence[np.ndarray]) -> np.ndarray:
    """The logarithms of the sources' exposures in each channel, [S, 3], up to a constant.

    A probe's log colour in a source is modelled as its true log colour plus the source's exposure. The true colours are
    eliminated, which leaves a graph Laplacian over the sources.
    """
    samples = _sample(thumbnails, sightings.x, sightings.y).astype(float)
    colours, opacity = samples[:3], samples[3] / 255
    logs = np.log(colours + DARK)
    unclipped = np.minimum(np.maximum(255 - colours.max(0), 0) / (255 - CLIPPED), 1)
    lit = np.minimum(colours.sum(0) / (3 * 64), 1)
    trust = sightings.fade[:, None] * sightings.seen * np.square(np.square(np.square(opacity))) * unclipped * lit
    weights = trust
    for remaining in reversed(range(REWEIGHTINGS)):
        parts = weights / (weights.sum(0) + 1e-12)
        laplacian = np.diag(weights.sum(1) + PRIOR * sightings.fade) - weights @ parts.T
        excess = logs - (parts * logs).sum(1, keepdims=True)
        exposures = np.linalg.solve(laplacian, np.einsum("sp,csp->sc", weights, excess))
        if remaining:
            misfit = excess - exposures.T[..., None] + (exposures.T @ parts)[:, None]
            weights = trust / (1 + np.square(misfit).sum(0) / (3 * OUTLIER**2))
    return exposures


def even_shares(sightings: Sightings) -> np.ndarray:
    """Shares that differ less between the photographs, and still give all to a source at the target's own place."""
    return sightings.shares(EVENING * float(sightings.squared_angles()[0]) + 1e-16)


def gains(exposures: np.ndarray, fade: np.ndarray, shares: np.ndarray, follow: float) -> np.ndarray:
    """The factors that bring each source to the view's exposure, [S, 3]."""
    weights = fade * (shares / shares.max()) ** follow
    return np.exp(weights @ exposures / weights.sum() - exposures)


def best_follow_power(views: Sequence[tuple[Sightings, np.ndarray]]) -> float:
    """The `follow_exposure` that best predicts each source's exposure from those of the others in the same view."""
    errors = np.zeros(len(FOLLOW_POWERS))
    for sightings, exposures in views:
        for source in range(len(exposures) if len(exposures) > 2 else 0):
            others = np.arange(len(exposures)) != source
            turn = sightings.turn[others] - sightings.turn[source]
            merit = sightings.seen[others] / (np.einsum("sip,sip->sp", turn, turn) + 1e-16)
            shares = (merit / (merit.sum(0) + 1e-30)) @ sightings.seen[source] + 1e-30
            weights = (shares / shares.max()) ** np.array(FOLLOW_POWERS)[:, None]
            misses = weights @ exposures[others] / weights.sum(1, keepdims=True) - exposures[source]
            errors += sightings.seen[source].mean() * np.square(misses).sum(1)
    return FOLLOW_POWERS[int(np.argmin(errors))]
