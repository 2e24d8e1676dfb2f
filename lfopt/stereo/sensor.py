"""A depth sensor's maps as measurements in stereo, and as surfaces for the fit.

Where a picture matches sharply, stereo is the finer of the two. Elsewhere the sensor's plane takes its place, and is
checked against other views as a match would be. A depth of high confidence needs no view to confirm it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lfopt.formats.cameras import depth_range_of
from lfopt.scene import Camera, View
from lfopt.scene.sensor_depth import HIGH, LOW, SensorDepth
from lfopt.stereo.packed_maps import INTERPOLATED, DepthMap
from lfopt.threads import thread_map

WINDOWS = 5, 3  # the sensor's pixels along the side of the square that a plane is fitted to; the less near bends
LEAST_KNOWN = 0.5  # of that square; fewer depths give no slope
# A sensor is not believed in a view where under this share of so many sharp matches lie within so many tolerances of
# it. Its map then belongs to another picture, or the poses are no longer in metres.
LEAST_AGREEING, FEWEST_MATCHES, AGREEING = 0.25, 100, 3.0
# Nor where it is too near or too far at most of them, by so many joint errors. Stereo's noise cancels in that median,
# so only a share of its tolerance counts.
MOST_OFFSET, SHARED_TOLERANCE = 2.0, 0.4
RANGE_VIEWS, RANGE_STRIDE = 100, 4  # views and pixels apart that give a depth range; enough for percentiles
SURFACE_PIXELS = 80_000  # the most that are kept of a map once it is smoothed, to bound the memory
MISALIGNMENT = 0.5  # of the sensor's pixels, by which its map may lie beside the picture; on a slope that is depth


@dataclass(frozen=True, eq=False)
class SensedSurface:
    """A sensor's smoothed inverse depths and their errors, `maps` [2, H, W] with the intrinsics `K`; NaN if unknown."""

    K: np.ndarray
    maps: np.ndarray

    @classmethod
    def of(cls, sensor: SensorDepth) -> "SensedSurface":
        (planes, tolerance), (height, width) = sensor_planes(sensor), sensor.depth.shape
        stride = math.ceil(math.sqrt(height * width / SURFACE_PIXELS))
        by_pixels = planes[::stride, ::stride] @ np.linalg.inv(sensor.K)
        y, x = np.mgrid[:height:stride, :width:stride] + 0.5
        inverse_depth = by_pixels[..., 0] * x + by_pixels[..., 1] * y + by_pixels[..., 2]
        error = np.hypot(tolerance[::stride, ::stride], MISALIGNMENT * np.linalg.norm(by_pixels[..., :2], axis=-1))
        maps = np.where(np.isfinite(error) & (inverse_depth > 0), [inverse_depth, error], np.nan)
        shift = (stride - 1) / 2
        return cls(np.array([[1, 0, shift], [0, 1, shift], [0, 0, stride]]) / stride @ sensor.K, maps.astype("f4"))

    def at(self, camera: Camera) -> np.ndarray:
        """The `maps` at the pixels of a camera that stands and looks as the sensor does. Planes come out exact."""
        warp = self.K @ np.linalg.inv(camera.K)
        places = np.moveaxis(camera.pixel_centres() @ warp[:2, :2].T + warp[:2, 2] - 0.5, -1, 0)[::-1]
        return np.array([ndimage.map_coordinates(each, places, float, order=1, cval=np.nan) for each in self.maps])


def agrees(sensor: SensorDepth, depth_map: DepthMap, sharp: np.ndarray) -> bool | None:
    """Whether the sensor bears out a map's `sharp` matches [H, W], if it has enough of them to tell."""
    under, inside = _under(sensor, depth_map)
    compared = sharp & inside & (sensor.confidence[under] > LOW)
    if compared.sum() < FEWEST_MATCHES:
        return None
    depth, error, tolerance = sensor.depth[under][compared], sensor.error()[under][compared], depth_map.tolerance
    gaps, error, tolerance = 1 / depth - depth_map.inverse_depth()[compared], error / depth**2, tolerance[compared]
    offset = np.median(gaps / np.hypot(error, SHARED_TOLERANCE * tolerance))
    return bool(abs(offset) < MOST_OFFSET and np.mean(np.abs(gaps) < AGREEING * (error + tolerance)) >= LEAST_AGREEING)


def believed(verdicts: Sequence[bool | None]) -> list[bool]:
    """From what `agrees` says of each view. One that cannot tell goes by most of the others."""
    return [verdicts.count(True) >= verdicts.count(False) if each is None else each for each in verdicts]


def _under(sensor: SensorDepth, depth_map: DepthMap) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """The row and column of the sensor at each pixel of a map, and whether that lies inside."""
    u, v = np.broadcast_arrays(*depth_map.rays())
    K, (height, width) = sensor.K, sensor.depth.shape
    x, y = K[0, 0] * u + K[0, 1] * v + K[0, 2], K[1, 1] * v + K[1, 2]
    under = y.clip(0, height - 1).astype(int), x.clip(0, width - 1).astype(int)
    return under, (x >= 0) & (x <= width) & (y >= 0) & (y <= height)


def take_sensor(sensor: SensorDepth, depth_map: DepthMap, matched: np.ndarray, sharp: np.ndarray) -> np.ndarray:
    """Puts the sensor's planes into a map where matching found nothing better, and marks them as `matched` [H, W].

    Returns the mask of those among them that have a high confidence.
    """
    (u, v), (under, inside) = depth_map.rays(), _under(sensor, depth_map)
    planes, tolerance = (values[under] for values in sensor_planes(sensor))
    inverse_depth = planes[..., 0] * u + planes[..., 1] * v + planes[..., 2]
    known = inside & np.isfinite(tolerance) & (inverse_depth > 0) & (depth_map.kind == INTERPOLATED)
    gaps = np.abs(inverse_depth - depth_map.inverse_depth())
    taken = known & ~sharp & ~(matched & (gaps < tolerance) & (depth_map.tolerance < tolerance))
    depth_map.planes[taken], matched[taken] = planes[taken], True
    # Views agree no better than their maps' pixels allow.
    depth_map.tolerance[taken] = tolerance[taken] + inverse_depth[taken] * (0.5 / depth_map.camera.focal)
    return taken & (sensor.confidence[under] == HIGH)


def sensor_planes(sensor: SensorDepth) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's plane [H, W, 3] and tolerance [H, W], as a `DepthMap` has them, by least squares round it.

    The tolerance is infinite where there is no depth, and at steps, across which a sensor blurs.
    """
    (wide, tolerance), (narrow, otherwise) = (_fitted_planes(sensor, window) for window in WINDOWS)
    return np.where(np.isfinite(tolerance)[..., None], wide, narrow), np.minimum(tolerance, otherwise)


def _fitted_planes(sensor: SensorDepth, window: int) -> tuple[np.ndarray, np.ndarray]:
    known, (height, width) = sensor.confidence > LOW, sensor.depth.shape
    pixels = np.stack([*np.meshgrid(np.arange(width) + 0.5, np.arange(height) + 0.5), np.ones((height, width))])
    u, v, _ = np.tensordot(np.linalg.inv(sensor.K), pixels, 1)
    w = np.divide(1, sensor.depth, out=np.zeros((height, width)), where=known)
    share = ndimage.uniform_filter(known.astype(float), window, mode="nearest")
    count = ndimage.uniform_filter(known.astype(float), window, mode="constant")

    def mean(values: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(values * known, window, mode="constant") / count

    with np.errstate(divide="ignore", invalid="ignore"):
        mean_u, mean_v, mean_w = mean(u), mean(v), mean(w)
        uu, uv, vv = mean(u * u) - mean_u**2, mean(u * v) - mean_u * mean_v, mean(v * v) - mean_v**2
        uw, vw, ww = mean(u * w) - mean_u * mean_w, mean(v * w) - mean_v * mean_w, mean(w * w) - mean_w**2
        a, b = (vv * uw - uv * vw) / (uu * vv - uv**2), (uu * vw - uv * uw) / (uu * vv - uv**2)
        tolerance = sensor.error() * w**2
        usable = known & (share >= LEAST_KNOWN) & (ww - a * uw - b * vw < (tolerance / 2) ** 2)
        planes = np.stack([a, b, mean_w - a * mean_u - b * mean_v], -1)
    return np.where(usable[..., None], planes, 0), np.where(usable, tolerance, np.inf)


def sensed_range(views: Sequence[View]) -> tuple[float, float] | None:
    """The range of the depths that the views' sensors measured, if they have any."""
    readers = [view.sensor_depth for view in views if view.sensor_depth]
    samples = thread_map(
        lambda read: read().depth[::RANGE_STRIDE, ::RANGE_STRIDE].ravel(), readers[:: len(readers) // RANGE_VIEWS + 1]
    )
    return depth_range_of(np.concatenate(samples)) if samples else None
