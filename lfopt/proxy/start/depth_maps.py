"""A depth map for every view, each checked against its neighbours'."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lfopt.lumigraph.weights import parallax_scale
from lfopt.proxy.neighbours import stereo_partners
from lfopt.proxy.preset import Announce
from lfopt.proxy.shots import Shot
from lfopt.proxy.start.surround import empty_pixels
from lfopt.proxy.start.sweep import features, sweep
from lfopt.scene import Camera
from lfopt.threads import thread_map, thread_stream
def P(n, v): return type(v)(os.environ.get(n, v))

SCOUT_PIXELS, MAP_PIXELS = 16_000, P("MP", 200_000)
PARTNERS, WITNESSES = P("NP", 4), 6
AGREEMENT = P("AG", 0.7)  # pixels of parallax within which two depth maps confirm each other
CONFIRMATIONS = P("CF", 2)
RANGE_MARGIN = 0.12


@dataclass(frozen=True)
class DepthMap:
    """`inverse_depth` is measured where `confirmed`, 0 where the pixel shows empty space, and interpolated elsewhere.

    `parallax` is the pixels that a unit of inverse depth moves a point in the view's partners.
    """

    camera: Camera
    inverse_depth: np.ndarray
    confirmed: np.ndarray
    parallax: float


def measure_depths(
    shots: Sequence[Shot], near: float, far: float, cutouts: bool, black_surround: bool, announce: Announce
) -> list[DepthMap]:
    """A quick sweep of the whole range finds each view's own range, which a second sweep then searches finely."""
    margin = RANGE_MARGIN * (1 / near - 1 / far)
    ranges = [(max(1 / far - margin, 0.25 / far), 1 / near + margin)] * len(shots)
    depths = [2 / (1 / near + 1 / far)] * len(shots)
    for pixels, stage in ((SCOUT_PIXELS, "Finding the depth ranges"), (MAP_PIXELS, "Sweeping planes")):
        smaller = thread_map(lambda shot, pixels=pixels: shot.within(pixels), shots)  # type: ignore[misc]
        empty = [empty_pixels(shot, cutouts, black_surround) for shot in smaller]
        maps = _sweep_all(smaller, empty, ranges, depths, lambda done, stage=stage: announce(stage, done, len(shots)))
        for index, depth_map in enumerate(maps):
            if depth_map.confirmed.sum() > 50:
                low, middle, high = np.percentile(depth_map.inverse_depth[depth_map.confirmed], [0.2, 50, 99.8])
                margin = RANGE_MARGIN * (high - low) + 1 / depth_map.parallax
                ranges[index], depths[index] = (max(low - margin, 0.25 / far), high + margin), 1 / middle
    return maps


def _sweep_all(shots, empty, ranges, depths, report) -> list[DepthMap]:
    cameras = [shot.camera for shot in shots]
    photos = thread_map(features, shots)
    partners = [stereo_partners(cameras, index, depth, WITNESSES) for index, depth in enumerate(depths)]

    def measure(index: int) -> np.ndarray:
        sources = [photos[partner] for partner in partners[index][:PARTNERS]]
        wanted = ~empty[index] & (shots[index].rgba[..., 3] > 127)
        return sweep(shots[index], photos[index], sources, wanted, *ranges[index]) * wanted

    measured = []
    for inverse_depth in thread_stream(measure, range(len(shots))):
        measured.append(inverse_depth)
        report(len(measured))

    def check(index: int) -> DepthMap:
        witnesses = [(cameras[partner], measured[partner]) for partner in partners[index]]
        confirmed = _confirmations(cameras[index], measured[index], witnesses) >= min(CONFIRMATIONS, len(witnesses) // 2 or 1)
        confirmed = _without_specks(confirmed & (measured[index] > 0))
        filled = interpolate(measured[index], confirmed) if confirmed.any() else np.full_like(measured[index], 1 / depths[index])
        parallax = np.mean([parallax_scale(cameras[index], cameras[partner]) for partner in partners[index][:PARTNERS]])
        return DepthMap(cameras[index], filled * ~empty[index], confirmed, float(parallax))

    return thread_map(check, range(len(shots)))


def _confirmations(camera: Camera, inverse_depth: np.ndarray, witnesses: Sequence[tuple[Camera, np.ndarray]]) -> np.ndarray:
    """How many witnesses put a surface where each pixel does."""
    rows, columns = (np.arange(size, dtype=np.float32) + 0.5 for size in inverse_depth.shape)
    count = np.zeros(inverse_depth.shape, np.uint8)
    for witness, theirs in witnesses:
        warp = (witness.K @ witness.R @ camera.R.T @ np.linalg.inv(camera.K)).astype(np.float32)
        epipole = (witness.K @ witness.R @ (camera.centre - witness.centre)).astype(np.float32)
        x, y, z = (w[0] * columns + (w[1] * rows + w[2])[:, None] + e * inverse_depth for w, e in zip(warp, epipole, strict=True))
        z = np.maximum(z, 1e-6)
        x, y = x / z, y / z
        inside = (x >= 0) & (y >= 0) & (x < witness.width) & (y < witness.height)
        found = theirs.take(np.where(inside, y, 0).astype(np.int32) * witness.width + np.where(inside, x, 0).astype(np.int32))
        count += inside & (np.abs(found - inverse_depth / z) * parallax_scale(camera, witness) < AGREEMENT)
    return count


def _without_specks(mask: np.ndarray, least: int = 12) -> np.ndarray:
    labels, _ = ndimage.label(mask)
    return mask & (np.bincount(labels.ravel()) >= least)[labels]


def interpolate(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Fills in smoothly between the `known` values, by averaging down a pyramid and blending back up."""
    if known.all():
        return values
    height, width = values.shape
    padding = ((0, height % 2), (0, width % 2))
    sums, counts = (
        np.pad(layer, padding).reshape(-1, 2, (width + 1) // 2, 2).sum((1, 3), dtype=np.float32) for layer in (values * known, known)
    )
    coarse = interpolate(sums / np.maximum(counts, 1), counts > 0)
    smooth = ndimage.uniform_filter(coarse.repeat(2, 0).repeat(2, 1)[:height, :width], 3, mode="nearest")
    return np.where(known, values, smooth)
