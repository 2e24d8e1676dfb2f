"""Objects of known shape on the floor z = 0, as a fit would give them: open where no camera looked.

A shape is a function that is negative inside, and about the distance from its surface.
"""

import numpy as np
from skimage.measure import marching_cubes

from lfopt.lumigraph import rasterize
from lfopt.meshing.half_edges import as_manifold
from lfopt.scene import Camera, Mesh, View

UP = np.array([0.0, 0.0, 1.0])
SIDE = 160  # pixels


def cylinder(x, y, z, radius=0.4, low=0.0, high=1.2):
    return np.maximum(np.hypot(x, y) - radius, np.maximum(low - z, z - high))


def block(x, y, z, width, depth, low, high):
    return np.maximum(np.maximum(abs(x) - width / 2, abs(y) - depth / 2), np.maximum(low - z, z - high))


def cup(x, y, z):
    handle = np.hypot(np.hypot(x - 0.5, z - 0.5) - 0.27, y) - 0.06
    return np.maximum(np.minimum(cylinder(x, y, z, 0.5, high=1.0), handle), -cylinder(x, y, z, 0.44, 0.1, 2))


def torus(x, y, z):
    return np.hypot(np.hypot(x, y) - 0.55, z - 0.2) - 0.2


def table(x, y, z):
    legs = cylinder(abs(x) - 0.45, abs(y) - 0.35, z, 0.08, high=0.5)
    return np.minimum(legs, block(x, y, z, 1.3, 1.1, 0.4, 0.55))


def mushroom(x, y, z):
    return np.minimum(cylinder(x, y, z, 0.15, high=1.1), cylinder(x, y, z, 0.6, 1.05, 1.2))


def ball(x, y, z):
    return np.sqrt(x**2 + y**2 + (z - 0.55) ** 2) - 0.55


def mesh_of(shape, spacing=0.035):
    origin = np.array([-0.913, -0.917, -0.1])
    x, y, z = np.ix_(*(np.arange(start, start + 1.85, spacing) for start in origin))
    vertices, faces, _, _ = marching_cubes(shape(x, y, z), 0, allow_degenerate=False)
    return Mesh(origin + spacing * vertices.astype(float), faces)


def ring(elevations=(25,), arc=360, count=12):
    """Cameras that look at the middle of the objects, from so many degrees over it, round the x axis' end."""
    K, middle = np.array([[2 * SIDE, 0, SIDE / 2], [0, 2 * SIDE, SIDE / 2], [0, 0, 1]]), np.array([0, 0, 0.5])
    turns, rises = np.radians(arc * ((np.arange(count) + 0.5) / count - 0.5)), np.radians(np.resize(elevations, count))
    directions = np.column_stack([np.cos(turns) * np.cos(rises), np.sin(turns) * np.cos(rises), np.sin(rises)])
    return [Camera.looking_at(middle + 4 * each, middle, -UP, K, SIDE, SIDE) for each in directions]


def cut_outs(mesh, cameras):
    pictures = [np.uint8(255 * (rasterize(mesh, camera).triangle >= 0))[..., None].repeat(4, 2) for camera in cameras]
    return [View(str(index), cameras[index], pictures[index].copy) for index in range(len(cameras))]


def captured(whole, cameras, cut=-1.0):
    """The faces of `whole` that some pixel shows and that lie above z = `cut`, and its views."""
    shown = np.concatenate([rasterize(whole, camera.resized(2 * SIDE, 2 * SIDE)).triangle for camera in cameras])
    kept = np.isin(np.arange(len(whole.faces)), shown) & (whole.vertices[whole.faces, 2] > cut).all(1)
    faces, copied = as_manifold(whole.faces[kept])
    return Mesh(whole.vertices[copied], faces), cut_outs(whole, cameras)
