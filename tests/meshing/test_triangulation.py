"""A depth map as a mesh."""

import numpy as np

from lfopt.lumigraph import rasterize
from lfopt.meshing.triangulation import TriangulationOptions, triangulate
from lfopt.stereo.grid.depth_map import GridDepthMap
from tests.lumigraph import twins


def test_a_step_in_depth_is_triangulated_to_the_pixel():
    camera = twins.camera_at((0, 0, 0))
    x, y = camera.pixel_centres().transpose(2, 0, 1)
    inverse_depth = np.where(np.hypot(x - 20, y - 15) < 9, 0.8, 0.2 + 0.002 * x).astype(np.float32)
    mesh = triangulate(GridDepthMap(camera, inverse_depth, 20.0, 3), 400, TriangulationOptions())
    assert len(mesh.vertices) <= 400
    np.testing.assert_allclose(rasterize(mesh, camera).inverse_depth, inverse_depth, atol=0.01)
