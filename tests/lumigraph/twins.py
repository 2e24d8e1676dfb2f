"""Small scenes, and plain NumPy twins of the kernels."""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from lfopt.lumigraph import weights
from lfopt.meshing.plane import flat_mesh
from lfopt.scene import Camera, Mesh


def camera_at(centre, turn=(0, 0, 0), focal=50.0, width=44, height=33):
    """An off-centre, non-square camera."""
    K = [[focal, 0, width * 0.47], [0, focal * 1.05, height * 0.55], [0, 0, 1]]
    R = Rotation.from_rotvec(turn).as_matrix()
    return Camera(K, R, -R @ np.array(centre, float), width, height)


def noise_image(rng, camera, blur=1.5):
    noise = ndimage.gaussian_filter(rng.normal(size=(camera.height, camera.width, 3)), (blur, blur, 0))
    rgba = np.full((camera.height, camera.width, 4), 255, np.uint8)
    rgba[..., :3] = (128 + 50 * noise / noise.std()).clip(0, 255)
    return rgba


def random_views(rng, count=4):
    """Cameras and images, the first of them the target's."""
    cameras = [camera_at((0, 0, 0), (0.02, -0.01, 0.03))]
    for index in range(count - 1):
        size = {"width": 44 + 3 * index, "height": 33 + index}
        cameras.append(camera_at(rng.normal(0, 0.15, 3), rng.normal(0, 0.05, 3), rng.uniform(42, 58), **size))
    return cameras, [noise_image(rng, camera) for camera in cameras]


def crumpled_mesh(rng, camera, roughness, size=4, shrink=1.0):
    flat = flat_mesh(camera, 2.0, size)
    vertices = flat.vertices * [shrink, shrink, 1] + rng.normal(0, roughness, flat.vertices.shape)
    return Mesh(vertices, flat.faces)


def cast_rays(mesh, camera):
    """The nearest triangle, its inverse depth and barycentrics, by solving for every ray and triangle."""
    rays = camera.unproject(camera.pixel_centres(), 1.0) - camera.centre
    nearest, winner = np.zeros(rays.shape[:2]), np.full(rays.shape[:2], -1)
    shares = np.zeros(rays.shape)
    for index, (a, b, c) in enumerate(mesh.vertices[mesh.faces]):
        systems = np.stack(np.broadcast_arrays(rays, a - b, a - c), -1)
        depth, u, v = np.linalg.solve(systems, a - camera.centre).transpose(2, 0, 1)
        hit = (u >= 0) & (v >= 0) & (u + v <= 1) & (1 / depth > nearest)
        nearest[hit], winner[hit], shares[hit] = 1 / depth[hit], index, np.stack([1 - u - v, u, v], -1)[hit]
    return winner, nearest, shares


def sample(image, camera, points):
    pixels, _ = camera.project(points)
    where = [pixels[..., 1] - 0.5, pixels[..., 0] - 0.5]
    channels = [ndimage.map_coordinates(image[..., c].astype(float), where, order=1, mode="nearest") for c in range(3)]
    return np.stack(channels, -1)


def feather(camera, points):
    pixels, _ = camera.project(points)
    margin = np.minimum(pixels, (camera.width, camera.height) - pixels).min(-1)
    return (margin / (weights.FEATHER * min(camera.width, camera.height))).clip(0, 1)


def blend(camera, inverse_depth, cameras, images):
    points = camera.unproject(camera.pixel_centres(), 1 / np.where(inverse_depth > 0, inverse_depth, 1))
    total, colour = 0, 0
    for source, image in zip(cameras, images, strict=True):
        ours, theirs = points - camera.centre, points - source.centre
        our_length, their_length = np.linalg.norm(ours, axis=-1), np.linalg.norm(theirs, axis=-1)
        angle = np.arccos((ours * theirs).sum(-1) / (our_length * their_length))
        footprint = (their_length / source.focal) / (our_length / camera.focal)
        weight = feather(source, points) / (np.tan(angle / 2) * np.maximum(1, footprint)) ** 2 + weights.FLOOR
        total, colour = total + weight, colour + weight[..., None] * sample(image, source, points)
    return colour / total[..., None] * (inverse_depth > 0)[..., None]
