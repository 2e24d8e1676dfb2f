"""Scenes that are simple enough to be painted by a formula."""

from functools import cache

import numpy as np
from scipy import ndimage

from lfopt.scene import Camera, LightField, View


def painted_views(cameras, colour_at):
    """Views whose pixels have the colour that `colour_at` gives for a camera's centre and its unit rays."""
    views = []
    for index, camera in enumerate(cameras):
        rays = camera.unproject(camera.pixel_centres(), 1.0) - camera.centre
        image = colour_at(camera.centre, rays / np.linalg.norm(rays, axis=-1, keepdims=True)).astype(np.uint8)
        views.append(View(str(index), camera, lambda image=image: image))
    return views


def marble(points):
    noise = np.random.default_rng(0).uniform(60, 250, (3, 16, 16, 16))
    return np.stack(
        [ndimage.map_coordinates(cube, np.moveaxis(points, -1, 0), order=1, mode="grid-wrap") for cube in noise], -1
    )


@cache
def ball_field(size=64, views=12, cutouts=False, plain=False):
    """The unit sphere, on black or cut out, from a ring round the y axis. Its radius is 0.4 of a picture."""

    def ball(centre, rays):
        along = -rays @ centre
        inside = 1 - centre @ centre + along**2
        colours = marble((not plain) * 5 * (centre + rays * (along - np.sqrt(inside.clip(0)))[..., None]))
        return (np.insert(colours, 3, 255, axis=-1) if cutouts else colours) * (inside > 0)[..., None]

    K = [[1.55 * size, 0, size / 2], [0, 1.55 * size, size / 2], [0, 0, 1]]
    angles = np.linspace(0, 2 * np.pi, views, endpoint=False)
    places = [4 * np.array([np.cos(angle), 0, np.sin(angle)]) for angle in angles]
    cameras = [Camera.looking_at(place, np.zeros(3), np.array([0, 1, 0]), K, size, size) for place in places]
    return LightField(painted_views(cameras, ball), depth_range=(2.5, 5), cutouts=cutouts)
