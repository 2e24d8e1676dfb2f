"""Camera algebra that several layouts share."""

import math
from collections.abc import Sequence

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.limits import LARGEST_NUMBER
from lfopt.scene import Camera, CameraGrid
from lfopt.scene.camera import ROTATION_TOLERANCE

POINT_PERCENTILES = (0.5, 99.5)  # of the sparse points' depths, since a few are outliers
POINT_MARGIN = 1.1  # a factor on that range, since plain surfaces just beyond the textured ones have no points
FEWEST_POINTS = 20  # fewer say too little about a depth range
MOST_POINTS = 20_000  # projected into each view; enough for percentiles, and bounds the time
FARTHEST_RATIO = 1000.0  # a range that reaches infinity ends at this many times its near depth
QUATERNION_TOLERANCE = 1e-2  # of its length from 1; passes rounded numbers, and catches shifted columns
HARMLESS_SHIFT = 1e-4  # of the cameras' spread; a small part of a pixel in any view
# In longer sides of the picture: a view of 179.9° or a microscope's, and the crop of a satellite's picture.
SHORTEST_FOCAL, LONGEST_FOCAL = 1e-3, 1e7
# For a K that puts the first pixel's centre at (0, 0), as OpenCV does.
TO_HALF_PIXEL_CENTRES = np.array([[1, 0, 0.5], [0, 1, 0.5], [0, 0, 1]])


def intrinsics(fx: float, fy: float, cx: float, cy: float) -> np.ndarray:
    """The matrix K."""
    return np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]], np.float64)


def rotation_of(quaternion: np.ndarray, what: str) -> np.ndarray:
    """The matrix of a unit quaternion (w, x, y, z), which may be rounded. `what` names it for an error."""
    length = math.hypot(*quaternion)
    if not abs(length - 1) <= QUATERNION_TOLERANCE:
        raise InputError(f"{what} is not a rotation: its quaternion has the length {length:.3g}, not 1.")
    w, x, y, z = quaternion / length
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return np.eye(3) + 2 * w * cross + 2 * cross @ cross


def camera_at(K: np.ndarray, R: np.ndarray, centre: np.ndarray, width: float, height: float) -> Camera:
    """The camera that stands at `centre`. `R` is a rotation, which may be rounded or have its rows scaled."""
    if not (np.isfinite(R).all() and np.isfinite(centre).all()):
        raise InputError("the pose holds NaN or infinity. Correct or remove this view.")
    if not np.isfinite([width, height]).all():
        raise InputError("the image size is NaN or infinite.")
    with np.errstate(all="ignore"):
        lengths = np.linalg.norm(R, axis=1, keepdims=True)
        if np.abs(lengths - 1).max() > ROTATION_TOLERANCE / 2 and lengths.all():
            R = R / lengths  # a camera object's scale, which changes nothing that it sees
        checked = Camera(K, R, np.zeros(3), round(width), round(height))
    # Far from the origin, the rounding of R would move the camera.
    left, _, right = np.linalg.svd(checked.R)
    exact = left @ right
    K = np.diag([checked.width / width, checked.height / height, 1]) @ K
    return Camera(K, exact, -exact @ centre, checked.width, checked.height)


def with_exact_rotations(cameras: Sequence[Camera]) -> list[Camera]:
    """The cameras with orthonormal R, if its rounding matters. Each keeps the centre that R·x + t = 0 gives.

    Far from the origin, the transpose of a rounded R is too poor an inverse: it puts the centre somewhere else.
    """
    centres = np.array([-np.linalg.solve(camera.R, camera.t) for camera in cameras])
    errors = [np.abs(camera.centre - centre).max() for camera, centre in zip(cameras, centres, strict=True)]
    if not cameras or max(errors) <= HARMLESS_SHIFT * np.ptp(centres, axis=0).max():
        return list(cameras)
    return [camera_at(c.K, c.R, centre, c.width, c.height) for c, centre in zip(cameras, centres, strict=True)]


def check_plausible(camera: Camera) -> None:
    """Refuses numbers that no real camera has, on which later steps would overflow."""
    K = camera.K[:2] / max(camera.width, camera.height)
    if min(K[0, 0], K[1, 1]) < SHORTEST_FOCAL or np.abs(K).max() > LONGEST_FOCAL:
        (fx, _, cx), (_, fy, cy), _ = camera.K
        raise InputError(
            f"no camera of {camera.width:g} × {camera.height:g} pixels has the focal lengths {fx:g} and {fy:g} with "
            f"the principal point ({cx:g}, {cy:g}). Correct them; all are in pixels."
        )
    if np.abs(camera.t).max() > LARGEST_NUMBER:
        raise InputError(f"its position is beyond the limit of {LARGEST_NUMBER:g}. Correct or remove this view.")


def grid_camera(centre: Camera, grid: CameraGrid, right: float, down: float) -> Camera:
    """The camera so many steps `right` of and `down` from the `centre` one, whose frame is the world's."""
    offset = np.array([right, down, 0.0]) * grid.baseline
    K = centre.K.copy()
    K[:2, 2] += np.diag(K)[:2] * offset[:2] / grid.focus
    return Camera(K, np.eye(3), -offset, centre.width, centre.height)


def depth_range_of(depths: np.ndarray) -> tuple[float, float] | None:
    """The range that holds nearly all of the `depths` of sparse points, or None if they are too few to tell."""
    depths = depths[depths > 0]
    if len(depths) < FEWEST_POINTS:
        return None
    near, far = np.percentile(depths, POINT_PERCENTILES)
    return float(near / POINT_MARGIN), float(far * POINT_MARGIN)


def visible_depths(cameras: Sequence[Camera], points: np.ndarray) -> np.ndarray:
    """The depths of `points` in every camera whose image they fall in."""
    points = points[:: len(points) // MOST_POINTS + 1]
    return np.concatenate([camera.project(points[camera.sees(points)])[1] for camera in cameras])
