"""Small planar pieces of a mesh, cut out where a photo is well textured, for the adjustment of poses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from lfopt.lumigraph import rasterize
from lfopt.lumigraph.weights import parallax_scale
from lfopt.scene import Camera, Mesh
from lfopt.scene.camera import project_inside
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.view_selection import SourceChooser
from lfopt.threads import thread_map

PARTNERS = 6  # views that each host is compared with; more constrain its pose better, and cost time in proportion
FACETS_IN_ALL = 24_000  # shared among the views, so that the time grows slowly with their number
FACETS_A_VIEW = (120, 400)  # the fewest and most; more average out noise in a pose, and cost time
SAMPLED_POINTS = 100  # of the surface in a view; enough to rank other views by their overlap with it
REACH = 4  # pixels from a facet's centre to its edge; covers the patch's samples and their bilinear neighbours
LEAST_TEXTURE = 0.25  # (grey levels per pixel)², in the weakest direction; a plainer patch cannot be located
STEEPEST_SLOPE = 0.3  # pixels of parallax per pixel; limits the slant that a depth edge gives a facet
HIDDEN_BY = 3.0  # pixels of parallax behind the mesh; generous, as the mesh was made with the wrong poses


class Facets(NamedTuple):
    """N facets for each of C views. Each slides along the ray of its `pixels` [C, N, 2] in that view, its host.

    A host with fewer facets or partners is padded with ones that are not `visible`.

    Attributes:
        planes: Each facet's parallax at its centre, and the slopes of that along x and y, [C, N, 3].
        parallax: Each host's pixels of parallax for a unit of inverse depth, [C].
        partners: The P views that each host is compared with, [C, P].
        visible: Whether the mesh lets each partner see each facet, [C, N, P].
    """

    pixels: np.ndarray
    planes: np.ndarray
    parallax: np.ndarray
    partners: np.ndarray
    visible: np.ndarray

    def only(self, chosen: np.ndarray) -> "Facets":
        """The facets of every host that the mask `chosen` [N] selects."""
        pixels, planes, visible = (each.compress(chosen, 1) for each in (self.pixels, self.planes, self.visible))
        return Facets(pixels, planes, self.parallax, self.partners, visible)


def cut_facets(images: Sequence[PosedImage], mesh: Mesh) -> Facets:
    """Facets wherever a view sees a textured part of the mesh."""
    cameras, views = [image.camera for image in images], len(images)
    inverse_depths = thread_map(lambda camera: rasterize(mesh, camera).inverse_depth, cameras)
    count, chooser = int(np.clip(FACETS_IN_ALL / views, *FACETS_A_VIEW)), SourceChooser(cameras)
    pixels, planes, parallax = np.zeros((views, count, 2)), np.zeros((views, count, 3)), np.ones(views)
    partners, visible = np.zeros((views, PARTNERS), np.intp), np.zeros((views, count, PARTNERS), bool)

    def cut(host: int) -> None:
        camera, inverse_depth = cameras[host], inverse_depths[host]
        chosen = _partners(chooser, host, camera, inverse_depth)
        if not chosen:
            return
        partners[host, : len(chosen)] = chosen
        parallax[host] = np.mean([parallax_scale(camera, cameras[partner]) for partner in chosen])
        surface = inverse_depth * np.float32(parallax[host])
        score = _corner_score(grey(images[host]), surface) * (images[host].rgba[..., 3] > 127)
        rows, columns = _best_in_cells(score, count)
        found = slice(len(rows))
        pixels[host, found], planes[host, found] = (
            np.column_stack([columns, rows]) + 0.5,
            _planes(surface, rows, columns),
        )
        points = camera.unproject(pixels[host, found], parallax[host] / planes[host, found, 0])
        for slot, other in enumerate(chosen):
            visible[host, found, slot] = _sees(cameras[other], inverse_depths[other], points, parallax[host])

    thread_map(cut, range(views))
    return Facets(pixels, planes, parallax, partners, visible)


def _partners(chooser: SourceChooser, host: int, camera: Camera, inverse_depth: np.ndarray) -> list[int]:
    covered = np.flatnonzero(inverse_depth > 0)
    if not len(covered) or not len(chooser.by_distance(host)):
        return []
    rows, columns = np.divmod(np.random.default_rng(host).choice(covered, SAMPLED_POINTS), camera.width)
    points = camera.unproject(np.column_stack([columns, rows]) + 0.5, 1 / inverse_depth[rows, columns])
    return chooser.by_shared_points(host, points, PARTNERS, nearest=2)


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
    """The rows and columns of the best pixel in each of at most `count` square cells that have a positive score."""
    side = max(2 * REACH, round(np.sqrt(np.count_nonzero(ndimage.maximum_filter(score > 0, 2 * REACH)) / count)))
    padded = np.pad(score, [(0, -size % side) for size in score.shape])
    cells = padded.reshape(len(padded) // side, side, -1, side).swapaxes(1, 2)
    rows, columns = np.nonzero(cells.max((2, 3)) > 0)
    spread = np.linspace(0, len(rows), min(len(rows), count), endpoint=False).astype(int)
    rows, columns = rows[spread], columns[spread]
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
