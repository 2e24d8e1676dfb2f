"""Measures how far the pictures lie from where their poses put them, and how much of that is systematic.

Gloss, occlusion and slant move patches at random. A rolling shutter, wrong intrinsics or a wrong pose move all patches
of a picture together, so that an affine warp of each picture takes the error away.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lfopt.stereo.survey.matching import AGREEING_SOURCES, sightings
from lfopt.stereo.survey.probes import Probe

FEWEST_PATCHES = 25  # of one view; fewer than this the warps' parameters would fit by chance
MOST_PATCHES = 130  # of one view; bounds the time
NOISE = 0.15  # pixels of a thumbnail; the scale of the Cauchy loss under which the warps are fitted
_REWEIGHTINGS = 8


@dataclass(frozen=True)
class Misfit:
    """Median reprojection errors in pixels of the thumbnails: as the poses are `given`, and of `warped` pictures."""

    given: float
    warped: float


def misfit(probes: Sequence[Probe]) -> Misfit | None:
    """None if too few patches are found in several views."""
    errors = [each for probe in probes if (each := _errors(probe)) is not None]
    if not errors:
        return None
    given, warped = np.hstack(errors)
    return Misfit(float(np.median(given)), float(np.median(warped)))


def _errors(probe: Probe) -> np.ndarray | None:
    """Of each patch that was found, before and after the warps, [2, P]."""
    if len(probe.matches.pixels) < FEWEST_PATCHES:
        return None
    step = -(-len(probe.matches.pixels) // MOST_PATCHES)
    pixels, inverse_depths = probe.matches.pixels[::step], probe.matches.inverse_depth[::step]
    seen = [sightings(probe.reference, source, pixels, inverse_depths) for source in probe.sources]
    counts = np.sum([each.weights.any(axis=(1, 2)) for each in seen], axis=0)
    kept = counts >= min(AGREEING_SOURCES, len(seen))
    if kept.sum() < FEWEST_PATCHES:
        return None
    places = pixels[kept] / probe.reference.grey.shape[::-1] - 0.5
    affine = np.column_stack([places, np.ones(len(places))])
    # Two rows for each source. The columns are the six parameters of each source's warp, the depth, and the offset.
    rows: np.ndarray = np.zeros((len(places), len(seen), 2, 6 * len(seen) + 2))
    for index, each in enumerate(seen):
        weights = each.weights[kept]
        rows[:, index, :, 6 * index : 6 * index + 6] = (weights[..., None] * affine[:, None, None]).reshape(-1, 2, 6)
        rows[:, index, :, -2:] = weights @ np.stack([each.slopes[kept], each.offsets[kept]], -1)
    rows = rows.reshape(len(places), 2 * len(seen), -1)
    along = rows[..., -2:-1] / (np.linalg.norm(rows[..., -2:-1], axis=1, keepdims=True) + 1e-300)
    rows = (rows - along * (along * rows).sum(axis=1, keepdims=True)) / np.sqrt(counts[kept])[:, None, None]
    design, offsets = rows[..., :-2], rows[..., -1]
    given = errors = np.linalg.norm(offsets, axis=1)
    for _ in range(_REWEIGHTINGS):
        trust = 1 / np.hypot(NOISE, errors)[:, None]
        warps = np.linalg.lstsq(np.vstack(design * trust[..., None]), np.ravel(offsets * trust), rcond=1e-6)[0]
        errors = np.linalg.norm(offsets - design @ warps, axis=1)
    return np.array([given, errors])
