"""Whether a mesh has the scene's known shapes: flat walls, the side of a cone, and nothing where the sky is.

Each measure pools the pixels of all its views. A pixel that the mesh misses lies at infinity.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from lfopt.lumigraph import rasterize
from lfopt.scene import Camera, Mesh
from scripts.bench.scoreboard.results import Entry

WINDOWS_ACROSS = 8  # the truth counts as flat if it is so over a square of this part of the picture's width
LEAST_KNOWN = 0.7  # the share of that square which must have a true depth
PLANE_NOISE = 0.014  # metres, root mean square; a depth sensor's noise and steps stay below it
FLAT_DEGREES = 15

LEAST_FACING = 0.3  # a cosine; nearer to its contours, the cone's depth changes too fast to compare
CONE_MARGIN = 2  # pixels
CONE_TOLERANCE = 0.05  # of the radius

SKY, NOT_SKY = 255, 0  # any other label is not scored
INFINITY = 1e9  # a finite depth that stands for it


def flat_scores(mesh: Mesh, truths: Iterable[tuple[Camera, np.ndarray]]) -> Entry:
    """Of the pixels where the true depth is a plane, the percentage where the mesh faces within 15° of that plane."""
    agreeing = planar = 0
    for camera, truth in truths:
        is_planar, true_normals = _planes(camera, truth)
        depth = _depth(mesh, camera)
        cosines = _dot(_normals(camera, depth)[is_planar], true_normals)
        agreeing += int(np.sum((cosines > np.cos(np.radians(FLAT_DEGREES))) & (depth[is_planar] < INFINITY)))
        planar += len(cosines)
    return {"flat_percent": 100 * agreeing / planar} if planar else {}


def _planes(camera: Camera, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where `depth` is a plane, and the plane's normal [N, 3] at each of those pixels.

    A plane's inverse depth is linear in the pixel's position, so it is found by a regression over each window.
    """
    known, side = depth > 0, camera.width // WINDOWS_ACROSS
    share = ndimage.uniform_filter(known.astype(float), side, mode="constant")
    usable = known & (share > LEAST_KNOWN)

    def mean(values: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(values * known, side, mode="constant")[usable] / share[usable]

    x, y = np.arange(camera.width) + 0.5, np.arange(camera.height)[:, None] + 0.5
    inverse = np.divide(1, depth, out=np.zeros(depth.shape), where=known)
    mean_x, mean_y, mean_inverse = mean(x), mean(y), mean(inverse)
    xx, xy, yy = mean(x * x) - mean_x**2, mean(x * y) - mean_x * mean_y, mean(y * y) - mean_y**2
    with_x, with_y = mean(x * inverse) - mean_x * mean_inverse, mean(y * inverse) - mean_y * mean_inverse
    slope_x, slope_y = np.array([yy * with_x - xy * with_y, xx * with_y - xy * with_x]) / (xx * yy - xy**2)
    unexplained = mean(inverse**2) - mean_inverse**2 - slope_x * with_x - slope_y * with_y
    fits = unexplained < (PLANE_NOISE * inverse[usable] ** 2) ** 2  # an error of depth, as one of inverse depth

    planes = np.column_stack([slope_x, slope_y, mean_inverse - slope_x * mean_x - slope_y * mean_y])
    is_planar = usable.copy()
    is_planar[usable] = fits
    return is_planar, _unit(-planes[fits] @ camera.K @ camera.R)


@dataclass(frozen=True)
class Cone:
    """The side of a cut cone or a cylinder, by the `centres` [2, 3] and `radii` [2] of its ends."""

    centres: np.ndarray
    radii: np.ndarray

    @classmethod
    def read(cls, path: Path) -> "Cone":
        ends = json.loads(path.read_text(encoding="utf-8"))
        return cls(np.array([end["centre"] for end in ends]), np.array([end["radius"] for end in ends]))

    @property
    def axis(self) -> np.ndarray:
        return self.centres[1] - self.centres[0]

    @property
    def widening(self) -> float:
        return float(self.radii[1] - self.radii[0])

    def split(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The part of `vectors` along the axis, as a share of its length, and the part at right angles to it."""
        along = vectors @ self.axis / (self.axis @ self.axis)
        return along, vectors - along[..., None] * self.axis

    def relative_distances(self, points: np.ndarray) -> np.ndarray:
        """How far `points` lie from the side, as shares of its radius at their height."""
        along, outward = self.split(points - self.centres[0])
        return np.abs(np.linalg.norm(outward, axis=-1) / np.interp(along, (0, 1), self.radii) - 1)

    def facing(self, camera: Camera) -> tuple[np.ndarray, np.ndarray]:
        """Which pixels show the part of the side that faces `camera`, and the normal [H, W, 3] at those."""
        start_along, start_out = self.split(camera.centre - self.centres[0])
        step_along, step_out = self.split(_rays(camera))
        start_radius, step_radius = self.radii[0] + self.widening * start_along, self.widening * step_along
        # A ray enters where its distance from the axis equals the radius: a·depth² + 2b·depth + c = 0.
        a = _dot(step_out, step_out) - step_radius**2
        b = step_out @ start_out - step_radius * start_radius
        c = start_out @ start_out - start_radius**2
        with np.errstate(invalid="ignore", divide="ignore"):  # rays that miss become NaN, which fails every test
            depth = c / (np.sqrt(b**2 - a * c) - b)
            along, outward = start_along + depth * step_along, _unit(start_out + depth[..., None] * step_out)
        to_camera = _unit(camera.centre - self.centres.mean(axis=0) - self.radii.mean() * outward)
        shown = (depth > 0) & (along >= 0) & (along <= 1) & (_dot(outward, to_camera) > LEAST_FACING)
        return shown, _unit(outward - self.widening * self.axis / (self.axis @ self.axis))


def cone_scores(mesh: Mesh, cone: Cone, cameras: Iterable[Camera]) -> Entry:
    """Where the cone faces a camera: the percentage of pixels at which the mesh lies on it, and their mean angle."""
    distances, cosines = [], []
    for camera in cameras:
        shown, true_normals = cone.facing(camera)
        shown = ndimage.binary_erosion(shown, iterations=CONE_MARGIN)
        depth = _depth(mesh, camera)
        distances.append(cone.relative_distances(camera.unproject(camera.pixel_centres()[shown], depth[shown])))
        cosines.append(_dot(_normals(camera, depth)[shown], true_normals[shown]))
    return {
        "cone_percent": 100 * float(np.mean(np.concatenate(distances) < CONE_TOLERANCE)),
        "cone_degrees": float(np.degrees(np.arccos(np.concatenate(cosines).clip(-1, 1))).mean()),
    }


def sky_scores(mesh: Mesh, labelled: Iterable[tuple[Camera, np.ndarray]]) -> Entry:
    """The percentages of the sky that the mesh covers, and of the rest that it misses. Labels may have any size."""
    on_sky, on_rest = [], []
    for camera, labels in labelled:
        covered = _depth(mesh, camera.resized(labels.shape[1], labels.shape[0])) < INFINITY
        on_sky.append(covered[labels == SKY])
        on_rest.append(covered[labels == NOT_SKY])
    return {
        "sky_meshed_percent": 100 * float(np.concatenate(on_sky).mean()),
        "rest_uncovered_percent": 100 * float(1 - np.concatenate(on_rest).mean()),
    }


def _depth(mesh: Mesh, camera: Camera) -> np.ndarray:
    inverse = rasterize(mesh, camera).inverse_depth.astype(float)
    return np.divide(1, inverse, out=np.full(inverse.shape, INFINITY), where=inverse > 0)


def _rays(camera: Camera) -> np.ndarray:
    """From the camera to each pixel's point at depth 1, [H, W, 3] in the world."""
    along_x, along_y, origin = np.linalg.inv(camera.K).T @ camera.R
    x, y = np.arange(camera.width)[:, None] + 0.5, np.arange(camera.height)[:, None, None] + 0.5
    return (origin + x * along_x) + y * along_y


def _normals(camera: Camera, depth: np.ndarray) -> np.ndarray:
    """Of the surface through neighbouring pixels, so that a step between two facets counts too. They face `camera`."""
    down, right = np.gradient(_rays(camera) * depth[..., None], axis=(0, 1))
    return _unit(np.cross(down, right))


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.sqrt(_dot(vectors, vectors))[..., None]
