"""The point of the scene that a user picked in a view."""

from dataclasses import replace

import numpy as np

from lfopt.lumigraph import rasterize
from lfopt.scene import Camera, Mesh
from lfopt.scene.plane import Plane

SLACK = 4  # pixels by which a pick on a contour may miss the mesh's, through the user's error and the fit's
STEEPEST_SLOPE = 8  # in depth over width, or 83°; what falls away faster within the slack is an occluding contour
FARTHEST_ON_BASE = 3  # times the object's distance; beyond this the pick is on a wall, or too oblique to measure


def point_on_mesh(mesh: Mesh, camera: Camera, pixel: np.ndarray) -> np.ndarray | None:
    """The point behind `pixel`, if the mesh is there. Beside an occluding contour, it takes the nearer side's depth.

    People measure from one contour of a thing to the other, and never mean what lies just behind it.
    """
    side, (left, top) = 2 * SLACK + 1, pixel - SLACK - 0.5
    window = replace(camera, K=camera.K - [[0, 0, left], [0, 0, top], [0, 0, 0]], width=side, height=side)
    inverse_depth = rasterize(mesh, window).inverse_depth
    if not inverse_depth.any():
        return None
    in_front = inverse_depth >= inverse_depth.max() / (1 + STEEPEST_SLOPE * SLACK / camera.focal)
    offsets = np.linalg.norm(window.pixel_centres() - side / 2, axis=-1)
    return camera.unproject(pixel, 1 / float(inverse_depth[in_front][offsets[in_front].argmin()]))


def point_on_base(base: Plane, mesh: Mesh, camera: Camera, pixel: np.ndarray) -> np.ndarray | None:
    """The point behind `pixel` on the plane that `mesh` stands on, if that is anywhere near the mesh."""
    ray = camera.unproject(pixel, 1.0) - camera.centre
    drop, descent = base.heights(camera.centre), -ray @ base.up
    reach = FARTHEST_ON_BASE * np.linalg.norm(mesh.vertices.mean(0) - camera.centre) / np.linalg.norm(ray)
    return camera.centre + drop / descent * ray if 0 < drop < reach * descent else None
