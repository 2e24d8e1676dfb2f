"""The range of depths in a scene, from matched patches."""

from collections.abc import Sequence

import numpy as np

from lfopt.formats.cameras import FARTHEST_RATIO
from lfopt.scene import Camera
from lfopt.stereo.survey.probes import Probe

FEWEST_MATCHES = 12  # fewer do not show the range
# Wrong matches scatter, so some of a match's neighbours must lie within a few steps of the sweep from it.
NEIGHBOURS, SUPPORTERS, SUPPORT_STEPS = 8, 2, 1.5
TRIMMED_PERCENT = 0.25  # of the depths at either end, as outliers
MARGIN_OF_SPAN = 0.1  # in inverse depth, for the surfaces that no patch fell on
MARGIN_OF_DEPTH = 0.03  # a share; keeps the range of a flat scene open
_SAME_SIDE = 0.85  # the cosine between two optical axes; about 30 degrees
_LEAST_CONVERGENCE = 0.01  # the mean squared sine of the axes' spread; about 6 degrees
_GUESSED_PARALLAX = 0.25  # of the image's width between neighbouring views, at the nearest


def measured_range(probes: Sequence[Probe], cameras: Sequence[Camera]) -> tuple[float, float] | None:
    """The depths, in any of `cameras`, of what the probes found. None if they found too little."""
    found = [(probe, _supported(probe)) for probe in probes]
    if sum(len(chosen) for _, chosen in found) < FEWEST_MATCHES:
        return None
    everywhere, own = [], []
    for probe, chosen in found:
        matches = probe.matches
        inverse_depth = np.maximum(matches.inverse_depth, matches.step / FARTHEST_RATIO)[chosen]
        points = probe.reference.camera.unproject(matches.pixels[chosen], 1 / inverse_depth)
        own.append(inverse_depth)
        # A camera that faces another way sees these points from behind, if at all.
        facing = [camera for camera in cameras if camera.forward @ probe.reference.camera.forward > _SAME_SIDE]
        everywhere += [1 / camera.project(points[camera.sees(points)])[1] for camera in facing]
    least, most = np.percentile(np.concatenate(everywhere + own), [TRIMMED_PERCENT, 100 - TRIMMED_PERCENT])
    margin = MARGIN_OF_SPAN * (most - least)
    most = (most + margin) * (1 + MARGIN_OF_DEPTH)
    least = max((least - margin) * (1 - MARGIN_OF_DEPTH), least / 2, most / FARTHEST_RATIO)
    if least < min(np.min(probe.matches.step[chosen], initial=np.inf) for probe, chosen in found) / 8:
        least = most / FARTHEST_RATIO  # too far to tell from infinity
    return float(1 / most), float(1 / least)


def _supported(probe: Probe) -> np.ndarray:
    """The indices of the sure matches that their neighbours in the image confirm."""
    matches = probe.matches
    sure = np.flatnonzero(matches.sure)
    pixels, inverse_depth = matches.pixels[sure], matches.inverse_depth[sure]
    distances = np.linalg.norm(pixels[:, None] - pixels, axis=-1)
    neighbours = np.argsort(distances, axis=1, kind="stable")[:, 1 : NEIGHBOURS + 1]
    close = np.abs(inverse_depth[neighbours] - inverse_depth[:, None]) < SUPPORT_STEPS * matches.step[sure, None]
    return sure[close.sum(axis=1) >= SUPPORTERS]


def guessed_range(cameras: Sequence[Camera]) -> tuple[float, float]:
    """A wide range from the cameras alone: round the point that they face, or else all that neighbours both see."""
    centres, axes = np.array([camera.centre for camera in cameras]), np.array([camera.forward for camera in cameras])
    across = np.eye(3) - axes[:, :, None] * axes[:, None, :]
    if np.linalg.eigvalsh(across.mean(axis=0))[0] > _LEAST_CONVERGENCE:
        faced = np.linalg.solve(across.sum(axis=0), np.einsum("nij,nj->i", across, centres))
        depths = np.einsum("ni,ni->n", faced - centres, axes)
        if depths.min() > 0:
            return float(depths.min() / 2), float(depths.max() * 2)
    gaps = [np.linalg.norm(centres - centre, axis=1) for centre in centres]
    spacing = np.median([gap[gap > 0].min() for gap in gaps])
    near = float(spacing * cameras[0].focal / (_GUESSED_PARALLAX * cameras[0].width))
    return near, near * FARTHEST_RATIO
