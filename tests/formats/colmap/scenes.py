"""Ray-cast pictures with enough detail for COLMAP, and their true cameras."""

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.spatial import procrustes
from scipy.spatial.transform import Rotation

from lfopt.scene import Camera
from tests.formats.video.films import pattern

WIDTH, HEIGHT, FOCAL = 176, 132, 180.0
BALLS = [((-0.75, -0.3, 0), 0.7), ((0.7, 0.35, -0.4), 0.6), ((0.2, -0.3, 0.7), 0.75)]
WALL = 2.5
TEXTURE = pattern(512, 512).astype(float)


def camera_at(centre, turn, focal=FOCAL, size=(WIDTH, HEIGHT)):
    R = Rotation.from_rotvec(turn).as_matrix()
    return Camera(np.array([[focal, 0, size[0] / 2], [0, focal, size[1] / 2], [0, 0, 1]]), R, -R @ centre, *size)


def arc(zooms, degrees=40):
    """Cameras that go round the balls, and rise and fall on the way."""
    angles = np.radians(degrees) * np.linspace(-0.5, 0.5, len(zooms))
    turns = [(0.12 * np.sin(9 * angle), angle, 0) for angle in angles]
    centres = [Rotation.from_rotvec(turn).inv().apply([0, 0, -4.5]) for turn in turns]
    return [camera_at(centre, turn, FOCAL * zoom) for centre, turn, zoom in zip(centres, turns, zooms, strict=True)]


def rays_of(camera):
    rays = np.dstack(
        [(camera.pixel_centres() - camera.K[:2, 2]) / camera.focal, np.ones((camera.height, camera.width))]
    )
    return rays / np.linalg.norm(rays, axis=2, keepdims=True) @ camera.R


def painted(across, down):
    return np.dstack(3 * [map_coordinates(TEXTURE, [down, across], order=1, mode="grid-wrap")]).astype(np.uint8)


def photograph(camera, balls=BALLS):
    """The picture of the balls before a wall, and where it shows a ball."""
    rays = rays_of(camera)
    reach = to_wall = (WALL - camera.centre[2]) / rays[..., 2]
    for centre, radius in balls:
        along = rays @ (centre - camera.centre)
        inside = radius**2 - np.sum((centre - camera.centre) ** 2) + along**2
        reach = np.where(inside > 0, np.minimum(reach, along - np.sqrt(inside.clip(0))), reach)
    x, y, _ = np.moveaxis(camera.centre + reach[..., None] * rays, 2, 0)
    on_ball = reach < to_wall
    return painted(np.where(on_ball, 36 * x + 200, 22 * x), np.where(on_ball, 36 * y + 250, 22 * y)), on_ball


def round_walk(count):
    """Cameras on a whole circle, and their pictures of a ball in its middle."""
    volume = gaussian_filter(np.random.default_rng(0).normal(size=(96, 96, 96)), 1.1)
    turns = [(0, 2 * np.pi * index / count, 0) for index in range(count)]
    cameras = [camera_at(Rotation.from_rotvec(turn).inv().apply([0, 0, -2]), turn, 80, (96, 96)) for turn in turns]
    pictures = []
    for camera in cameras:
        rays = rays_of(camera)
        along = rays @ -camera.centre
        points = camera.centre + (along - np.sqrt((along**2 - 3).clip(0)))[..., None] * rays
        grey = 128 + 50 / volume.std() * map_coordinates(volume, np.moveaxis(48 + 44 * points, 2, 0), order=1)
        pictures.append((grey.clip(0, 255) * (along**2 > 3)).astype(np.uint8))
    return cameras, pictures


def save(folder, pictures, name="{:02}.png".format):
    for index, picture in enumerate(pictures):
        (path := folder / name(index)).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(picture).save(path)
    return folder


def centre_error(views, cameras):
    """After the best similarity, as a share of the cameras' spread."""
    return np.sqrt(procrustes([each.centre for each in cameras], [view.camera.centre for view in views])[2])
