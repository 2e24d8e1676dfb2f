"""Finds the views that contradict the rest of a capture: a wrong pose, or a picture of something else.

That no depth of a view is confirmed does not make it one. It may face a plain wall, or have been taken while the camera
turned on the spot.
"""

import numpy as np
from scipy import ndimage

from lfopt.stereo.packed_maps import MEASURED, DepthMap, DepthMaps

STRAY_SHARE = 0.05  # of the median view's share of confirmed pixels, below which a view matches only by chance
MOST_STRAYS = 0.25  # of the views; if more do not match, the fault is the capture's
NEIGHBOURS, WIDEST_TURN = 4, np.radians(50)  # the nearest views that face within this angle are compared with it
WINDOW = 7  # pixels, over which the pictures are correlated
LEAST_CONTRAST = 3.0  # standard deviation of a window that shows something, of 255
GOOD_CORRELATION = 0.7  # the NCC above which two windows show the same
LEAST_TEXTURE = 0.03  # of a view's windows; fewer prove nothing
AGREEMENT = 0.35  # of the textured windows that two views share; unrelated pictures reach half of this


def confirmed_shares(depth_maps: DepthMaps) -> np.ndarray:
    """Of each view's pixels that show something; 1 for a view that shows nothing."""
    maps = [depth_maps[view] for view in range(len(depth_maps))]
    shown = np.array([np.count_nonzero(each.rgba[..., 3] > 127) for each in maps])
    return np.where(shown, [np.count_nonzero(each.kind == MEASURED) for each in maps] / shown.clip(1), 1)


def stray_views(depth_maps: DepthMaps) -> tuple[int, ...]:
    """The few views, if any, that match no others."""
    shares = confirmed_shares(depth_maps)
    unconfirmed = np.flatnonzero(shares < STRAY_SHARE * np.median(shares)).tolist()
    if len(unconfirmed) > MOST_STRAYS * len(shares):
        return ()
    return tuple(view for view in unconfirmed if not _fits_in(depth_maps, view))


def _fits_in(depth_maps: DepthMaps, view: int) -> bool:
    """Whether it shows what a neighbour does, or else is plain where no neighbour has texture."""
    ours, cameras = depth_maps[view], [image.camera for image in depth_maps.images]
    facing = [i for i, other in enumerate(cameras) if other.forward @ ours.camera.forward > np.cos(WIDEST_TURN)]
    facing.remove(view)
    # Of those that stand in one place, the least turned come first.
    facing.sort(key=lambda i: -cameras[i].forward @ ours.camera.forward)
    facing.sort(key=lambda i: float(np.linalg.norm(cameras[i].centre - ours.camera.centre).astype(np.float16)))
    shares = [share for other in facing[:NEIGHBOURS] if (share := _agreement(ours, depth_maps[other])) is not None]
    if shares:
        return max(shares) > AGREEMENT
    return bool(np.mean(_variance(_grey(ours)) > LEAST_CONTRAST**2) < LEAST_TEXTURE)


def _agreement(ours: DepthMap, theirs: DepthMap) -> float | None:
    """The share of their textured windows that we show alike, at their depth. None if too few lie in our picture."""
    rays = theirs.camera.unproject(theirs.camera.pixel_centres(), 1.0) - theirs.camera.centre
    step = theirs.camera.centre - ours.camera.centre
    sights = rays + np.nan_to_num(theirs.inverse_depth()).clip(0)[..., None] * step
    x, y, z = np.moveaxis(sights @ (ours.camera.K @ ours.camera.R).T, -1, 0)
    at = np.array([y, x]) / np.maximum(z, 1e-9) - 0.5
    shown = (ndimage.map_coordinates(ours.rgba[..., 3], at, order=0) > 127) & (theirs.rgba[..., 3] > 127) & (z > 0)
    first, second = _grey(theirs), ndimage.map_coordinates(_grey(ours), at, order=1)
    judged = ndimage.minimum_filter(shown, WINDOW) & (_variance(first) > LEAST_CONTRAST**2)
    if judged.mean() < LEAST_TEXTURE:
        return None
    covariance = _mean(first * second) - _mean(first) * _mean(second)
    alike = covariance > GOOD_CORRELATION * np.sqrt(_variance(first) * (_variance(second) + 1))
    return float(alike[judged].mean())


def _grey(depth_map: DepthMap) -> np.ndarray:
    return ndimage.gaussian_filter(depth_map.rgba[..., :3].mean(axis=2), 0.7)


def _mean(values: np.ndarray) -> np.ndarray:
    return ndimage.uniform_filter(values, WINDOW)


def _variance(grey: np.ndarray) -> np.ndarray:
    return (_mean(grey * grey) - _mean(grey) ** 2).clip(0)
