"""Where round things may stand: spheres that fit between two occluding contours, and on which many views agree.

Stereo matches a contour as if it were painted on, which gives its depth roughly. That is enough for a first guess.
"""

from dataclasses import dataclass

import numpy as np

from lfopt.scene.arrays import Columns, unit
from lfopt.scene.camera import project_inside
from lfopt.stereo.contours.edges import Edgels
from lfopt.stereo.filters import window_maxima
from lfopt.stereo.packed_maps import MEASURED, DepthMap
from lfopt.threads import thread_map

SQUARES = 50  # along a picture's side; only the strongest edgel in each square is paired, as time grows with the pairs
MOST_EDGELS = 600  # of a view, for the same reason
SMALLEST_RADIUS = 0.025  # of a picture's side; stereo's windows span anything thinner
FACING = 0.8  # the least cosine between a contour's normal and the chord to its partner
MIRRORED = 0.12  # radians by which the normals of a pair may differ from mirror images
UNBROKEN = 0.25  # of that chord, the least length of each edge; texture has many short ones that pair by chance
EDGE_WINDOW = 5  # pixels of a map; an edge takes the nearest depth within it, as the background may have won its own
SAME_DEPTH = 0.5  # radii by which stereo may put the two contours apart
BESIDE, CLEAR = 1.5, 0.7  # at so many radii from the centre, what a view measures lies so many radii behind it
SAME_CENTRE, SAME_RADIUS = 0.4, 0.08  # radii within which two views' spheres are the same
MOST_SEEDS, BATCH = 1000, 32  # spheres whose support is counted, and how many at a time
FEWEST_VIEWS = 5  # that must agree on a sphere; fewer do by chance


@dataclass(frozen=True, eq=False)
class Spheres(Columns):
    """`centres` [N, 3] and `radii` [N], and the indices of the two edgels that each touches, `pairs` [N, 2]."""

    centres: np.ndarray
    radii: np.ndarray
    pairs: np.ndarray


def inscribed_spheres(edgels: Edgels, view: int, depth_map: DepthMap) -> Spheres:
    """Those that touch two mirrored edges of the view at one depth, and stand clear of what lies beside them."""
    camera, side = depth_map.camera, np.sqrt(depth_map.kind.size)
    measured = np.where(depth_map.kind == MEASURED, depth_map.inverse_depth(), 0)

    foreground = window_maxima(measured, EDGE_WINDOW)

    def distances_along(rays: np.ndarray, inverse_depth: np.ndarray) -> np.ndarray:
        """NaN where nothing is measured."""
        inside, places, depths = project_inside(camera, camera.centre + rays)
        found = np.zeros(len(rays))
        found[inside] = inverse_depth[places[:, 1], places[:, 0]] * depths
        return 1 / np.where(found > 0, found, np.nan)

    chosen = np.flatnonzero(edgels.views == view)
    chosen = chosen[np.isfinite(distances_along(edgels.rays[chosen], foreground))]
    chosen = chosen[np.argsort(-edgels.slopes[chosen] * edgels.lengths[chosen], kind="stable")]
    squares = (camera.project(camera.centre + edgels.rays[chosen])[0] * SQUARES / side).astype(int)
    chosen = chosen[np.sort(np.unique(squares @ [1, 1 << 16], return_index=True)[1])[:MOST_EDGELS]]
    rays, normals = edgels.rays[chosen], edgels.normals[chosen]
    distances = distances_along(rays, foreground)

    chords, leans = np.sqrt((2 - 2 * rays @ rays.T).clip(0)), normals @ rays.T
    facing = (np.abs(leans) > FACING * chords) & (chords > 2 * SMALLEST_RADIUS * side / camera.focal)
    facing &= chords * UNBROKEN < edgels.lengths[chosen, None]
    a, b = np.nonzero(np.triu(facing & facing.T))
    inward_a, inward_b = normals[a] * np.sign(leans[a, b])[:, None], normals[b] * np.sign(leans[b, a])[:, None]
    distance, tangent = (distances[a] + distances[b]) / 2, chords[a, b] ** 2 / np.abs(leans[a, b]) / 2
    kept = np.abs(np.einsum("nx,nx->n", np.cross(inward_a + inward_b, rays[a]), rays[b])) < MIRRORED * chords[a, b]
    kept &= np.abs(distances[a] - distances[b]) < SAME_DEPTH * distance * tangent
    a, b, inward_a, inward_b, distance, tangent = (each[kept] for each in (a, b, inward_a, inward_b, distance, tangent))

    middle, radii = (rays[a] + rays[b] + tangent[:, None] * (inward_a + inward_b)) / 2, distance * tangent
    behind = [
        (distances_along(unit(middle + share * (ends - middle)), measured) - distance) / radii
        for share in (BESIDE, 1 / 2)
        for ends in (rays[a], rays[b])
    ]
    kept = ~(np.fmin(*behind[:2]) < CLEAR) & ~(np.fmax(*behind[2:]) > 1)
    return Spheres(camera.centre + distance[:, None] * middle, radii, chosen[np.column_stack([a, b])]).take(kept)


def agreed_spheres(spheres: Spheres, edgels: Edgels) -> np.ndarray:
    """The indices of the spheres that enough views have, those with the most first."""
    if not len(spheres.radii):
        return np.zeros(0, int)
    views, radii = edgels.views[spheres.pairs[:, 0]], spheres.radii
    seeds, by_size = np.arange(0, len(views), len(views) // MOST_SEEDS + 1), np.argsort(radii)
    centres, sizes = spheres.centres[by_size].T, radii[by_size]
    is_of_view = np.eye(views.max() + 1, dtype=np.float32)[views[by_size]]

    def support(some: np.ndarray) -> np.ndarray:
        """Of seeds that are alike in size, so that only a slice of the spheres can agree with them."""
        own = radii[some, None]
        rivals = slice(*np.searchsorted(sizes, [(1 - SAME_RADIUS) * own.min(), (1 + SAME_RADIUS) * own.max()]))
        gaps = sum(np.square(spheres.centres[some, axis, None] - centres[axis, rivals]) for axis in range(3))
        agree = (gaps <= (SAME_CENTRE * own) ** 2) & (np.abs(sizes[rivals] - own) < SAME_RADIUS * own)
        return np.count_nonzero(agree @ is_of_view[rivals], axis=1)

    rising, counts = np.argsort(radii[seeds]), np.zeros(len(seeds), int)
    counts[rising] = np.concatenate(thread_map(support, np.split(seeds[rising], range(BATCH, len(seeds), BATCH))))
    order = np.argsort(-counts, kind="stable")
    return seeds[order[counts[order] >= FEWEST_VIEWS]]
