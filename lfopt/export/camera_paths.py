"""Smooth camera paths. Every camera on a path has the picture size of the one it is built on."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation, RotationSpline

from lfopt.export.arrangement import Arrangement, spread
from lfopt.scene import Camera
from lfopt.scene.camera import turned_camera

SPIRAL_TURNS = 2  # in one loop; more show more parallax, but move faster
SPIRAL_SHARE = 0.9  # of the cameras' extent, so that the path stays among the photographs
WIDEST_SPIRAL = 0.15  # of the scene's distance; limits the radius where the cameras are spread widely
SPIRAL_ADVANCE = 0.5  # of the radius; the move towards the scene, which shows depth but magnifies the photos
WIDEST_GAP = np.radians(100)  # cameras that leave no wider gap count as going all round
LEAST_SWING, WIDEST_SWING = np.radians([1, 20])  # to each side; enough to see, and too little to leave a room's middle
PAN_SMOOTHING = np.radians(20)  # of bearing, over which the cameras' aims are averaged so that the orbit is calm
STEEPEST_VIEW = 0.95  # the cosine to the vertical beyond which a picture has no top


def spiral(base: Camera, cameras: Sequence[Camera], arrangement: Arrangement, frames: int) -> list[Camera]:
    """A closed spiral about `base`, within the cameras' extent, that keeps the middle of the scene in place."""
    radii = np.minimum(SPIRAL_SHARE * spread(cameras, base), WIDEST_SPIRAL * arrangement.distance)
    pivot, path = arrangement.pivot(base), []
    for phase in cycle(frames):
        across = (0.7 + 0.3 * np.cos(phase)) * radii * [np.cos(SPIRAL_TURNS * phase), np.sin(SPIRAL_TURNS * phase)]
        centre = base.centre + np.append(across, SPIRAL_ADVANCE * radii.max() * np.sin(phase) ** 2) @ base.R
        turn = Rotation.align_vectors(pivot - centre, pivot - base.centre)[0]
        path.append(_placed(base, turn.apply(base.R.copy()), centre))
    return path


def orbit(base: Camera, cameras: Sequence[Camera], arrangement: Arrangement, frames: int) -> list[Camera]:
    """`base` turned about the vertical: once round if the cameras go all round, else to and fro over their arc."""
    pivot, up = arrangement.pivot(base), arrangement.up
    cameras = [base, *(camera for camera in cameras if camera.sees(pivot))]
    offsets = np.array([camera.centre for camera in cameras]) - pivot
    bearings = _angles_about(up, offsets[0], offsets)
    if arrangement.hub is None:  # in a room, a wide circle would lead through the furniture
        angles = _sweep(bearings.clip(-WIDEST_SWING, WIDEST_SWING), frames)
        headings = angles
    else:
        # A subject that juts out stays in the picture if the camera stands back, and aims as the photographer did.
        angles, radii = _sweep(bearings, frames), np.linalg.norm(offsets, axis=1)
        offsets[0] *= max(1, np.median(radii) / radii[0])
        pans = _angles_about(up, -offsets, np.array([camera.forward for camera in cameras]))
        nearness = np.exp(np.cos(angles[:, None] - bearings) / PAN_SMOOTHING**2)
        headings = angles + nearness @ pans / nearness.sum(1) - pans[0]
    centres = pivot + Rotation.from_rotvec(np.outer(angles, up)).apply(offsets[0])
    turns = Rotation.from_rotvec(np.outer(headings, up)).as_matrix()
    return [_placed(base, base.R @ turn.T, centre) for turn, centre in zip(turns, centres, strict=True)]


def _angles_about(up: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """From `starts` to `ends` [..., 3], as seen from above."""
    return np.arctan2(np.cross(starts, ends) @ up, (starts * ends).sum(-1) - (starts @ up) * (ends @ up))


def _sweep(bearings: np.ndarray, frames: int) -> np.ndarray:
    """The angles of a loop over `bearings`."""
    bearings = np.sort(bearings)
    gaps = np.diff(bearings, append=bearings[0] + 2 * np.pi)
    if gaps.max() <= WIDEST_GAP:
        return cycle(frames)
    swing = np.pi - gaps.max() / 2
    return bearings[gaps.argmax()] - swing + max(swing, LEAST_SWING) * np.sin(cycle(frames))


def tour(base: Camera, cameras: Sequence[Camera], arrangement: Arrangement, frames: int) -> list[Camera]:
    """A spline through `cameras`, in their order and at an even pace."""
    upright = accumulate(cameras, lambda previous, camera: stood_upright(camera, -previous.R[1]))
    stops = [_resized_like(camera, base) for camera in upright]
    if len(stops) == 1:
        return stops * frames
    centres = np.array([camera.centre for camera in stops])
    turns = Rotation.from_matrix([camera.R for camera in stops])
    # Turning takes time too, so two cameras in one place do not make the spline jump.
    legs = np.linalg.norm(np.diff(centres, axis=0), axis=1) / arrangement.distance
    legs += (turns[1:] * turns[:-1].inv()).magnitude()
    knots = np.append(0, np.cumsum(np.maximum(legs, 1e-3 * (legs.max() or 1))))
    times = np.linspace(0, knots[-1], frames)
    lenses = CubicSpline(knots, [camera.K for camera in stops], bc_type="natural")(times)
    places = CubicSpline(knots, centres, bc_type="natural")(times)
    rotations = RotationSpline(knots, turns)(times).as_matrix()
    return [_placed(replace(base, K=K), R, place) for K, R, place in zip(lenses, rotations, places, strict=True)]


def stood_upright(camera: Camera, up: np.ndarray) -> Camera:
    """`camera` after the quarter turns that bring `up` nearest to the top of its picture."""
    if abs(camera.forward @ up) > STEEPEST_VIEW:
        return camera
    return min((turned_camera(camera, turns) for turns in range(4)), key=lambda turned: turned.R[1] @ up)


def cycle(frames: int) -> np.ndarray:
    """The phases of a loop, whose last frame leads back to the first."""
    return np.linspace(0, 2 * np.pi, frames, endpoint=False)


def _placed(camera: Camera, R: np.ndarray, centre: np.ndarray) -> Camera:
    return replace(camera, R=R, t=-R @ centre)


def _resized_like(camera: Camera, base: Camera) -> Camera:
    """`camera` on the pixels of `base`, cropped or widened about its middle rather than stretched."""
    scale = max(base.width, base.height) / max(camera.width, camera.height)
    x, y = (base.width - scale * camera.width) / 2, (base.height - scale * camera.height) / 2
    return replace(base, K=np.array([[scale, 0, x], [0, scale, y], [0, 0, 1]]) @ camera.K, R=camera.R, t=camera.t)


def in_short_order(cameras: Sequence[Camera], distance: float) -> list[Camera]:
    """From the first camera always to the nearest one left, then shortened by 2-opt.

    A rotation counts as the arc that it sweeps at the scene's `distance`, or a tour of a room would pan wildly.
    """
    poses = np.array([[*camera.centre, *(distance * camera.forward)] for camera in cameras])
    # One more place, at no distance from any, lets both ends of the path move.
    gaps = np.pad(cdist(poses, poses), (0, 1))
    chain, left = [0], list(range(1, len(cameras)))
    while left:
        chain.append(left.pop(int(gaps[chain[-1], left].argmin())))
    order = np.array([len(cameras), *chain, len(cameras)])
    least_gain, improved = 1e-9 * gaps.max(), True
    while improved:
        improved = False
        for first in range(1, len(order) - 2):
            before, here, lasts, afters = order[first - 1], order[first], order[first:-1], order[first + 1 :]
            gains = gaps[before, here] + gaps[lasts, afters] - gaps[before, lasts] - gaps[here, afters]
            if gains.max() > least_gain:
                stretch = slice(first, first + int(gains.argmax()) + 1)
                order[stretch], improved = order[stretch][::-1], True
    return [cameras[index] for index in order[1:-1]]
