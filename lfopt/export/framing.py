"""What a moving camera should keep in its picture, and the aim and the lens that do so."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from lfopt.export.arrangement import Arrangement, find_hub
from lfopt.isolation.focus import aimed_at
from lfopt.isolation.sightings import Sightings
from lfopt.lumigraph import rasterize
from lfopt.scene import Camera, Mesh

FILL = 0.88  # of the picture's width or height, whichever the subject comes nearer to filling
TIGHT_FILL = 0.93  # which a scene allows before its lens grows wider than the photographs'
# Factors on the photographs' focal length. Beyond them a picture is blurred, or shows what nobody photographed.
OBJECT_ZOOM, SCENE_ZOOM = (0.1, 2.0), (0.8, 1.25)
CONVERGING_AXES = 0.985  # the length of the mean optical axis; cameras along an arc of 35° have this
FRAMED_SHARE = 0.5  # of the cameras; a part of a scene that fewer of them show may leave the picture
PROBES = 32  # cameras that stand for a whole path, or a whole capture
CENTRINGS = 3  # each leaves about a tenth of the offset that perspective causes
NEAREST = 0.05  # of the distance to the subject's middle; a nearer point cannot be kept in any picture
NARROWINGS = np.linspace(1, 0.4, 13)  # the shares of an orbit's radius that are tried, to keep it within walls
WALL_PROBES, WALL_PIXELS = 96, 1000  # cameras of a path that are checked for that, and the pixels of each


@dataclass(frozen=True, eq=False)
class Motif:
    """The `points` [N, 3] to keep in the picture, the least and the most by which the lens may `zoom` for it, and the
    most that they may `fill` before it widens. The `scene` is the mesh round them.
    """

    points: np.ndarray
    zoom: tuple[float, float]
    fill: float = FILL
    scene: Mesh | None = None

    @classmethod
    def of_object(cls, mesh: Mesh) -> "Motif":
        return cls(mesh.vertices, OBJECT_ZOOM)

    @classmethod
    def of_scene(cls, mesh: Mesh, cameras: Sequence[Camera], arrangement: Arrangement) -> "Motif | None":
        """What the cameras go round, if they do: its subject, or else the point at which they aim."""
        if find_hub(cameras, CONVERGING_AXES) is None:
            return None
        if subject := aimed_at(Sightings.of(mesh, _probes(cameras))):
            points = mesh.with_faces(subject.faces).vertices
            shares = np.mean([camera.sees(points) for camera in _probes(cameras)], axis=0)
            return cls(points[shares >= min(FRAMED_SHARE, np.median(shares))], SCENE_ZOOM, TIGHT_FILL, mesh)
        # Axes that barely converge may meet anywhere, so only the arrangement's own hub will do.
        return None if arrangement.hub is None else cls(arrangement.hub[None], (1, 1), scene=mesh)

    def middle(self, up: np.ndarray) -> np.ndarray:
        """That of the narrowest upright cylinder round the points, about which they swing least."""
        mean = self.points.mean(0)
        size = np.abs(self.points - mean).max() or 1
        across = np.linalg.svd(up[None])[2][1:]
        plan, heights = (self.points - mean) @ across.T / size, (self.points - mean) @ up
        options = {"initial_simplex": [[0, 0], [0.3, 0], [0, 0.3]]}
        axis = minimize(lambda at: np.square(plan - at).sum(1).max(), [0, 0], method="Nelder-Mead", options=options).x
        return mean + size * axis @ across + up * (heights.min() + heights.max()) / 2


def within_walls(orbit: Sequence[Camera], motif: Motif, up: np.ndarray) -> Sequence[Camera]:
    """The `orbit`, narrowed if it would pass behind a surface of the scene, as a circle in an oblong yard does."""
    if (scene := motif.scene) is None:
        return orbit
    middle, normals, corners = motif.middle(up), scene.area_normals(), scene.vertices[scene.faces[:, 0]]

    def narrowed(camera: Camera, share: float) -> Camera:
        inwards = middle - camera.centre
        return replace(camera, t=camera.t - (1 - share) * camera.R @ (inwards - inwards @ up * up))

    def is_behind(camera: Camera) -> bool:
        drawn = rasterize(scene, camera.within(WALL_PIXELS)).triangle
        faces = drawn[drawn >= 0]
        return bool(np.sum(np.vecdot(normals[faces], camera.centre - corners[faces]) < 0) > drawn.size / 2)

    for index, share in enumerate(NARROWINGS[:-1]):
        if not any(is_behind(narrowed(camera, share)) for camera in _probes(orbit, WALL_PROBES)):
            # One step more leaves room for the frames between the probes.
            return [narrowed(camera, NARROWINGS[index + 1]) for camera in orbit] if index else orbit
    return orbit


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
    filled = max((first.focal * np.abs(bounds()) / half).max(), 1e-9)
    focal = first.focal * np.clip(np.clip(1, FILL / filled, motif.fill / filled), *motif.zoom)
    K = np.array([[focal, 0, half[0]], [0, focal, half[1]], [0, 0, 1]])
    return [aimed(camera, K) for camera in path]


def _probes(cameras: Sequence[Camera], count: int = PROBES) -> Sequence[Camera]:
    return cameras[:: max(1, len(cameras) // count)]
