"""The visibility energy of Delaunay tetrahedra, from depth maps (Labatut, Pons and Keriven 2009).

Every pixel is a line of sight. It costs its weight wherever it enters a solid cell in front of its depth, and where the
cells just behind that depth are empty. The graph is built with the flow along each line already pushed. That leaves the
energy the same and puts all terminal edges at the surface, which makes the cut quick.
"""

from dataclasses import dataclass

import numpy as np

from lfopt.meshing.delaunay import cells_holding
from lfopt.scene.tetrahedra import Tetrahedra
from lfopt.stereo.matcher import Matcher
from lfopt.stereo.packed_maps import DepthMaps
from lfopt.stereo.walk import Lines

UNIT = 256  # the integer capacity that stands for one measured line of sight
CERTAIN = 1 << 40  # a capacity that no cut can afford


@dataclass(frozen=True)
class CutOptions:
    """How lines of sight are weighed.

    Attributes:
        lines: The most lines of sight; beyond that, pixels are skipped evenly.
        empty, interpolated, planar: The weight of each kind of pixel, against a measured one.
        sky: That of an empty pixel which shows the sky. It is low, since thin and distant things are measured roughly,
            and the sky beside them would carve them away.
        band: The tolerances before and behind its depth over which a line's vote turns from empty to solid.
        interpolated_band: The same for an interpolated pixel, as a share of its inverse depth.
        quality: The weight of the surface quality term, which penalises facets between cells with small circumspheres.
    """

    lines: int = 1_200_000
    empty: float = 1.0
    interpolated: float = 0.1
    planar: float = 0.3
    sky: float = 0.15
    band: float = 0.4
    interpolated_band: float = 0.1
    quality: float = 0.18


def visibility_energy(
    tetrahedra: Tetrahedra, maps: DepthMaps, origin: np.ndarray, options: CutOptions, matcher: Matcher
) -> tuple[np.ndarray, np.ndarray]:
    """The capacities and the excess for `sink_side`, the sink being solid. The points are relative to `origin`."""
    share = min(options.lines / max(int(np.count_nonzero(maps.kinds)), 1), 1.0)
    weights = UNIT * np.array([0, options.sky if maps.sky else options.empty, options.interpolated, options.planar, 1])
    homes = cells_holding(tetrahedra, np.array([image.camera.centre - origin for image in maps.images])).tolist()
    lines = Lines(maps, origin, homes, share, weights, options.band, options.interpolated_band)
    capacities, excess = matcher.walk(lines, tetrahedra)
    excess[homes] = CERTAIN
    return capacities, excess
