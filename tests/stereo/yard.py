"""A ball on paving inside a round wall, under a sky or a ceiling. Up is +z, and the cameras stand at a height of 1."""

from functools import cache

import numpy as np

from lfopt.scene import Camera, LightField
from tests.proxy.painted import marble, painted_views

BALL, BALL_RADIUS = np.array([0, 0, 1.2]), 0.9
OVERHEAD = {
    "blue": lambda rays: [150, 190, 245] - 60 * rays[..., 2:] * [1, 0.7, 0.2],
    "white": lambda rays: np.full(rays.shape, 255),
    "grey": lambda rays: [222, 224, 228] - 20 * rays[..., 2:],
    "clouds": lambda rays: 70 + 0.7 * marble(14 * rays),
}


def yard_camera(angle, rolled=False):
    centre = np.array([3.5 * np.cos(angle), 3.5 * np.sin(angle), 1])
    forward = (BALL - centre) / np.linalg.norm(BALL - centre)
    right = np.cross(forward, [0, 0, 1]) / np.hypot(*forward[:2])
    down = np.cross(forward, right)
    R = np.array([down, -right, forward] if rolled else [right, down, forward])
    return Camera([[100, 0, 64], [0, 100, 64], [0, 0, 1]], R, -R @ centre, 128, 128)


def hits(centre, rays, radius=10.0, top=4.0, ragged=1.0):
    """How far each unit ray goes to the ball, the paving or the wall; infinitely far if it passes over the wall."""
    flat, along = (rays[..., :2] ** 2).sum(-1), rays[..., :2] @ centre[:2]
    to_wall = (np.sqrt(along**2 - flat * (centre[:2] @ centre[:2] - radius**2)) - along) / flat
    x, y, z = np.moveaxis(centre + to_wall[..., None] * rays, -1, 0)
    to_wall[z > top + ragged * np.sin(5 * np.arctan2(y, x))] = np.inf
    to_paving = np.where(z < 0, centre[2] / np.maximum(-rays[..., 2], 1e-9), np.inf)
    nearest = rays @ (BALL - centre)
    inside = BALL_RADIUS**2 - np.sum((BALL - centre) ** 2) + nearest**2
    return np.min([to_wall, to_paving, np.where(inside > 0, nearest - np.sqrt(inside.clip(0)), np.inf)], 0)


def true_sky(camera):
    rays = camera.unproject(camera.pixel_centres(), 1.0) - camera.centre
    return np.isinf(hits(camera.centre, rays / np.linalg.norm(rays, axis=-1, keepdims=True)))


@cache
def yard(overhead, rolled=False, **wall):
    """A plain ceiling looks just as a plain sky does, so only the `wall` makes a room of it."""

    def colour_at(centre, rays):
        lengths = hits(centre, rays, **wall)[..., None]
        points = centre + rays * np.where(np.isinf(lengths), 0, lengths)
        texture = marble(points * np.where(np.linalg.norm(points - BALL, axis=-1, keepdims=True) < 2, 9, 3))
        return np.where(np.isinf(lengths), OVERHEAD[overhead](rays), 0.7 * texture)

    cameras = [yard_camera(angle, rolled) for angle in np.radians(np.arange(14) * 7)]
    return LightField(painted_views(cameras, colour_at), depth_range=(1, 14))
