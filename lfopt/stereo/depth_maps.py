"""A depth map for every view, each checked against its neighbours'."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from lfopt.lumigraph.weights import parallax_scale
from lfopt.progress import Announce
from lfopt.scene import Camera
from lfopt.scene.camera import project_inside
from lfopt.stereo.filling import filled, typical_slant
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.surround import Surround
from lfopt.stereo.sweep import PLANES, Features, sweep
from lfopt.stereo.view_selection import select_source_views
from lfopt.threads import thread_map, thread_stream

COARSE_PIXELS = 16_000
MAP_PIXELS, ALL_MAPS_PIXELS = 700_000, 7_000_000
PARTNERS, CHECKED_AGAINST = 4, 6
AGREEMENT = 0.7  # pixels of parallax within which two depth maps confirm each other, unless the planes lie wider apart
CONFIRMATIONS = 2
SMALLEST_PATCH = 12  # confirmed pixels
STRAYS = 0.2  # per cent of the depths at either end, which a range need not hold
SHARED_POINTS = 300_000  # at most, since every view projects them all
RANGE_MARGIN = 0.12
BEYOND_FAR = 4  # no plane lies farther than this many times the scene's far bound


@dataclass(frozen=True)
class StereoOptions:
    """How the depth maps of views in general position are measured.

    Attributes:
        cross_check: Whether a depth counts only where other views' depth maps agree with it.
        black_surround: Whether black all round an object is taken for empty space.
    """

    cross_check: bool = True
    black_surround: bool = True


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
    images: Sequence[PosedImage],
    near: float,
    far: float,
    surround: Surround,
    options: StereoOptions,
    announce: Announce,
) -> list[DepthMap]:
    """A quick sweep of the whole range finds each view's own range, which a second sweep then searches finely."""
    whole = SearchRange.around(1 / far, (1 / far + 1 / near) / 2, 1 / near, 0, far)
    coarse_maps = _sweep_all(
        images, COARSE_PIXELS, surround, options, [whole] * len(images), partial(announce, "Finding depth ranges")
    )
    pixels = min(MAP_PIXELS, ALL_MAPS_PIXELS // len(images))
    return _sweep_all(
        images, pixels, surround, options, own_ranges(coarse_maps, whole, far), partial(announce, "Sweeping planes")
    )


def own_ranges(coarse_maps: Sequence[DepthMap], whole: SearchRange, far: float) -> list[SearchRange]:
    """The part of the `whole` range in which each view has surfaces."""
    points = np.concatenate([coarse.confirmed_points() for coarse in coarse_maps])
    points = points[:: len(points) // SHARED_POINTS + 1]

    def own_range(coarse: DepthMap) -> SearchRange:
        if coarse.confirmed.mean() < 0.01:
            return whole
        low, middle, high = np.percentile(coarse.inverse_depth[coarse.confirmed], [STRAYS, 50, 100 - STRAYS])
        # A near part is the hardest to match, so a view may know of it only from the others.
        nearest = np.percentile(_frontmost(points, coarse.camera), 100 - STRAYS)
        high = max(high, min(nearest, whole.high))
        return SearchRange.around(low, middle, high, min(1 / coarse.parallax, whole.high - whole.low), far)

    return thread_map(own_range, coarse_maps)


def _frontmost(points: np.ndarray, camera: Camera) -> np.ndarray:
    """The largest inverse depth in each pixel that any of the points falls into."""
    _, places, depths = project_inside(camera, points)
    largest = np.zeros(camera.height * camera.width)
    np.maximum.at(largest, places[:, 1] * camera.width + places[:, 0], 1 / depths)
    return largest[largest > 0]


def _sweep_all(
    images: Sequence[PosedImage],
    pixels: int,
    surround: Surround,
    options: StereoOptions,
    ranges: Sequence[SearchRange],
    report: Callable[[int, int], None],
) -> list[DepthMap]:
    images = thread_map(lambda image: image.within(pixels), images)
    cameras, features = [image.camera for image in images], thread_map(Features.of, images)
    empty = thread_map(surround.empty_pixels, images)
    partners = [
        select_source_views(cameras, index, 1 / span.middle, CHECKED_AGAINST) for index, span in enumerate(ranges)
    ]

    def measure(index: int) -> np.ndarray:
        sources = [features[partner] for partner in partners[index][:PARTNERS]]
        wanted = ~empty[index] & (images[index].rgba[..., 3] > 127)
        return sweep(images[index], features[index], sources, wanted, ranges[index].low, ranges[index].high) * wanted

    measured = []
    for inverse_depth in thread_stream(measure, range(len(images))):
        measured.append(inverse_depth)
        report(len(measured), len(images))

    def check(index: int) -> DepthMap:
        camera, depths, span = cameras[index], measured[index], ranges[index]
        parallax = float(np.mean([parallax_scale(camera, cameras[other]) for other in partners[index][:PARTNERS]]))
        tolerance = max(AGREEMENT, parallax * (span.high - span.low) / (PLANES - 1))
        votes = sum(_agrees(camera, depths, cameras[other], measured[other], tolerance) for other in partners[index])
        needed = min(CONFIRMATIONS, len(partners[index]) // 2 or 1) if options.cross_check else 0
        confirmed = _without_specks((votes >= needed) & (depths > 0))
        slant = typical_slant(depths, confirmed, parallax)
        guessed = filled(depths, confirmed, slant) if confirmed.any() else np.full_like(depths, span.middle)
        return DepthMap(camera, guessed * ~empty[index], confirmed, parallax, slant)

    return thread_map(check, range(len(images)))


def _agrees(camera: Camera, ours: np.ndarray, other: Camera, theirs: np.ndarray, tolerance: float) -> np.ndarray:
    """1 where the other's depth map has a surface within `tolerance` pixels of parallax of the pixel's point."""
    rows, columns = (np.arange(size, dtype=np.float32) + 0.5 for size in ours.shape)
    warp = (other.K @ other.R @ camera.R.T @ np.linalg.inv(camera.K)).astype(np.float32)
    epipole = (other.K @ other.R @ (camera.centre - other.centre)).astype(np.float32)
    x, y, z = (w[0] * columns + (w[1] * rows + w[2])[:, None] + e * ours for w, e in zip(warp, epipole, strict=True))
    z = np.maximum(z, 1e-6)
    x, y = x / z, y / z
    inside = (x >= 0) & (y >= 0) & (x < other.width) & (y < other.height)
    found = theirs.take((y * inside).astype(np.int32) * other.width + (x * inside).astype(np.int32))
    return (inside & (np.abs(found - ours / z) * parallax_scale(camera, other) < tolerance)).view(np.uint8)


def _without_specks(mask: np.ndarray) -> np.ndarray:
    labels, _ = ndimage.label(mask)
    return mask & (np.bincount(labels.ravel()) >= SMALLEST_PATCH)[labels]
