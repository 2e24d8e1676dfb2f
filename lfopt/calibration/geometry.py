"""Small pieces of projective geometry that the calibrations share."""

import numpy as np

from lfopt.scene.arrays import unit


def homogeneous(points: np.ndarray) -> np.ndarray:
    return np.concatenate([points, np.ones((*points.shape[:-1], 1))], axis=-1)


def normalising_transform(points: np.ndarray) -> np.ndarray:
    """The similarity, in homogeneous form, that gives points [N, d] the mean 0 and coordinates of about 1."""
    centre = points.mean(axis=0)
    spread = np.sqrt(np.mean((points - centre) ** 2)) or 1.0
    transform = np.eye(len(centre) + 1)
    transform[:-1] /= spread
    transform[:-1, -1] = -centre / spread
    return transform


def transformed(transform: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points @ transform[:-1, :-1].T + transform[:-1, -1]


def tangent_bases(directions: np.ndarray) -> np.ndarray:
    """Two unit columns at right angles to each other and to each unit direction: [N, 3] → [N, 3, 2]."""
    first = unit(np.cross(directions, np.eye(3)[np.abs(directions).argmin(axis=1)]))
    return np.stack([first, np.cross(directions, first)], axis=-1)


def rms_distance(errors: np.ndarray) -> float:
    """The root of the mean squared length of errors [N, 2]."""
    return float(np.sqrt(np.mean(np.sum(errors**2, axis=-1))))
