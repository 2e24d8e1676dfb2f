"""How the cameras stand about the scene: which way is up, and what to turn round."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lfopt.export.stills import fitted_size
from lfopt.formats.mesh_encoding import Viewpoint
from lfopt.lumigraph import median_depth, rasterize
from lfopt.scene import Camera, Mesh, View
from lfopt.scene.plane import Plane

PROBE_SIDE = 96  # pixels of the depth map whose median is the scene's distance; more would only cost time
AGREEING_AXES = 0.9  # the length of the mean optical axis; cameras along an arc of 90° have this
LEVEL_PRIOR = 0.02  # how much the cameras' own up counts against their being level
ONE_DIRECTION = 0.03  # the second moment below which a set of axes counts as parallel
STEEPEST_FLOOR = np.radians(45)  # a steeper plane is a wall
STEEPEST_FRONT, BEST_FRONT = np.radians([60, 30])  # elevations; a steeper view gives way to one near the second


@dataclass(frozen=True, eq=False)
class Arrangement:
    """What the viewer, the camera paths and the exported model agree on.

    Attributes:
        up: The scene's vertical, a unit vector.
        distance: The median depth of the proxy in the reference view.
        hub: The point that the cameras stand round, or `None` if they do not.
    """

    up: np.ndarray
    distance: float
    hub: np.ndarray | None

    def is_wall(self, plane: Plane) -> bool:
        return bool(abs(plane.up @ self.up) < np.cos(STEEPEST_FLOOR))

    def levelled_by(self, base: Plane | None) -> "Arrangement":
        """A floor or a ceiling tells the vertical better than the cameras do."""
        if base is None or self.is_wall(base):
            return self
        return replace(self, up=base.up * np.sign(base.up @ self.up))

    def pivot(self, camera: Camera) -> np.ndarray:
        """The point that `camera` turns round."""
        if self.hub is not None:
            return self.hub
        return camera.unproject(np.array([camera.width, camera.height]) / 2, self.distance)

    def upright_axes(self, front: Camera) -> np.ndarray:
        """The rotation from the world to axes with y up and `front` on the +z side, as glTF has them."""
        # The picture's own down breaks the tie for a camera that looks along the vertical.
        right = np.cross(self.up, 1e-3 * front.R[1] - front.forward)
        right /= np.linalg.norm(right)
        return np.array([right, self.up, np.cross(right, self.up)])

    def viewpoint(self, front: Camera) -> Viewpoint:
        return Viewpoint(front, self.up, float(np.linalg.norm(self.pivot(front) - front.centre)))


def find_arrangement(cameras: Sequence[Camera], reference: Camera, mesh: Mesh) -> Arrangement:
    hub = find_hub(cameras)
    return Arrangement(_up(cameras, reference, hub), _distance(mesh, reference), hub)


def vertical(cameras: Sequence[Camera], reference: Camera) -> np.ndarray:
    """The `up` of an arrangement, which needs no mesh."""
    return _up(cameras, reference, find_hub(cameras))


def front_view(views: Sequence[View], reference: str) -> View:
    """The view that presents the scene: the reference, unless that is the top of a dome, where an orbit only spins."""
    central = next(view for view in views if view.name == reference)
    cameras = [view.camera for view in views]
    if find_hub(cameras) is None:
        return central
    up = vertical(cameras, central.camera)

    def elevation(view: View) -> float:
        return float(np.arcsin(np.clip(-view.camera.forward @ up, -1, 1)))

    if abs(elevation(central)) <= STEEPEST_FRONT:
        return central
    return min(views, key=lambda view: abs(elevation(view) - BEST_FRONT))


def spread(cameras: Sequence[Camera], camera: Camera) -> np.ndarray:
    """Half the extent of the cameras' places along the x and y axes of `camera`."""
    return np.ptp(np.array([other.centre for other in cameras]) @ camera.R[:2].T, axis=0) / 2


def _distance(mesh: Mesh, camera: Camera) -> float:
    probe = camera.resized(*fitted_size(camera.width, camera.height, PROBE_SIDE))
    depth = median_depth(rasterize(mesh, probe).inverse_depth)
    return depth or float(np.median(np.linalg.norm(mesh.vertices - camera.centre, axis=1))) or 1.0


def find_hub(cameras: Sequence[Camera], agreeing: float = AGREEING_AXES) -> np.ndarray | None:
    """The point nearest to all optical axes, if they differ enough and it lies ahead of nearly all cameras."""
    axes = np.array([camera.forward for camera in cameras])
    centres = np.array([camera.centre for camera in cameras])
    if np.linalg.norm(axes.mean(0)) > agreeing:
        return None
    across = np.eye(3) - axes[:, :, None] * axes[:, None]
    middle = centres.mean(0)
    hub = middle + np.linalg.lstsq(across.sum(0), np.einsum("nij,nj->i", across, centres - middle))[0]
    return hub if np.quantile(np.einsum("nx,nx->n", hub - centres, axes), 0.1) > 0 else None


def _up(cameras: Sequence[Camera], reference: Camera, hub: np.ndarray | None) -> np.ndarray:
    """People tilt a camera up and down but keep it level, so the vertical is normal to the cameras' x axes."""
    rights = np.array([camera.R[0] for camera in cameras])
    moments = rights.T @ rights / len(cameras)
    strengths, directions = np.linalg.eigh(moments)
    if hub is not None and strengths[1] < ONE_DIRECTION:
        # The cameras went round their own x axis, so they lay on their side. They look down rather than up.
        above = np.mean([camera.centre for camera in cameras], axis=0) - hub
        return directions[:, 2] * np.copysign(1, directions[:, 2] @ above)
    own_up = -np.sum([camera.R[1] for camera in cameras], axis=0) - 1e-3 * reference.R[1]
    own_up /= np.linalg.norm(own_up)
    up = np.linalg.eigh(moments - LEVEL_PRIOR * np.outer(own_up, own_up))[1][:, 0]
    return up * np.copysign(1, up @ own_up)
