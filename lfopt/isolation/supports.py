"""The planes that an object may stand on, or hang on."""

from collections.abc import Iterator

import numpy as np

from lfopt.isolation.sightings import Sightings
from lfopt.scene.plane import Plane

SAMPLES, TRIALS = 4000, 300  # points of the surface, and planes through three of them
MOST_PLANES, LEAST_SHARE = 5, 0.02  # that are tried, and of the samples on each
NEIGHBOURS = 400  # the nearest samples, from which a trial takes its other two points
THICKNESS = 0.005  # of the cameras' distance; a rough mesh of a plane lies this near to it
FACING = 0.7  # the least cosine between a plane's normal and a face's that lies on it
OVER = 0.9  # of the cameras, which must be over a plane
REFITS = 3


def refitted(plane: Plane, points: np.ndarray, thickness: float) -> Plane:
    """By least squares through those of the `points` [N, 3] that lie near it."""
    for _ in range(REFITS):
        near = points[np.abs(plane.heights(points)) < thickness]
        if len(near) < 3:
            break
        normal = np.linalg.eigh(np.cov(near.T))[1][:, 0]
        normal = normal * np.copysign(1, normal @ plane.up)
        plane = Plane(normal, float(near.mean(0) @ normal))
    return plane


def support_planes(seen: Sightings, weights: np.ndarray, distance: float) -> Iterator[Plane]:
    """The largest planes under the cameras by RANSAC, where each face counts by its weight [F]."""
    random, eyes = np.random.default_rng(0), np.array([camera.centre for camera in seen.cameras])
    faces = seen.sample(weights, SAMPLES)
    points, normals, thickness = seen.middles[faces], seen.normals[faces], THICKNESS * distance
    for _ in range(MOST_PLANES):
        if len(points) <= NEIGHBOURS:
            return
        first = random.integers(len(points), size=TRIALS)
        nearest = np.argpartition(np.linalg.norm(points[first, None] - points, axis=2), NEIGHBOURS)[:, :NEIGHBOURS]
        arms = points[nearest[:, random.integers(NEIGHBOURS, size=2)]] - points[first, None]
        ups = np.cross(arms[:, 0], arms[:, 1])
        ups *= np.sign(np.einsum("px,px->p", ups, normals[first]))[:, None]
        ups /= np.linalg.norm(ups, axis=1, keepdims=True).clip(1e-300)
        levels = np.einsum("px,px->p", ups, points[first])
        on_them = (np.abs(points @ ups.T - levels) < thickness) & (normals @ ups.T > FACING)
        counts = on_them.sum(0) * ((eyes @ ups.T > levels).mean(0) >= OVER)
        best = counts.argmax()
        if counts[best] < LEAST_SHARE * SAMPLES:
            return
        plane = refitted(Plane(ups[best], float(levels[best])), points[normals @ ups[best] > FACING], thickness)
        yield plane
        others = np.abs(plane.heights(points)) > 2 * thickness
        points, normals = points[others], normals[others]
