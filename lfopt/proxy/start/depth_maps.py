"""A depth map for every view, each checked against its neighbours'."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from lfopt.lumigraph.weights import parallax_scale
from lfopt.proxy.neighbours import stereo_partners
from lfopt.proxy.preset import Announce
from lfopt.proxy.shots import Shot
from lfopt.proxy.start.filling import filled, typical_slant
from lfopt.proxy.start.surround import Surround
from lfopt.proxy.start.sweep import PLANES, Features, sweep
from lfopt.scene import Camera
from lfopt.threads import thread_map, thread_stream

SCOUT_PIXELS = 16_000
MAP_PIXELS, ALL_MAPS_PIXELS = 700_000, 7_000_000
PARTNERS, WITNESSES = 4, 6
AGREEMENT = 0.7  # pixels of parallax within which two depth maps confirm each other, unless the planes lie wider apart
CONFIRMATIONS = 2
SMALLEST_PATCH = 12  # confirmed pixels
STRAYS = 0.2  # per cent of the depths at either end, which a range need not hold
SHARED_POINTS = 300_000  # at most, since every view projects them all
RANGE_MARGIN = 0.12
BEYOND_FAR = 4  # no plane lies farther than this many times the scene's far bound


@dataclass(frozen=True)
class DepthMap:
    """`inverse_depth` is measured where `confirmed`, 0 where the pixel shows empty space, and interpolated elsewhere.

    `parallax` is the pixels that a unit of inverse depth moves a point in the view's partners. `slant` is the map's
    `typical_slant`.
    """

    camera: Camera
    inverse_depth: np.ndarray
    confirmed: np.ndarray
    parallax: float
    slant: tuple[float, float] = (0.0, 0.0)

    def confirmed_points(self) -> np.ndarray:
        depths = 1 / self.inverse_depth[self.confirmed].astype(float)
        return self.camera.unproject(self.camera.pixel_centres()[self.confirmed], depths)


@dataclass(frozen=True)
class SearchRange:
    """The inverse depths that a view searches, and a typical one."""

    low: float
    middle: float
    high: float

    @classmethod
    def around(cls, low: float, middle: float, high: float, slack: float, far: float) -> "SearchRange":
        margin = RANGE_MARGIN * (high - low) + slack
        return cls(max(low - margin, 1 / (BEYOND_FAR * far)), middle, high + margin)


def measure_depths(
    shots: Sequence[Shot], near: float, far: float, surround: Surround, announce: Announce
) -> list[DepthMap]:
    """A quick sweep of the whole range finds each view's own range, which a second sweep then searches finely."""
    whole = SearchRange.around(1 / far, (1 / far + 1 / near) / 2, 1 / near, 0, far)
    scouts = _sweep_all(shots, SCOUT_PIXELS, surround, [whole] * len(shots), partial(announce, "Finding depth ranges"))
    pixels = min(MAP_PIXELS, ALL_MAPS_PIXELS // len(shots))
    return _sweep_all(shots, pixels, surround, own_ranges(scouts, whole, far), partial(announce, "Sweeping planes"))


def own_ranges(scouts: Sequence[DepthMap], whole: SearchRange, far: float) -> list[SearchRange]:
    """The part of the `whole` range in which each view has surfaces."""
    points = np.concatenate([scouted.confirmed_points() for scouted in scouts])
    points = points[:: len(points) // SHARED_POINTS + 1]

    def own_range(scouted: DepthMap) -> SearchRange:
        if scouted.confirmed.mean() < 0.01:
            return whole
        low, middle, high = np.percentile(scouted.inverse_depth[scouted.confirmed], [STRAYS, 50, 100 - STRAYS])
        # A near part is the hardest to match, so a view may know of it only from the others.
        nearest = np.percentile(_frontmost(points, scouted.camera), 100 - STRAYS)
        high = max(high, min(nearest, whole.high))
        return SearchRange.around(low, middle, high, min(1 / scouted.parallax, whole.high - whole.low), far)

    return thread_map(own_range, scouts)


def _frontmost(points: np.ndarray, camera: Camera) -> np.ndarray:
    """The largest inverse depth in each pixel that any of the points falls into."""
    pixels, depths = camera.project(points)
    x, y = pixels.T
    inside = (depths > 0) & (x >= 0) & (y >= 0) & (x < camera.width) & (y < camera.height)
    largest = np.zeros(camera.height * camera.width)
    np.maximum.at(largest, y[inside].astype(int) * camera.width + x[inside].astype(int), 1 / depths[inside])
    return largest[largest > 0]


def _sweep_all(
    shots: Sequence[Shot],
    pixels: int,
    surround: Surround,
    ranges: Sequence[SearchRange],
    report: Callable[[int, int], None],
) -> list[DepthMap]:
    shots = thread_map(lambda shot: shot.within(pixels), shots)
    cameras, features = [shot.camera for shot in shots], thread_map(Features.of, shots)
    empty = thread_map(surround.empty_pixels, shots)
    partners = [stereo_partners(cameras, index, 1 / span.middle, WITNESSES) for index, span in enumerate(ranges)]

    def measure(index: int) -> np.ndarray:
        sources = [features[partner] for partner in partners[index][:PARTNERS]]
        wanted = ~empty[index] & (shots[index].rgba[..., 3] > 127)
        return sweep(shots[index], features[index], sources, wanted, ranges[index].low, ranges[index].high) * wanted

    measured = []
    for inverse_depth in thread_stream(measure, range(len(shots))):
        measured.append(inverse_depth)
        report(len(measured), len(shots))

    def check(index: int) -> DepthMap:
        camera, depths, span = cameras[index], measured[index], ranges[index]
        parallax = float(np.mean([parallax_scale(camera, cameras[other]) for other in partners[index][:PARTNERS]]))
        tolerance = max(AGREEMENT, parallax * (span.high - span.low) / (PLANES - 1))
        votes = sum(_agrees(camera, depths, cameras[other], measured[other], tolerance) for other in partners[index])
        confirmed = _without_specks((votes >= min(CONFIRMATIONS, len(partners[index]) // 2 or 1)) & (depths > 0))
        slant = typical_slant(depths, confirmed, parallax)
        guessed = filled(depths, confirmed, slant) if confirmed.any() else np.full_like(depths, span.middle)
        return DepthMap(camera, guessed * ~empty[index], confirmed, parallax, slant)

    return thread_map(check, range(len(shots)))


def _agrees(camera: Camera, ours: np.ndarray, witness: Camera, theirs: np.ndarray, tolerance: float) -> np.ndarray:
    """1 where the witness's depth map has a surface within `tolerance` pixels of parallax of the pixel's point."""
    rows, columns = (np.arange(size, dtype=np.float32) + 0.5 for size in ours.shape)
    warp = (witness.K @ witness.R @ camera.R.T @ np.linalg.inv(camera.K)).astype(np.float32)
    epipole = (witness.K @ witness.R @ (camera.centre - witness.centre)).astype(np.float32)
    x, y, z = (w[0] * columns + (w[1] * rows + w[2])[:, None] + e * ours for w, e in zip(warp, epipole, strict=True))
    z = np.maximum(z, 1e-6)
    x, y = x / z, y / z
    inside = (x >= 0) & (y >= 0) & (x < witness.width) & (y < witness.height)
    found = theirs.take((y * inside).astype(np.int32) * witness.width + (x * inside).astype(np.int32))
    return (inside & (np.abs(found - ours / z) * parallax_scale(camera, witness) < tolerance)).view(np.uint8)


def _without_specks(mask: np.ndarray) -> np.ndarray:
    labels, _ = ndimage.label(mask)
    return mask & (np.bincount(labels.ravel()) >= SMALLEST_PATCH)[labels]
