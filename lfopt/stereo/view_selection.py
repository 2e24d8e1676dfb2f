"""Which views take part, and which each is compared with."""

from collections.abc import Sequence

import numpy as np

from lfopt.scene import Camera

IDEAL_ANGLE = np.radians(6)  # between the rays to a point: enough parallax, and still a like appearance
ANGLE_SPREAD = 1.0  # in natural logarithms
PROBES = 7  # a side of the lattice of points that measures overlap


def farthest_views(cameras: Sequence[Camera], chosen: Sequence[int], count: int) -> list[int]:
    """Farthest-point sampling: the indices `chosen`, then each time the camera farthest from all, up to `count`."""
    centres = np.array([camera.centre for camera in cameras])
    chosen = list(chosen)
    distances = np.linalg.norm(centres[:, None] - centres[chosen], axis=2).min(1)
    while len(chosen) < min(count, len(cameras)):
        distances[chosen] = -1
        chosen.append(int(np.argmax(np.round(distances / (distances.max() or 1), 6))))
        distances = np.minimum(distances, np.linalg.norm(centres - centres[chosen[-1]], axis=1))
    return chosen


def select_source_views(cameras: Sequence[Camera], index: int, depth: float, count: int) -> list[int]:
    """The cameras that best measure a scene at `depth` together with camera `index`, on different sides of it."""
    camera = cameras[index]
    steps = (np.arange(PROBES) + 0.5) / PROBES
    pixels = np.stack(np.meshgrid(steps * camera.width, steps * camera.height), -1).reshape(-1, 2)
    points = camera.unproject(pixels, depth)
    ours = _unit(points - camera.centre)
    scores = np.zeros(len(cameras))
    for other, partner in enumerate(cameras):
        angles = 2 * np.arcsin(np.linalg.norm(_unit(points - partner.centre) - ours, axis=1).clip(1e-12, 2) / 2)
        useful = np.exp(-0.5 * (np.log(angles / IDEAL_ANGLE) / ANGLE_SPREAD) ** 2)
        scores[other] = np.mean(useful * (partner.sees(points) + 0.01))
    sides = _unit(np.array([partner.centre - camera.centre for partner in cameras]))
    chosen: list[int] = []
    while len(chosen) < min(count, len(cameras) - 1):
        scores[[index, *chosen]] = -1
        chosen.append(int(np.argmax(np.round(scores / (scores.max() or 1), 6))))
        scores *= 1 - 0.5 * (sides @ sides[chosen[-1]]).clip(0) ** 2
    return chosen


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), np.finfo(float).tiny)
