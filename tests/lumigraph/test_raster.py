import numpy as np
import pytest
from scipy.spatial import Delaunay

from lfopt.lumigraph import barycentrics, rasterize
from lfopt.lumigraph.cpu.raster import BATCH
from lfopt.scene import Mesh
from tests.lumigraph.twins import camera_at, cast_rays


@pytest.mark.parametrize("seed", range(6))
def test_agrees_with_ray_casting_on_triangles_that_cross_each_other_and_the_near_plane(seed):
    rng = np.random.default_rng(seed)
    camera = camera_at(rng.normal(0, 0.2, 3), rng.normal(0, 0.3, 3))
    mesh = Mesh(rng.normal((0, 0, 1.2), 1, (36, 3)), np.arange(36).reshape(-1, 3))
    in_front = (camera.project(mesh.vertices)[1] > 0)[mesh.faces]
    assert (in_front.any(1) & ~in_front.all(1)).any()

    fragments = rasterize(mesh, camera)
    winner, inverse_depth, shares = cast_rays(mesh, camera)
    np.testing.assert_array_equal(fragments.triangle, winner)
    np.testing.assert_allclose(fragments.inverse_depth, inverse_depth, rtol=1e-5)
    np.testing.assert_allclose(barycentrics(mesh, camera, fragments), shares, atol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_is_watertight_where_edges_and_vertices_lie_on_pixel_centres(seed):
    rng = np.random.default_rng(seed)
    camera = camera_at(rng.normal(0, 1, 3), rng.normal(0, 1, 3))
    centres = camera.pixel_centres()
    chosen = rng.random(centres.shape[:2]) < 0.3
    chosen[[0, 0, -1, -1], [0, -1, 0, -1]] = True
    depths = rng.uniform(1, 5, chosen.sum())
    mesh = Mesh(camera.unproject(centres[chosen], depths), Delaunay(centres[chosen]).simplices)

    fragments = rasterize(mesh, camera)
    assert (fragments.triangle >= 0).all()
    np.testing.assert_allclose(fragments.inverse_depth[chosen], 1 / depths, rtol=1e-4)


def test_degenerate_and_far_flung_triangles_draw_nothing():
    vertices = [
        [0, 0, 1],
        [0.1, 0, 1],
        [0.2, 0, 1],
        [0, 0, -1],
        [1, 0, -1],
        [0, 1, -1],
        [1e30, 1e30, 1],
        [2e30, 1e30, 1],
    ]
    mesh = Mesh([*vertices, [1e30, 3e30, 1]], [[0, 1, 2], [0, 0, 1], [3, 4, 5], [6, 7, 8]])
    assert (rasterize(mesh, camera_at((0, 0, 0))).triangle == -1).all()


def test_many_small_faces_among_those_behind_and_beside_the_camera_agree_with_ray_casting():
    """They fill several batches, the last in part."""
    rng = np.random.default_rng(0)
    corners = rng.normal((0, 0, 1), 0.7, (2 * BATCH + 37, 1, 3)) + rng.normal(0, 0.04, (2 * BATCH + 37, 3, 3))
    mesh, camera = Mesh(corners.reshape(-1, 3), np.arange(corners.size // 3).reshape(-1, 3)), camera_at((0, 0, 0))
    fragments, (winner, inverse_depth, _) = rasterize(mesh, camera), cast_rays(mesh, camera)
    assert set(winner[winner >= 0] // BATCH) == {0, 1, 2}
    np.testing.assert_array_equal(fragments.triangle, winner)
    np.testing.assert_allclose(fragments.inverse_depth, inverse_depth, rtol=1e-5)
