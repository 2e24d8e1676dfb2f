"""A depth map as a mesh."""

import numpy as np
import pytest
from scipy.spatial import Delaunay

from lfopt.lumigraph import rasterize
from lfopt.meshing.pixel_delaunay import triangles_of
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


@pytest.mark.parametrize("share", [0, 0.02, 0.3, 1])
@pytest.mark.parametrize("shape", [(2, 2), (2, 30), (23, 31)])
def test_the_triangles_of_pixels_are_those_of_qhull_under_a_slight_shear(shape, share):
    chosen = np.random.default_rng(0).random(shape) < share
    chosen[:: shape[0] - 1, :: shape[1] - 1] = True
    pixels = np.argwhere(chosen)[:, ::-1]
    ours, theirs = triangles_of(pixels), Delaunay(pixels @ np.array([[1, 0], [1e-5, 1.000007]])).simplices

    def doubled_areas(faces):
        return np.linalg.det(pixels[faces[:, 1:]] - pixels[faces[:, :1]]).round()

    assert doubled_areas(ours).max() < 0
    assert -doubled_areas(ours).sum() == 2 * (shape[0] - 1) * (shape[1] - 1)
    assert sorted(np.sort(ours).tolist()) == sorted(np.sort(theirs[doubled_areas(theirs) != 0]).tolist())
