"""Plain, glossy things of known shape on a patterned table, ray-marched from their distance functions."""

from functools import cache

import numpy as np
from scipy import ndimage

from lfopt.scene import Camera, LightField, View

UP = np.array([0.0, 0.0, 1.0])
LAMPS = np.array([[0.7, -0.5, 0.5], [0.6, 0.75, 0.25], [-0.8, 0.3, 0.5]])
PATTERN = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(256, 256)), 1.2, mode="wrap")


def bottle_radius(z):
    return 0.75 - 0.25 * np.tanh(2 * (z - 2.2))


def _between(z, top):
    return np.maximum(z - top, -z)


def _mug(x, y, z):
    radius = np.hypot(x, y)
    wall = np.maximum(np.maximum(radius - 1, _between(z, 2.4)), -np.maximum(radius - 0.9, 0.2 - z))
    handle = np.hypot(np.hypot(y - 1.1, z - 1.2) - 0.65, x) - 0.15
    return np.minimum(wall, np.maximum(handle, 0.95 - radius))


SHAPES = {
    "can": lambda x, y, z: np.maximum(np.hypot(x, y) - 1, _between(z, 2.8)),
    "bottle": lambda x, y, z: np.maximum(0.9 * (np.hypot(x, y) - bottle_radius(z)), _between(z, 3.4)),
    "ball": lambda x, y, z: np.sqrt(x**2 + y**2 + (z - 1.4) ** 2) - 1.2,
    "mug": _mug,
    "box": lambda x, y, z: np.maximum((np.abs(x) + np.abs(y) - 1.1) / np.sqrt(2), _between(z, 2.8)),
    "oval": lambda x, y, z: np.maximum(0.7 * (np.hypot(x / 0.7, y) - 1), _between(z, 2.8)),
}


def distance(shape, points):
    return SHAPES[shape](*np.moveaxis(points, -1, 0))


def cast(shape, camera):
    """Each pixel's unit ray, the point that it meets, and whether that is on the thing."""
    rays = camera.unproject(camera.pixel_centres(), 1.0).reshape(-1, 3) - camera.centre
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    table = -camera.centre[2] / rays[:, 2]
    lengths, going = np.full(len(rays), 4.0), np.arange(len(rays))
    for _ in range(80):
        steps = distance(shape, camera.centre + lengths[going, None] * rays[going])
        lengths[going] += steps
        going = going[(steps > 1e-3) & (lengths[going] < table[going].clip(max=12))]
    on_thing = lengths < table.clip(max=12)
    return rays, camera.centre + np.where(on_thing, lengths, table)[:, None] * rays, on_thing


def _picture(shape, camera, gain):
    rays, points, on_thing = cast(shape, camera.resized(2 * camera.width, 2 * camera.height))
    grain = ndimage.map_coordinates(PATTERN, 12 * points[:, :2].T, order=1, mode="grid-wrap")
    colours = np.array([170.0, 130.0, 100.0]) + 60 * grain[:, None]
    rays, points = rays[on_thing], points[on_thing]
    normals = np.column_stack([distance(shape, points + step) - distance(shape, points) for step in 1e-4 * np.eye(3)])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    mirrored = rays - 2 * np.sum(rays * normals, 1, keepdims=True) * normals
    sheen = 45 * np.exp(4 * (mirrored @ LAMPS.T - 1)).sum(1) + 6 * np.sin(9 * mirrored[:, 1])
    colours[on_thing] = np.array([50.0, 90.0, 80.0]) * (1 + 0.2 * normals @ LAMPS[0])[:, None] + sheen[:, None]
    return (gain * colours).reshape(camera.height, 2, camera.width, 2, 3).mean((1, 3)).clip(0, 255).astype(np.uint8)


@cache
def vessel_field(shape, arc=70.0, views=10, size=160):
    """Cameras on an `arc` of so many degrees look down on the thing, each with its own exposure."""
    rng, K = np.random.default_rng(1), np.array([[1.5 * size, 0, size / 2], [0, 1.5 * size, size / 2], [0, 0, 1]])
    found = []
    for index, turn in enumerate(np.radians(np.linspace(-arc / 2, arc / 2, views))):
        centre = np.array([7 * np.cos(turn), 7 * np.sin(turn), 5.5 + rng.uniform(-0.4, 0.4)])
        camera = Camera.looking_at(centre, 1.5 * UP, -UP, K, size, size)
        picture = _picture(shape, camera, rng.uniform(0.9, 1.1))
        found.append(View(f"view{index:02}", camera, lambda picture=picture: picture))
    return LightField(found, depth_range=(5.0, 25.0))
