"""Thin bars before a wall, ray-cast, and a proxy that has only the wall."""

import numpy as np
from scipy import ndimage

from lfopt.scene import Camera, Mesh, View

WALL, BARS, PITCH, THICKNESS = 4.0, 2.5, 0.5, 0.12
WIDTH, HEIGHT = 128, 96
PROXY = Mesh(np.array([[x, y, WALL] for x in (-9.0, 9) for y in (-9.0, 9)]), np.array([[0, 1, 2], [2, 1, 3]]))
_TEXTURE = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 160, (256, 256)), 1.2)


def camera_at(x, y, z=0.0):
    K = np.array([[120.0, 0, WIDTH / 2], [0, 120, HEIGHT / 2], [0, 0, 1]])
    return Camera(K, np.eye(3), -np.array([x, y, z]), WIDTH, HEIGHT)


def cast(camera, thickness=THICKNESS):
    """The picture, and where it shows a bar."""
    rays = camera.unproject(camera.pixel_centres(), 1.0) - camera.centre
    near, far = camera.centre + BARS * rays, camera.centre + WALL * rays
    on_bar = (near[..., 0] + 0.3 * near[..., 1]) % PITCH < thickness
    points = np.where(on_bar[..., None], near, far)
    grain = ndimage.map_coordinates(_TEXTURE, [128 + 30 * points[..., 1], 128 + 30 * points[..., 0]], order=1)
    colour = np.where(on_bar[..., None], [190, 170, 90], [70, 100, 140]) + grain[..., None]
    return colour.clip(0, 255).astype(np.uint8), on_bar


def views(thickness=THICKNESS):
    """Nine, near a square lattice, but not in one plane like a camera grid's."""
    places = 0.3 * (np.argwhere(np.ones((3, 3))) - 1) + np.random.default_rng(1).uniform(-0.05, 0.05, (9, 2))
    cameras = [camera_at(*place, 0.1 * (i % 2)) for i, place in enumerate(places)]
    return [View(f"{i}", it, lambda it=it: cast(it, thickness)[0]) for i, it in enumerate(cameras)]
