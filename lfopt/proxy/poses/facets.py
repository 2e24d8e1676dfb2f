"""Small planar pieces of a surface, cut out where a photo is well textured, for the adjustment of poses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from lfopt.lumigraph.weights import parallax_scale
from lfopt.proxy.poses.pyramid import PyramidLevel
from lfopt.scene import Camera
from lfopt.scene.camera import project_inside
from lfopt.stereo.view_selection import SourceChooser
from lfopt.threads import thread_map

PARTNERS = 6  # views that each host is compared with; more constrain its pose better, and cost time in proportion
FACETS_IN_ALL = 24_000  # shared among the views, so that the time grows slowly with their number
FACETS_A_VIEW = (120, 400)  # the fewest and most; more average out noise in a pose, and cost time
CANDIDATES = 50  # places rated for each facet, so that the time does not grow with the size of the photos
SAMPLED_POINTS = 100  # of the surface in a view; enough to rank other views by their overlap with it
REACH = 4  # pixels from a facet's centre to its edge; covers the patch's samples and their bilinear neighbours
LEAST_TEXTURE = 0.25  # (grey levels per pixel)², in the weakest direction; a plainer patch cannot be located
STEEPEST_SLOPE = 0.3  # pixels of parallax per pixel; limits the slant that a depth edge gives a facet
HIDDEN_BY = 3.0  # pixels of parallax behind the surface; generous, as that was made with the wrong poses


class Facets(NamedTuple):
    """N facets for each of C views. Each slides along the ray of its `pixels` [C, N, 2] in that view, its host.

    A host with fewer facets or partners is padded with ones that are not `visible`.

    Attributes:
        planes: Each facet's parallax at its centre, and the slopes of that along x and y, [C, N, 3].
        parallax: Each host's pixels of parallax for a unit of inverse depth, [C].
        partners: The P views that each host is compared with, [C, P].
        visible: Whether the surface lets each partner see each facet, [C, N, P].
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


class Surface(NamedTuple):
    """A view's `inverse_depth` [H, W], which is 0 where unknown. Its `camera` may have fewer pixels than the photo."""

    camera: Camera
    inverse_depth: np.ndarray


def facets_a_view(views: int) -> int:
    return int(np.clip(FACETS_IN_ALL / views, *FACETS_A_VIEW))


def cut_facets(cameras: Sequence[Camera], photos: PyramidLevel, surfaces: Sequence[Surface], count: int) -> Facets:
    """Up to `count` facets for each view, where it sees a textured part of its surface. `photos` are at full size."""
    views, chooser = len(cameras), SourceChooser(cameras)
    pixels, planes, parallax = np.zeros((views, count, 2)), np.zeros((views, count, 3)), np.ones(views)
    partners, visible = np.zeros((views, PARTNERS), np.intp), np.zeros((views, count, PARTNERS), bool)

    def cut(host: int) -> None:
        camera, chosen = cameras[host], choose_partners(chooser, host, surfaces[host])
        if not chosen or min(camera.width, camera.height) <= 2 * REACH:
            return
        partners[host, : len(chosen)] = chosen
        parallax[host] = np.mean([parallax_scale(camera, cameras[partner]) for partner in chosen])
        covered = np.mean(surfaces[host].inverse_depth > 0) * camera.width * camera.height
        stride = max(round(np.sqrt(covered / (CANDIDATES * count))), 1)
        x, y = (np.arange(REACH, size - REACH, stride) + 0.5 for size in (camera.width, camera.height))
        cross = _depth_cross(camera, surfaces[host], x, y) * parallax[host]
        score = _corner_score(*photos.photo(host), cross, stride)
        rows, columns = _best_in_cells(score, count, -(-2 * REACH // stride))
        found = slice(len(rows))
        pixels[host, found] = np.column_stack([x[columns], y[rows]])
        planes[host, found] = _planes(cross[:, rows, columns])
        points = camera.unproject(pixels[host, found], parallax[host] / planes[host, found, 0])
        for slot, other in enumerate(chosen):
            visible[host, found, slot] = _sees(surfaces[other], points, parallax[host])

    thread_map(cut, range(views))
    return Facets(pixels, planes, parallax, partners, visible)


def choose_partners(chooser: SourceChooser, host: int, surface: Surface) -> list[int]:
    """The views that the host is compared with; none if it sees no surface."""
    camera, inverse_depth = surface
    covered = np.flatnonzero(inverse_depth > 0)
    if not len(covered) or not len(chooser.by_distance(host)):
        return []
    rows, columns = np.divmod(np.random.default_rng(host).choice(covered, SAMPLED_POINTS), camera.width)
    points = camera.unproject(np.column_stack([columns, rows]) + 0.5, 1 / inverse_depth[rows, columns])
    return chooser.by_shared_points(host, points, PARTNERS, nearest=2)


def _depth_cross(camera: Camera, surface: Surface, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Inverse depths [5, Y, X] on the lattice `x` × `y`, and `REACH` to the left, to the right, above and below."""
    warp, inverse_depth = surface.camera.K @ np.linalg.inv(camera.K), surface.inverse_depth

    def read(across: int, down: int) -> np.ndarray:
        columns, rows = warp[0, 0] * (x + across) + warp[0, 2], warp[1, 1] * (y + down) + warp[1, 2]
        return inverse_depth.take(rows.astype(int), 0, mode="clip").take(columns.astype(int), 1, mode="clip")

    return np.array([read(0, 0), read(-REACH, 0), read(REACH, 0), read(0, -REACH), read(0, REACH)])


def _corner_score(grey: np.ndarray, opaque: np.ndarray, cross: np.ndarray, stride: int) -> np.ndarray:
    """On the lattice: high at corners (Shi and Tomasi 1994) on an even surface, and 0 where a facet cannot lie."""
    side = 2 * REACH + 1
    usable = (cross.min(0) > 0) & opaque[REACH:-REACH:stride, REACH:-REACH:stride]
    samples = sliding_window_view(grey, (side, side))[::stride, ::stride, ::2, ::2].transpose(2, 3, 0, 1).copy()
    rising, falling = samples[:-1, 1:] - samples[1:, :-1], samples[1:, 1:] - samples[:-1, :-1]
    # These differences run along the diagonals, over √8 pixels. The weakest direction does not depend on the axes.
    xx, yy, xy = (product.mean((0, 1)) / 8 for product in (rising**2, falling**2, rising * falling))
    texture = (xx + yy) / 2 - np.sqrt(((xx - yy) / 2) ** 2 + xy**2)
    return np.where(usable & (texture > LEAST_TEXTURE), np.log1p(texture.clip(0)) / (1 + np.ptp(cross, axis=0)), 0)


def _best_in_cells(score: np.ndarray, count: int, least_side: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the best entry in each of at most `count` square cells that have a positive score."""
    side = max(least_side, round(np.sqrt(np.count_nonzero(ndimage.maximum_filter(score > 0, least_side)) / count)))
    padded = np.pad(score, [(0, -size % side) for size in score.shape])
    cells = padded.reshape(len(padded) // side, side, -1, side).swapaxes(1, 2)
    rows, columns = np.nonzero(cells.max((2, 3)) > 0)
    spread = np.linspace(0, len(rows), min(len(rows), count), endpoint=False).astype(int)
    rows, columns = rows[spread], columns[spread]
    down, across = np.divmod(cells[rows, columns].reshape(-1, side * side).argmax(1), side)
    return rows * side + down, columns * side + across


def _planes(cross: np.ndarray) -> np.ndarray:
    centre, left, right, above, below = cross
    slopes = (np.column_stack([right - left, below - above]) / (2 * REACH)).clip(-STEEPEST_SLOPE, STEEPEST_SLOPE)
    return np.column_stack([centre, slopes])


def _sees(surface: Surface, points: np.ndarray, parallax: float) -> np.ndarray:
    inside, places, depths = project_inside(surface.camera, points)
    seen = np.zeros(len(points), bool)
    seen[inside] = (surface.inverse_depth[places[:, 1], places[:, 0]] - 1 / depths) * parallax < HIDDEN_BY
    return seen
