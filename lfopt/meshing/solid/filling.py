"""Guesses the body behind an open surface, one level layer of the grid at a time.

Things are mostly seen from the side and from above. Layers give a half-seen bottle its round back, and unlike balls
they hang no belly under a table and raise no dome in a cup.
"""

import numpy as np
from scipy import ndimage

from lfopt.meshing.solid.distance import Band

WIDTH = 1.5  # nodes on each side of the surface, which no diagonal step can cross unnoticed
EMBRACED = 0.3  # the least winding number at a disc's centre; a third of a circle still gives the whole
FLANK, FLANK_GAP = np.radians(60), 0.35  # so far round a disc, the surface is within this many radii; a plane's is 0.5
SLACK = 1.0  # nodes by which a disc may miss the surface, since distances are between nodes


def guessed_body(band: Band, free: np.ndarray, reach: float) -> np.ndarray:
    """The mask of the nodes in the object. Those of the mask `free` are known to be empty.

    What is open underneath, and at most `reach` nodes over the floor, stands on it.
    """
    near = band.distance < WIDTH
    behind, before = near & (band.signed < -band.beyond), near & (band.signed > band.beyond)
    empty = (free | before) & ~behind
    empty[[0, -1]] = empty[:, [0, -1]] = empty[..., -1] = True
    winding = winding_numbers(band)
    body = (winding > 0.5) & ~empty
    for layer in np.flatnonzero(before.any((0, 1))):
        body[..., layer] |= _discs(winding[..., layer], empty[..., layer], before[..., layer])
    body |= behind
    # Masks are least sure where a thing meets the floor, so only the surface keeps it from standing there.
    low = np.s_[..., : int(reach) + 2]
    body[low] |= _meets(body[low][..., ::-1], before[low][..., ::-1])[..., ::-1]
    # A leg whose top is hidden goes on up to what it carries.
    return body | (_meets(body & (winding > 0.5), empty) & _meets(body[..., ::-1], empty[..., ::-1])[..., ::-1])


def winding_numbers(band: Band) -> np.ndarray:
    """How often the surface's section by each layer winds round each node: 1 within a loop, ½ across a gap in it."""
    from scipy import fft  # here, since every run imports this file and few close a solid

    inside, sources = (band.signed < 0).astype(np.float32), np.zeros(band.signed.shape, np.float32)
    for one, other in (np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:]):
        jumps = (inside[other] - inside[one]) * (band.distance[one] + band.distance[other] < 1.001)
        sources[one] += jumps
        sources[other] -= jumps
    # The number is harmonic but for its jumps, so it is their divergence convolved with the lattice's Green function.
    width, depth = band.signed.shape[:2]
    padded = [fft.next_fast_len(2 * count, real=True) for count in (width, depth)]
    radii = np.hypot(*np.ix_(*(fft.fftfreq(count, 1 / count) for count in padded)))
    green = (np.log(radii.clip(1) * np.sqrt(8)) + np.euler_gamma) / (2 * np.pi) * (radii > 0)
    spectrum = fft.rfft2(sources, padded, axes=(0, 1)) * fft.rfft2(green.astype(np.float32))[..., None]
    return fft.irfft2(spectrum, padded, axes=(0, 1))[:width, :depth]


def _discs(winding: np.ndarray, empty: np.ndarray, before: np.ndarray) -> np.ndarray:
    """In one layer, the union of the largest discs that hold nothing `empty` and that nestle in an arc of surface."""
    centres = np.argwhere((winding > EMBRACED) & ~empty)
    radii, gaps = ndimage.distance_transform_edt(~empty)[*centres.T], ndimage.distance_transform_edt(~before)
    # The winding number grows towards the arc's middle. A disc that touches only its ends has slipped out of it.
    ahead = np.arctan2(*(slope[*centres.T] for slope in np.gradient(winding)))
    nestling = np.ones(len(centres), bool)
    for turn, gap in (0, 0), (-FLANK, FLANK_GAP), (FLANK, FLANK_GAP):
        rims = centres.T + radii * np.array([np.sin(ahead + turn), np.cos(ahead + turn)])
        nestling &= ndimage.map_coordinates(gaps, rims, order=1, mode="nearest") < gap * radii + SLACK
    # A node lies in a disc if r² − d² is positive. Its greatest value over all discs is found axis by axis.
    power = np.zeros(empty.shape, np.float32)
    power[*centres[nestling].T] = np.square(radii[nestling] - 0.5)
    for _ in range(2):
        given, power = power.T, power.T.copy()
        for step in range(1, min(int(np.sqrt(given.max())) + 1, len(given))):
            lowered = given - step**2
            np.maximum(power[step:], lowered[:-step], out=power[step:])
            np.maximum(power[:-step], lowered[step:], out=power[:-step])
    return power > 0


def _meets(body: np.ndarray, empty: np.ndarray) -> np.ndarray:
    """The nodes from which the way down meets the `body` before anything `empty`."""
    meets = body.copy()
    for layer in range(1, body.shape[2]):
        meets[..., layer] |= meets[..., layer - 1] & ~empty[..., layer]
    return meets
