"""Small planar pieces of a mesh, cut out where a photo is well textured, for the adjustment of poses."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lfopt.lumigraph import median_depth, rasterize
from lfopt.lumigraph.weights import parallax_scale
from lfopt.scene import Camera, Mesh
from lfopt.scene.camera import project_inside
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.view_selection import select_source_views
from lfopt.threads import thread_map

PARTNERS = 6
FACETS_IN_ALL = 6000
FACETS_A_VIEW = (100, 300)
REACH = 4  # pixels from a facet's centre to its edge
LEAST_TEXTURE = 0.25  # squared grey levels a pixel, in the direction in which the photo changes least
STEEPEST_SLOPE = 0.3  # pixels of parallax a pixel
HIDDEN_BY = 3.0  # pixels of parallax; generous, as the mesh was made with the wrong poses


@dataclass(frozen=True)
class Facets:
    """The N facets of one view, their host. Each stays at its `pixels` [N, 2] there, and slides along those rays.

    Attributes:
        planes: Each facet's parallax at its centre, and the slopes of that along x and y, [N, 3].
        parallax: The pixels of parallax for a unit of inverse depth.
        partners: The views that the host is compared with.
        visible: Whether the mesh lets each partner see each facet, [partners, N].
    """

    host: int
    pixels: np.ndarray
    planes: np.ndarray
    parallax: float
    partners: list[int]
    visible: np.ndarray


def cut_facets(images: Sequence[PosedImage], mesh: Mesh) -> list[Facets]:
    """The facets of every view that sees a textured part of the mesh."""
    cameras = [image.camera for image in images]
    inverse_depths = thread_map(lambda camera: rasterize(mesh, camera).inverse_depth, cameras)
    count = int(np.clip(FACETS_IN_ALL / len(images), *FACETS_A_VIEW))

    def cut(host: int) -> Facets | None:
        camera, inverse_depth = cameras[host], inverse_depths[host]
        depth = median_depth(inverse_depth)
        if depth is None:
            return None
        partners = select_source_views(cameras, host, depth, PARTNERS)
        parallax = float(np.mean([parallax_scale(camera, cameras[partner]) for partner in partners]))
        surface = inverse_depth * parallax
        rows, columns = _best_in_cells(_corner_score(grey(images[host]), surface), count)
        if not len(rows):
            return None
        pixels, planes = np.column_stack([columns, rows]) + 0.5, _planes(surface, rows, columns)
        points = camera.unproject(pixels, parallax / planes[:, 0])
        visible = np.array([_sees(cameras[other], inverse_depths[other], points, parallax) for other in partners])
        return Facets(host, pixels, planes, parallax, partners, visible)

    return [facets for facets in thread_map(cut, range(len(images))) if facets is not None]


def grey(image: PosedImage) -> np.ndarray:
    """Float32 [H, W] on 0..255."""
    return (image.rgba[..., 0].astype(np.float32) + image.rgba[..., 1] + image.rgba[..., 2]) / 3


def _corner_score(image: np.ndarray, surface: np.ndarray) -> np.ndarray:
    """High at corners (Shi and Tomasi 1994) on an even surface, and 0 where a facet cannot lie."""
    side = 2 * REACH + 1
    down, across = np.gradient(image)
    xx, yy, xy = (ndimage.uniform_filter(product, side - 2) for product in (across**2, down**2, across * down))
    texture = (xx + yy) / 2 - np.sqrt(((xx - yy) / 2) ** 2 + xy**2)
    farthest = ndimage.minimum_filter(surface, side, mode="constant")
    relief = ndimage.maximum_filter(surface, side) - farthest
    return np.where((farthest > 0) & (texture > LEAST_TEXTURE), np.log1p(texture.clip(0)) / (1 + relief), 0)


def _best_in_cells(score: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the best pixel in each of about `count` square cells that have a positive score."""
    side = max(2 * REACH, round(np.sqrt(np.count_nonzero(ndimage.maximum_filter(score > 0, 2 * REACH)) / count)))
    padded = np.pad(score, [(0, -size % side) for size in score.shape])
    cells = padded.reshape(len(padded) // side, side, -1, side).swapaxes(1, 2)
    rows, columns = np.nonzero(cells.max((2, 3)) > 0)
    down, across = np.divmod(cells[rows, columns].reshape(-1, side * side).argmax(1), side)
    return rows * side + down, columns * side + across


def _planes(surface: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    across = surface[rows, columns + REACH] - surface[rows, columns - REACH]
    down = surface[rows + REACH, columns] - surface[rows - REACH, columns]
    slopes = (np.column_stack([across, down]) / (2 * REACH)).clip(-STEEPEST_SLOPE, STEEPEST_SLOPE)
    return np.column_stack([surface[rows, columns], slopes]).astype(float)


def _sees(camera: Camera, inverse_depth: np.ndarray, points: np.ndarray, parallax: float) -> np.ndarray:
    inside, places, depths = project_inside(camera, points)
    seen = np.zeros(len(points), bool)
    seen[inside] = (inverse_depth[places[:, 1], places[:, 0]] - 1 / depths) * parallax < HIDDEN_BY
    return seen
