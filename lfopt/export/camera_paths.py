"""Smooth camera paths. Every camera on a path has the picture size of the one it is built on."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation, RotationSpline

from lfopt.export.arrangement import Arrangement, spread
from lfopt.scene import Camera
from lfopt.scene.arrays import unit
from lfopt.scene.camera import turned_camera

SPIRAL_TURNS = 2  # in one loop; more show more parallax, but move faster
SPIRAL_SHARE = 0.9  # of the cameras' extent, so that the path stays among the photographs
WIDEST_SPIRAL = 0.15  # of the scene's distance; limits the radius where the cameras are spread widely
SPIRAL_ADVANCE = 0.5  # of the radius; the move towards the scene, which shows depth but magnifies the photos
WIDEST_GAP = np.radians(100)  # cameras that leave no wider gap count as going all round
LEAST_SWING, WIDEST_SWING = np.radians([1, 20])  # to each side; enough to see, and too little to leave a room's middle
SAME_RING = np.radians(15)  # of elevation, over which a camera loses its say in an orbit at another height
LEVEL_RING = 0.1  # how much an orbit prefers lying level to following the cameras; it decides where their arc is short
EASING = 0.3  # of the way there, and of the way back, in which a camera that goes to and fro turns round
CLOSING_LEG = 2  # times an open tour's longest leg; a longer one, to close a circuit, might lead through a wall
CLOSING_ARC = np.radians(45)  # round a subject, where no wall stands; a leg this long always may
OVERLAP = 8  # stops that a closed tour's spline repeats at each end, so that its two ends agree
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
    offsets = _offsets(base, cameras, pivot)
    bearings = _angles_about(up, offsets[0], offsets)
    if arrangement.hub is None:  # in a room, a wide circle would lead through the furniture
        bearings = bearings.clip(-WIDEST_SWING, WIDEST_SWING)
    turns = Rotation.from_rotvec(np.outer(_sweep(bearings, frames), up)).as_matrix()
    return [_placed(base, base.R @ turn.T, pivot + turn @ offsets[0]) for turn in turns]


def ring(base: Camera, cameras: Sequence[Camera], arrangement: Arrangement, frames: int) -> list[Camera]:
    """As `orbit`, but on the circle, perhaps tilted, that is nearest to the cameras at about the height of `base`."""
    pivot, up = arrangement.pivot(base), arrangement.up
    offsets = _offsets(base, cameras, pivot)
    bearings, radii = _angles_about(up, offsets[0], offsets), np.linalg.norm(offsets, axis=1)
    elevations = np.arcsin(np.clip(offsets @ up / radii, -1, 1))
    weights = np.exp(-np.square((elevations - elevations[0]) / SAME_RING) / 2)
    weights /= weights.sum()
    terms, angles = _harmonics(bearings), _sweep(bearings, frames)
    tilt = np.linalg.solve(weights * terms.T @ terms + LEVEL_RING * np.diag([0, 1, 1]), weights * elevations @ terms)
    lift = np.outer(_harmonics(angles) @ tilt - elevations[0], unit(np.cross(offsets[0], up)))
    turns = (Rotation.from_rotvec(np.outer(angles, up)) * Rotation.from_rotvec(lift)).as_matrix()
    start = offsets[0] * (weights @ radii) / radii[0]
    return [_placed(base, base.R @ turn.T, pivot + turn @ start) for turn in turns]


def _offsets(base: Camera, cameras: Sequence[Camera], pivot: np.ndarray) -> np.ndarray:
    """From `pivot` to `base`, and then to each camera that sees it."""
    return np.array([base.centre, *(camera.centre for camera in cameras if camera.sees(pivot))]) - pivot


def _harmonics(angles: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])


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
    return bearings[gaps.argmax()] - swing + max(swing, LEAST_SWING) * _to_and_fro(frames, frames // 4)


def _to_and_fro(frames: int, first: int = 0) -> np.ndarray:
    """A loop from -1 to 1 and back, at an even pace but for its turns, which begins with its frame `first`."""
    # With a quarter of a frame more, the way back never meets a frame of the way there, so no turn shows one twice.
    way = 1 - np.abs((2 * (np.arange(frames) + first + 0.25) / frames) % 2 - 1)
    from_turn, turning = np.minimum(way, 1 - way), EASING / 2
    travelled = np.where(from_turn < turning, from_turn**2 / EASING, from_turn - turning / 2)
    return np.sign(way - 0.5) * (1 - travelled / (0.5 - turning / 2))


def tour(base: Camera, cameras: Sequence[Camera], arrangement: Arrangement, frames: int) -> list[Camera]:
    """A spline through `cameras`, in their order and at an even pace."""
    upright = accumulate(cameras, lambda previous, camera: stood_upright(camera, -previous.R[1]))
    return _glide([_resized_like(camera, base) for camera in upright], arrangement.distance, np.linspace(0, 1, frames))


def round_trip(base: Camera, cameras: Sequence[Camera], arrangement: Arrangement) -> Callable[[int], list[Camera]]:
    """What makes a loop of any length through all `cameras`: a circuit if they allow one, and else there and back."""
    distance = arrangement.distance

    def stops(closed: bool) -> list[Camera]:
        order = in_short_order(cameras, distance, closed)
        return [_resized_like(stood_upright(camera, arrangement.up), base) for camera in order]

    line, circuit = stops(closed=False), stops(closed=True)
    longest = max(CLOSING_LEG * leg_angles(line, distance).max(), 0 if arrangement.hub is None else CLOSING_ARC)
    if len(cameras) < 3 or leg_angles(circuit, distance).max() > longest:
        return lambda frames: _glide(line, distance, (1 + _to_and_fro(frames)) / 2)
    wrapped = [circuit[index % len(cameras)] for index in range(-OVERLAP, len(circuit) + OVERLAP)]
    return lambda frames: _glide(wrapped, distance, np.arange(frames) / frames, OVERLAP)


def leg_angles(cameras: Sequence[Camera], distance: float) -> np.ndarray:
    """From each camera to the next, the larger of its turn and of its step as seen from `distance`."""
    steps = np.linalg.norm(np.diff([camera.centre for camera in cameras], axis=0), axis=1)
    turns = Rotation.from_matrix([camera.R for camera in cameras])
    return np.maximum(steps / distance, (turns[1:] * turns[:-1].inv()).magnitude())


def _glide(stops: Sequence[Camera], distance: float, shares: np.ndarray, spare: int = 0) -> list[Camera]:
    """The cameras at these `shares` of a spline through `stops`, of which the `spare` at each end only shape it."""
    if len(stops) == 1:
        return [stops[0]] * len(shares)
    legs = leg_angles(stops, distance)  # turning takes time too, so two cameras in one place make no jump
    knots = np.append(0, np.cumsum(np.maximum(legs, 1e-3 * (legs.max() or 1))))
    times = np.interp(shares, [0, 1], knots[[spare, -1 - spare]])
    lenses = CubicSpline(knots, [camera.K for camera in stops], bc_type="natural")(times)
    places = CubicSpline(knots, [camera.centre for camera in stops], bc_type="natural")(times)
    rotations = RotationSpline(knots, Rotation.from_matrix([camera.R for camera in stops]))(times).as_matrix()
    return [_placed(replace(stops[0], K=K), R, place) for K, R, place in zip(lenses, rotations, places, strict=True)]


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


def in_short_order(cameras: Sequence[Camera], distance: float, closed: bool = False) -> list[Camera]:
    """From the first camera always to the nearest one left, then shortened by 2-opt. If `closed`, it ends as it began.

    A rotation counts as the arc that it sweeps at the scene's `distance`, or a tour of a room would pan wildly.
    """
    poses = np.array([[*camera.centre, *(distance * camera.forward)] for camera in cameras])
    # One more place, at no distance from any, lets both ends of the path move.
    gaps = np.pad(cdist(poses, poses), (0, 1))
    chain, left = [0], list(range(1, len(cameras)))
    while left:
        chain.append(left.pop(int(gaps[chain[-1], left].argmin())))
    order = np.array([*chain, 0] if closed else [len(cameras), *chain, len(cameras)])
    least_gain, improved = 1e-9 * gaps.max(), True
    while improved:
        improved = False
        for first in range(1, len(order) - 2):
            before, here, lasts, afters = order[first - 1], order[first], order[first:-1], order[first + 1 :]
            gains = gaps[before, here] + gaps[lasts, afters] - gaps[before, lasts] - gaps[here, afters]
            if gains.max() > least_gain:
                stretch = slice(first, first + int(gains.argmax()) + 1)
                order[stretch], improved = order[stretch][::-1], True
    return [cameras[index] for index in (order if closed else order[1:-1])]
