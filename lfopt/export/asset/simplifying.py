"""A mesh with fewer vertices that looks alike from the cameras."""

from collections.abc import Sequence

from lfopt.lumigraph import Backend
from lfopt.meshing.decimation import decimate
from lfopt.meshing.half_edges import manifold_mesh
from lfopt.meshing.observation import observe
from lfopt.scene import Mesh, View
from lfopt.stereo.posed_image import PosedImage
from lfopt.threads import thread_map

OBSERVING_VIEWS, OBSERVED_PIXELS = 16, 100_000  # they only tell which parts are near the cameras, and have contrast
FEWEST_VERTICES = 200  # of a simplified mesh; with fewer, most scenes are no longer known


def simplified(mesh: Mesh, views: Sequence[View], vertices: int, backend: Backend | None = None) -> Mesh:
    """Any mesh with at most so many `vertices`."""
    if len(mesh.vertices) <= vertices:
        return mesh
    mesh, sample = manifold_mesh(mesh), views[:: -(-len(views) // OBSERVING_VIEWS)]
    seen = observe(mesh, thread_map(lambda view: PosedImage.of(view).within(OBSERVED_PIXELS), sample), backend)
    return decimate(mesh, vertices, seen.metric, seen.importance(), may_intersect=True)
