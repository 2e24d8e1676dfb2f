"""Where the cameras stand. Every rig faces the scene's origin, or from inside a room the vertical axis through it."""

import math

import numpy as np

from lfopt.scene import Camera, CameraGrid

DISTANCE = 4.0  # scene units from the origin
FOCAL = 1.4  # in image widths; at DISTANCE, a scene 3 units wide about fills the picture
ORBIT_DISTANCE = 4.6  # scene units; farther shows more of the table, and less detail
ORBIT_SWAY = 6.0  # degrees up and down from one view to the next
INSIDE_FOCAL = 0.8  # in image widths; a wide angle, as people use in a room
INSIDE_RADIUS = 1.0  # of the walk, in scene units like the height and the sway; clear of the furniture
INSIDE_HEIGHT = 0.8
INSIDE_PITCH = 14.0  # degrees down
INSIDE_SWAY = 0.12  # up and down from one view to the next
GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))  # radians; spreads any number of points evenly over a disc
DOWN = np.array([0.0, -1.0, 0.0])


def facing_camera(width: int, height: int, elevation: float, azimuth: float = 0, distance: float = DISTANCE) -> Camera:
    """A camera that faces the origin from the given angles, in degrees."""
    up, around = math.radians(elevation), math.radians(azimuth)
    centre = distance * np.array([math.cos(up) * math.sin(around), math.sin(up), math.cos(up) * math.cos(around)])
    return Camera.looking_at(centre, np.zeros(3), DOWN, _intrinsics(FOCAL, width, height), width, height)


def _intrinsics(focal: float, width: int, height: int) -> np.ndarray:
    return np.array([[focal * width, 0, width / 2], [0, focal * width, height / 2], [0, 0, 1]])


def grid_rig(middle: Camera, side: int, spread: float) -> tuple[list[Camera], CameraGrid]:
    """Parallel cameras, row by row and in the frame of `middle`, with sensors shifted to agree at the origin."""
    baseline = spread / (side - 1)
    steps = baseline * (np.arange(side) - (side - 1) / 2)
    cameras = []
    for y in steps:
        for x in steps:
            K = middle.K.copy()
            K[:2, 2] += middle.focal * np.array([x, y]) / DISTANCE
            cameras.append(Camera(K, np.eye(3), np.array([-x, -y, 0]), middle.width, middle.height))
    return cameras, CameraGrid(side, side, baseline, DISTANCE)


def forward_rig(middle: Camera, count: int, spread: float) -> list[Camera]:
    """Cameras spread evenly over a disc like a sunflower's seeds, the first at `middle`, and a little out of plane."""
    cameras = []
    for index in range(count):
        radius, angle = spread / 2 * math.sqrt(index / (count - 1)), index * GOLDEN_ANGLE
        offset = radius * np.array([math.cos(angle), math.sin(angle), 0.2 * math.sin(3 * angle)])
        centre = middle.centre + offset @ middle.R
        cameras.append(Camera.looking_at(centre, np.zeros(3), DOWN, middle.K, middle.width, middle.height))
    return cameras


def orbit_rig(width: int, height: int, count: int, elevation: float) -> list[Camera]:
    """Cameras all round the scene, looking down on it."""
    elevations = elevation + ORBIT_SWAY * np.cos(2 * np.pi * np.arange(count) / 3)
    return [
        facing_camera(width, height, up, 360 * index / count, ORBIT_DISTANCE) for index, up in enumerate(elevations)
    ]


def inside_rig(width: int, height: int, count: int) -> list[Camera]:
    """Wide-angle cameras on a walk round the middle of a room, each looking across it and a little down."""
    K, cameras = _intrinsics(INSIDE_FOCAL, width, height), []
    aim = np.array([0, INSIDE_HEIGHT - INSIDE_RADIUS * math.tan(math.radians(INSIDE_PITCH)), 0])
    for index in range(count):
        around, sway = 2 * math.pi * index / count, INSIDE_SWAY * math.cos(2 * math.pi * index / 3)
        centre = np.array([INSIDE_RADIUS * math.sin(around), INSIDE_HEIGHT + sway, INSIDE_RADIUS * math.cos(around)])
        cameras.append(Camera.looking_at(centre, aim, DOWN, K, width, height))
    return cameras
