"""What the cameras say of an object: which faces they see, which are webs, and which space is empty."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lfopt.jit import exact_kernel
from lfopt.lumigraph.cpu.raster import rasterize
from lfopt.meshing.solid.grid import Grid
from lfopt.scene import Camera, Mesh, View
from lfopt.scene.arrays import unit
from lfopt.scene.camera import project_inside
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.surround import Surround
from lfopt.stereo.view_selection import farthest_views
from lfopt.threads import thread_map, thread_stream
from lfopt.vectors import along, row

MOST_PIXELS = 700_000  # of a view; more would tell nothing that the grid can hold
MOST_VIEWS = 40  # whose silhouettes are used, spread as widely as can be
SURROUND_VIEWS = 8  # that tell whether the surround is transparent or black
HIDDEN = 2.0  # pixels' sizes behind the nearest surface, from which a point is hidden
MASK_ERROR = 2  # pixels by which a silhouette may be too tight
WEB_SHARE = 0.3  # of the views, which must see empty space at a face to remove it, since a few masks may be wrong
MANY_VIEWS = 8  # from which one view alone does not empty space


@dataclass(frozen=True, eq=False)
class Silhouette:
    """The pixels of a camera that surely show `empty` space, [H, W]; None if its picture does not tell."""

    camera: Camera
    empty: np.ndarray | None


def seen_faces(mesh: Mesh, cameras: Sequence[Camera]) -> np.ndarray:
    """The mask [F] of the faces whose outside some camera sees."""
    return squarely_seen(mesh, cameras, mesh.area_normals(), 0)


def squarely_seen(mesh: Mesh, cameras: Sequence[Camera], directions: np.ndarray, cosine: float) -> np.ndarray:
    """As `seen_faces`, by cameras whose angle to a face's unit direction [F, 3] has more than this `cosine`."""
    middles, normals = mesh.vertices[mesh.faces].mean(1), mesh.area_normals()
    seen = np.zeros(len(middles), bool)
    cameras = [camera.within(MOST_PIXELS) for camera in cameras]
    rasters = thread_stream(lambda camera: rasterize(mesh.vertices, mesh.faces, camera), cameras)
    for camera, raster in zip(cameras, rasters, strict=True):
        faces = np.flatnonzero(~seen)
        rays = unit(camera.centre - middles[faces])
        faces = faces[((rays * normals[faces]).sum(1) > 0) & ((rays * directions[faces]).sum(1) > cosine)]
        drawn = np.zeros(len(seen) + 1, bool)
        drawn[raster.triangle] = True
        seen[faces] = drawn[faces]
        # A small face may fall between the pixels' centres.
        inside, pixels, depths = project_inside(camera, middles[faces])
        seen[faces[inside]] |= depths * raster.inverse_depth[pixels[:, 1], pixels[:, 0]] < 1 + HIDDEN / camera.focal
    return seen


def silhouettes_of(views: Sequence[View]) -> list[Silhouette]:
    """Of some well-spread `views`, whose surround is transparent or black."""
    views = [views[index] for index in farthest_views([view.camera for view in views], [0], MOST_VIEWS)]
    samples = [PosedImage.of(view).within(MOST_PIXELS) for view in views[:SURROUND_VIEWS]]
    surround = Surround.of(samples, cutouts=any(not image.rgba[..., 3].all() for image in samples))
    if not surround.is_empty:
        return [Silhouette(view.camera.within(MOST_PIXELS), None) for view in views]

    def silhouette(view: View) -> Silhouette:
        image = surround.read(view, MOST_PIXELS)
        return Silhouette(image.camera, ndimage.maximum_filter(image.rgba[..., 3], 2 * MASK_ERROR + 1) == 0)

    return thread_map(silhouette, views)


def web_faces(mesh: Mesh, silhouettes: Sequence[Silhouette]) -> np.ndarray:
    """The mask [F] of the faces that lie where many views show empty space."""
    middles = mesh.vertices[mesh.faces].mean(1)
    against, in_view = np.zeros((2, len(middles)), int)
    for each in silhouettes:
        if each.empty is not None:
            inside, pixels, _ = project_inside(each.camera, middles)
            in_view[inside] += 1
            against[inside] += each.empty[pixels[:, 1], pixels[:, 0]]
    return against > np.maximum(WEB_SHARE * in_view, 1)


class FreeSpace:
    """The space that cameras look through: up to the outside of `mesh`, and past it beside their silhouettes."""

    def __init__(self, mesh: Mesh, silhouettes: Sequence[Silhouette]) -> None:
        corners, normals = mesh.vertices[mesh.faces[:, 0]], mesh.area_normals()

        def free_depths(silhouette: Silhouette) -> np.ndarray:
            raster = rasterize(mesh.vertices, mesh.faces, silhouette.camera)
            covered = raster.triangle >= 0
            facing = np.einsum("fx,fx->f", silhouette.camera.centre - corners, normals) > 0
            depths = np.zeros(covered.shape, np.float32)
            depths[~covered if silhouette.empty is None else silhouette.empty] = np.inf
            # A ray that meets the inside of the mesh has entered the object somewhere before.
            depths[covered] = facing[raster.triangle[covered]] / raster.inverse_depth[covered]
            return depths

        self._cameras, self._depths = [each.camera for each in silhouettes], thread_map(free_depths, silhouettes)

    def on(self, grid: Grid) -> np.ndarray:
        """The mask of the nodes that are known to be empty."""
        votes, needed = np.zeros(grid.shape, np.uint8), 1 + (len(self._cameras) >= MANY_VIEWS)
        for camera, free in zip(self._cameras, self._depths, strict=True):
            steps, start = grid.spacing * camera.matrix[:, :3].T, camera.matrix @ np.append(grid.origin, 1)
            _vote(np.vstack([steps, start]).copy(), free, needed, votes)
        return votes >= needed


@exact_kernel
def _vote(projection: np.ndarray, free: np.ndarray, needed: int, votes: np.ndarray) -> None:
    """Counts one for each node that is nearer than the `free` depth at its pixel. `projection` is [4, 3]."""
    for i in range(votes.shape[0]):
        for j in range(votes.shape[1]):
            foot = along(along(row(projection, 3), row(projection, 0), i), row(projection, 1), j)
            for k in range(votes.shape[2]):
                if votes[i, j, k] < needed:
                    x, y, depth = along(foot, row(projection, 2), k)
                    if depth > 0 and 0 <= x / depth < free.shape[1] and 0 <= y / depth < free.shape[0]:
                        votes[i, j, k] += depth < free[int(y / depth), int(x / depth)]
