"""A regular mesh on a plane that faces a camera."""

import numpy as np

from lfopt.scene import Camera, Mesh

OVERHANG = 0.05  # of the image on each side, so that the border has room to move


def lattice_faces(rows: int, columns: int) -> np.ndarray:
    """Two triangles for each cell of vertices that run right, then down, facing the camera."""
    corner = np.arange(rows * columns).reshape(rows, columns)[:-1, :-1].reshape(-1, 1)
    return (corner + np.array([0, columns, 1, 1, columns, columns + 1])).reshape(-1, 3)


def flat_mesh(camera: Camera, depth: float, size: int) -> Mesh:
    """`size` × `size` vertices on the plane at `depth`, overhanging the image."""
    steps = np.linspace(-OVERHANG, 1 + OVERHANG, size)
    pixels = np.stack(np.meshgrid(steps * camera.width, steps * camera.height), -1).reshape(-1, 2)
    return Mesh(camera.unproject(pixels, depth), lattice_faces(size, size))
