"""Metres and the vertical for recovered poses, from the photographs' GPS tags."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import ExifTags

from lfopt.formats.decoders import opened
from lfopt.formats.exr import is_exr

FEWEST_FIXES = 5  # a similarity has seven unknowns, so fewer places fit too easily to be checked
LEAST_SIGNAL = 5.0  # the places' spread over their misfit; scale and tilt are then good to a few hundredths
LEAST_SPREAD = 1.0  # metres, as a root mean square; a receiver that stands still drifts so far, and smoothly
_OUTLIER = 3.0  # times the median misfit; beyond it a fix is stale or wild
_TRIALS = 100  # of three fixes each; if half of all are wild, the chance that no trial is clean is 1e-6
_EQUATOR, _SQUARED_ECCENTRICITY = 6_378_137.0, 6.69437999014e-3  # WGS 84, in metres

Fix = tuple[float, float, float]
"""Latitude and longitude in degrees, and the altitude in metres or NaN."""


@dataclass(frozen=True, eq=False)
class Similarity:
    """x ↦ scale · R·x + t."""

    scale: float
    R: np.ndarray
    t: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.scale * points @ self.R.T + self.t


def read_fix(path: Path) -> Fix | None:
    """Where the photograph was taken, if its tags say so."""
    if is_exr(path):
        return None
    with opened(path) as picture:
        # Pillow decodes a PNG to look for EXIF data after the pixels.
        has_tags = picture.format != "PNG" or "exif" in picture.info
        tags = picture.getexif().get_ifd(ExifTags.IFD.GPSInfo) if has_tags else {}
    GPS = ExifTags.GPS
    latitude = _degrees(tags.get(GPS.GPSLatitude)) * (-1 if tags.get(GPS.GPSLatitudeRef) == "S" else 1)
    longitude = _degrees(tags.get(GPS.GPSLongitude)) * (-1 if tags.get(GPS.GPSLongitudeRef) == "W" else 1)
    altitude = _number(tags.get(GPS.GPSAltitude)) * (-1 if tags.get(GPS.GPSAltitudeRef) in (1, b"\1") else 1)
    # Without reception, cameras write zeros or mark the measurement as void.
    is_fix = abs(latitude) <= 90 and abs(longitude) <= 180 and (latitude or longitude)
    return (latitude, longitude, altitude) if is_fix and tags.get(GPS.GPSStatus) != "V" else None


def _number(value: object) -> float:
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, ZeroDivisionError):
        return math.nan
    return number if abs(number) < _EQUATOR else math.nan


def _degrees(value: object) -> float:
    """From degrees, minutes and seconds."""
    parts = value[:3] if isinstance(value, tuple) and value else (value,)
    return sum(_number(part) / 60**place for place, part in enumerate(parts))


def east_north_up(fixes: np.ndarray) -> np.ndarray:
    """Metres [N, 3] of `fixes` [N, 3] from the most central of them, along its horizon and vertical."""
    latitude, longitude = np.radians(fixes[:, :2]).T
    normals = np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )
    radius = _EQUATOR / np.sqrt(1 - _SQUARED_ECCENTRICITY * np.sin(latitude) ** 2)
    places = normals * (np.outer(radius, [1, 1, 1 - _SQUARED_ECCENTRICITY]) + fixes[:, 2:])
    middle = np.argmin(np.linalg.norm(places - np.median(places, axis=0), axis=1))
    east = np.array([-np.sin(longitude[middle]), np.cos(longitude[middle]), 0])
    return (places - places[middle]) @ np.array([east, np.cross(normals[middle], east), normals[middle]]).T


def frame_from_gps(centres: np.ndarray, fixes: Sequence[Fix | None]) -> tuple[Similarity | None, str]:
    """What takes cameras at `centres` [N, 3] as near to east, north and up as their tags can tell, and a sentence."""
    tagged = [index for index, fix in enumerate(fixes) if fix]
    if not tagged:
        return None, ""
    neither = "so the result is not in metres and has no known up."
    if len(tagged) < FEWEST_FIXES:
        return None, f" Only {len(tagged)} have GPS tags, {neither}"
    centres, table = centres[tagged], np.array([fixes[index] for index in tagged])
    has_height = np.isfinite(table[:, 2]) & (table[:, 2] != 0)
    if has_heights := has_height.sum() >= max(FEWEST_FIXES, len(table) / 2):
        centres, table = centres[has_height], table[has_height]
    else:
        table[:, 2] = 0
    places = east_north_up(table)
    fit, kept = _robust_similarity(centres, places)
    misfit = float(np.sqrt(np.sum((fit(centres) - places)[kept] ** 2) / (kept.sum() - 7 / 3)))
    length, width, _ = np.linalg.svd(places[kept] - places[kept].mean(axis=0), compute_uv=False) / np.sqrt(kept.sum())
    if not length >= max(LEAST_SIGNAL * misfit, LEAST_SPREAD):
        return None, f" Their GPS tags are too coarse for a capture of this size, {neither}"
    said = f" By GPS tags, which fit to {misfit:.2f} m, the result is in metres"
    if has_heights and width >= LEAST_SIGNAL * misfit:
        return fit, f"{said}, with x east, y north and z up."
    cause = "the cameras stand nearly in a line" if has_heights else "the tags give no altitude"
    return Similarity(fit.scale, np.eye(3), np.zeros(3)), f"{said}. It has no known up, since {cause}."


def _robust_similarity(points: np.ndarray, targets: np.ndarray) -> tuple[Similarity, np.ndarray]:
    """The fit to those pairs that the least median of squares finds in agreement, and which they are."""

    def gaps(chosen: np.ndarray) -> np.ndarray:
        return np.linalg.norm(_similarity(points[chosen], targets[chosen])(points) - targets, axis=1)

    random, majority = np.random.default_rng(0), max(FEWEST_FIXES, len(points) // 2 + 1)
    trials = (gaps(random.choice(len(points), 3, replace=False)) for _ in range(_TRIALS))
    misfits = min(trials, key=lambda each: np.sort(each)[majority - 1])
    for _ in range(3):
        kept = misfits <= _OUTLIER * np.sort(misfits)[majority - 1]
        misfits = gaps(kept)
    return _similarity(points[kept], targets[kept]), kept


def _similarity(points: np.ndarray, targets: np.ndarray) -> Similarity:
    """In the least-squares sense (Umeyama 1991)."""
    here, there = points - points.mean(axis=0), targets - targets.mean(axis=0)
    left, strengths, right = np.linalg.svd(there.T @ here)
    signs = np.array([1, 1, np.linalg.det(left @ right)])
    scale, R = float(strengths @ signs / (np.sum(here**2) or 1)), left * signs @ right
    return Similarity(scale, R, targets.mean(axis=0) - scale * R @ points.mean(axis=0))
