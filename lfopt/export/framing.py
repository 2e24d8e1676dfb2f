"""What a moving camera should keep in its picture, and the aim and the lens that do so."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from lfopt.export.arrangement import Arrangement, find_hub
from lfopt.scene import Camera, Mesh

FILL = 0.88  # of the picture's width or height, whichever the subject comes nearer to filling
# Factors on the photographs' focal length. Beyond them a picture is blurred, or shows what nobody photographed.
OBJECT_ZOOM, SCENE_ZOOM = (0.1, 2.0), (0.8, 1.25)
CONVERGING_AXES = 0.985  # the length of the mean optical axis; cameras along an arc of 35° have this
FRAMED_SHARE = 0.6  # of the cameras, which must have a point in their picture for it to be of the subject
SUBJECT_REACH = 0.5  # of the cameras' distance from their hub; what lies farther from it is background
LYING = 0.8  # the cosine to the vertical from which a face counts as floor or table
STRAY_SHARE = 0.003  # of the subject's area on each side, which may leave the picture
PROBES = 32  # cameras that stand for a whole path, or a whole capture
CENTRINGS = 3  # each leaves about a tenth of the offset that perspective causes
NEAREST = 0.05  # of the distance to the subject's middle; a nearer point cannot be kept in any picture


@dataclass(frozen=True, eq=False)
class Motif:
    """The `points` [N, 3] to keep in the picture, and the least and the most by which the lens may `zoom` for it."""

    points: np.ndarray
    zoom: tuple[float, float]

    @classmethod
    def of_object(cls, mesh: Mesh) -> "Motif":
        return cls(mesh.vertices, OBJECT_ZOOM)

    @classmethod
    def of_scene(cls, mesh: Mesh, cameras: Sequence[Camera], arrangement: Arrangement) -> "Motif | None":
        """What the cameras go round, if they do: all that stands near their hub, and that most of them show."""
        hub, up = find_hub(cameras, CONVERGING_AXES), arrangement.up
        if hub is None:
            return None
        normals, points = mesh.area_normals(), mesh.vertices[mesh.faces].mean(1)
        areas = np.linalg.norm(normals, axis=1)
        reach = SUBJECT_REACH * np.median([np.linalg.norm(camera.centre - hub) for camera in cameras])
        kept = (np.abs(normals @ up) < LYING * areas) & (np.linalg.norm(points - hub, axis=1) < reach)
        kept &= np.mean([camera.sees(points) for camera in _probes(cameras)], axis=0) >= FRAMED_SHARE
        if not kept.any():  # axes that barely converge may meet anywhere
            return None if arrangement.hub is None else cls(hub[None], (1, 1))
        points, areas, shares = points[kept], areas[kept], [STRAY_SHARE, 1 - STRAY_SHARE]
        places = (points - hub) @ arrangement.upright_axes(cameras[0]).T
        least, most = np.quantile(places, shares, axis=0, weights=areas, method="inverted_cdf")
        return cls(points[((places >= least) & (places <= most)).all(1)], SCENE_ZOOM)

    def middle(self, up: np.ndarray) -> np.ndarray:
        """That of the narrowest upright cylinder round the points, about which they swing least."""
        mean = self.points.mean(0)
        size = np.abs(self.points - mean).max() or 1
        across = np.linalg.svd(up[None])[2][1:]
        plan, heights = (self.points - mean) @ across.T / size, (self.points - mean) @ up
        options = {"initial_simplex": [[0, 0], [0.3, 0], [0, 0.3]]}
        axis = minimize(lambda at: np.square(plan - at).sum(1).max(), [0, 0], method="Nelder-Mead", options=options).x
        return mean + size * axis @ across + up * (heights.min() + heights.max()) / 2


def framed(path: Sequence[Camera], motif: Motif, up: np.ndarray) -> list[Camera]:
    """Level cameras in the places of `path`, with one aim and one lens that keep `motif` whole and in the middle."""
    first, probes, aim = path[0], _probes(path), motif.middle(up)
    distance = np.mean([np.linalg.norm(camera.centre - aim) for camera in probes])

    def aimed(camera: Camera, K: np.ndarray) -> Camera:
        # The picture's own down breaks the tie for a camera that looks along the vertical.
        return Camera.looking_at(camera.centre, aim, 1e-6 * camera.R[1] - up, K, first.width, first.height)

    def bounds() -> np.ndarray:
        """The least and the greatest tangent to the right and downwards, over the path, [2, 2]."""
        tangents, depths = map(np.array, zip(*(aimed(c, np.eye(3)).project(motif.points) for c in probes), strict=True))
        ahead = tangents[depths > NEAREST * distance]
        return np.array([ahead.min(0, initial=0), ahead.max(0, initial=0)])

    for _ in range(CENTRINGS):
        aim = aim - distance * bounds()[:, 1].mean() * up
    half = np.array([first.width, first.height]) / 2
    least, most = motif.zoom
    filled = (first.focal * np.abs(bounds()) / (FILL * half)).max()
    focal = first.focal / np.clip(filled, 1 / most, 1 / least)
    K = np.array([[focal, 0, half[0]], [0, focal, half[1]], [0, 0, 1]])
    return [aimed(camera, K) for camera in path]


def _probes(cameras: Sequence[Camera]) -> Sequence[Camera]:
    return cameras[:: max(1, len(cameras) // PROBES)]
