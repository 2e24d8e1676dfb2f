"""New faces between rounds: the vertices that matter least go to the faces that could gain most."""

import math

import numpy as np

from lfopt.meshing.decimation import Decimation
from lfopt.meshing.remesh import in_spatial_order, subdivide
from lfopt.proxy.pins import at_places
from lfopt.proxy.recipe import Round
from lfopt.scene import Mesh

SHORTEST_EDGE = 4.0  # pixels; a shorter edge is not split, as its vertices would have too few pixels to go by


def remeshed(budget: int, turnover: float, pins: np.ndarray, round: Round, mesh: Mesh) -> Mesh:
    """Frees the share `turnover` of the budget by collapsing edges of the round's `mesh`, and spends it on splits.

    The vertices at `pins` [P, 3] stay, and so do the edges between them.
    """
    gains, metric = round.gains(), round.seen.metric
    kept = max(math.ceil((1 - turnover) * budget), 3)
    if len(mesh.vertices) > kept:
        decimation = Decimation(mesh, metric, round.seen.importance(), at_places(mesh, pins), loads=gains)
        mesh, origins, gains = decimation.down_to(kept, at_any_cost=False)
        metric = metric.take(origins, axis=0)
    return in_spatial_order(subdivide(mesh, gains, metric, SHORTEST_EDGE, budget, at_places(mesh, pins)))
