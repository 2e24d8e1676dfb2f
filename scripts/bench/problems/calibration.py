"""Simulated measurements with known cameras. They share no code with the calibrations."""

import numpy as np
from scipy.spatial.transform import Rotation

# The experiment of de França et al.; they do not say where the fixed end is.
WAND_K = np.array([[842.0, 0, 358], [0, 879, 207], [0, 0, 1]])
FIXED_END = np.array([0.0, 35, 150])
POSITIONS = np.linspace(0, 30, 5)

MATCH_K = np.array([[800.0, 0, 320], [0, 820, 240], [0, 0, 1]])


def pinhole(K: np.ndarray, points: np.ndarray) -> np.ndarray:
    seen = points @ K.T
    return seen[..., :2] / seen[..., 2:]


def random_angles(random: np.random.Generator, images: int = 100) -> np.ndarray:
    return random.uniform(-np.pi / 2, np.pi / 2, (images, 2))


def directions_of(angles: np.ndarray) -> np.ndarray:
    theta, phi = angles.T
    return np.column_stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])


def wand_pixels(
    directions: np.ndarray, K: np.ndarray = WAND_K, fixed_end: np.ndarray = FIXED_END, positions: np.ndarray = POSITIONS
) -> np.ndarray:
    return pinhole(K, fixed_end + positions[:, None] * directions[:, None])


def intrinsics_of(K: np.ndarray) -> np.ndarray:
    return K[[0, 1, 0, 1], [0, 1, 2, 2]]


def wand_bound(angles: np.ndarray) -> np.ndarray:
    """The Cramér-Rao bound on α, β, u₀ and v₀ for 1 px of noise on every bead, by the complex step in all unknowns."""

    def pixels(x: np.ndarray) -> np.ndarray:
        K = np.array([[x[0], 0, x[2]], [0, x[1], x[3]], [0, 0, 1]])
        return wand_pixels(directions_of(x[7:].reshape(-1, 2)), K, x[4:7]).ravel()

    truth = np.concatenate([intrinsics_of(WAND_K), FIXED_END, angles.ravel()])
    jacobian = np.array([pixels(truth + 1e-30j * axis).imag / 1e-30 for axis in np.eye(len(truth))]).T
    return np.sqrt(np.linalg.inv(jacobian.T @ jacobian).diagonal()[:4])


def random_matches(
    random: np.random.Generator, count: int, noise: float, distance: float = 4.0
) -> tuple[np.ndarray, ...]:
    """Points in a cube of side 2, their noisy pixels, and the true R and t."""
    points = random.uniform(-1, 1, (count, 3))
    R, t = Rotation.from_quat(random.normal(size=4)).as_matrix(), np.array([0.2, -0.1, distance])
    return points, pinhole(MATCH_K, points @ R.T + t) + random.normal(0, noise, (count, 2)), R, t
