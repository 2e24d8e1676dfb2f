import numpy as np
import pytest

import lfopt
from lfopt.lumigraph import barycentrics, open_backend, rasterize
from lfopt.lumigraph.torch.triangles import Triangles, project
from lfopt.meshing.plane import flat_mesh
from lfopt.proxy.recipes.paper import DELTA
from lfopt.scene import Camera, Mesh
from tests.lumigraph import twins
from tests.lumigraph.torch.problems import relative_error
from tests.proxy.whole_views import objective

CAMERA = twins.camera_at((0.1, -0.2, 0), (0.05, -0.1, 0.2), focal=170, width=161, height=97)
ROUGHNESS = {"flat": 0.0, "bumpy": 0.05, "folded": 0.4, "across the near plane": 1.6}


def draw(backend, mesh, camera):
    fragments = rasterize(mesh, camera, backend)
    return fragments.triangle, fragments.inverse_depth


@pytest.mark.parametrize("shape", ROUGHNESS)
@pytest.mark.parametrize("seed", range(3))
def test_faces_and_depths_are_the_cpu_rasterisers(backend, shape, seed):
    mesh = twins.crumpled_mesh(np.random.default_rng(seed), CAMERA, ROUGHNESS[shape], size=6, shrink=0.9)
    assert (CAMERA.project(mesh.vertices)[1] < 0).any() == (shape == "across the near plane")
    triangle, inverse_depth = draw(backend, mesh, CAMERA)
    expected = rasterize(mesh, CAMERA)
    same = triangle == expected.triangle
    assert same.mean() >= 0.995
    np.testing.assert_allclose(inverse_depth[same], expected.inverse_depth[same], rtol=5e-4)


def test_faces_smaller_than_a_pixel(backend):
    mesh = twins.crumpled_mesh(np.random.default_rng(4), CAMERA, 0.002, size=180)
    inverse_depth, expected = draw(backend, mesh, CAMERA)[1], rasterize(mesh, CAMERA).inverse_depth
    assert (np.abs(inverse_depth - expected) <= 1e-3 * expected).mean() >= 0.995


@pytest.mark.parametrize("shape", ["bumpy", "across the near plane"])
def test_nvdiffrast_weighs_the_corners_as_we_do(nvdiffrast, shape):
    mesh = twins.crumpled_mesh(np.random.default_rng(1), CAMERA, ROUGHNESS[shape])
    tensor = nvdiffrast.workspace.tensor
    triangles = Triangles(tensor(project(mesh.vertices, CAMERA))[None], tensor(mesh.faces, np.int64), CAMERA)
    raw = nvdiffrast.rasteriser.raw(triangles)[0].cpu().numpy()
    expected = rasterize(mesh, CAMERA)
    same = raw[..., 3] == expected.triangle + 1
    assert same.mean() >= 0.995
    np.testing.assert_allclose(raw[same, :2], barycentrics(mesh, CAMERA, expected)[same, :2], atol=5e-3)
    assert np.abs(raw[..., 2]).max() < 1


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_and_place_of_the_scene_do_not_matter(backend, scale):
    mesh = twins.crumpled_mesh(np.random.default_rng(2), CAMERA, 0.2)
    shift = np.array([3e6, -2e6, 1e6])
    camera = Camera(CAMERA.K, CAMERA.R, (CAMERA.t - CAMERA.R @ shift) * scale, CAMERA.width, CAMERA.height)
    triangle, inverse_depth = draw(backend, Mesh((mesh.vertices + shift) * scale, mesh.faces), camera)
    expected_triangle, expected_depth = draw(backend, mesh, CAMERA)
    same = triangle == expected_triangle
    assert same.mean() > 0.999
    np.testing.assert_allclose(inverse_depth[same] * scale, expected_depth[same], rtol=1e-4)


@pytest.mark.parametrize("spacing", [1, 7])
def test_no_cracks_where_edges_run_through_pixel_centres(backend, spacing):
    """Far from the image's corner, where float32 is coarse."""
    camera, size = twins.camera_at((0, 0, 0), (0.1, 0.2, 0.3), 3000, width=4000, height=60), 50 // spacing
    steps = spacing * np.arange(size) + 0.5
    pixels = np.stack(np.meshgrid(steps + 3900, steps), -1).reshape(-1, 2)
    vertices = camera.unproject(pixels, np.random.default_rng(3).uniform(2, 3, len(pixels)))
    mesh = Mesh(vertices, flat_mesh(camera, 1, size).faces)
    inside = np.s_[1 : spacing * (size - 1), 3901 : 3900 + spacing * (size - 1)]
    inverse_depth = draw(backend, mesh, camera)[1]
    np.testing.assert_allclose(inverse_depth[inside], rasterize(mesh, camera).inverse_depth[inside], rtol=2e-3)


def test_faces_without_area_or_behind_the_camera_draw_nothing(backend):
    vertices = [[0, 0, 2], [0.3, 0.1, 2], [0, 0, -2], [1, 0, -2], [0, 1, -2], CAMERA.centre]
    triangle, inverse_depth = draw(backend, Mesh(vertices, [[0, 0, 1], [0, 0, 0], [2, 3, 4], [5, 5, 5]]), CAMERA)
    assert (triangle == -1).all() and not inverse_depth.any()


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize(("edge", "first"), [(10.5 - 0.04, 10), (10.5 + 0.025, 10), (10.5 + 0.04, 11)])
def test_nvdiffrast_snaps_an_edge_to_a_sixteenth_of_a_pixel(nvdiffrast, axis, edge, first):
    """An edge within 1/32 pixel of the centres moves onto them, and a left or a top edge owns those."""
    corners = np.array([[edge, 2], [edge, 80], [80, 40]])[:, :: 1 - 2 * axis]
    triangle = draw(nvdiffrast, Mesh(CAMERA.unproject(corners, 2.0), [[0, 1, 2]]), CAMERA)[0]
    assert np.flatnonzero((triangle == 0).any(axis))[0] == first


def test_the_papers_central_differences_survive_snapping(nvdiffrast):
    """Depths come from the corners as they are, so snapping only trades a pixel on an edge for its other face."""
    field = lfopt.synthetic_field("relief", size=96, views=4)
    cameras, images = [view.camera for view in field.views], [view.rgba() for view in field.views]
    flat, rng = flat_mesh(cameras[0], np.median(field.true_depth[field.views[0].name]()), 7), np.random.default_rng(0)
    pixels, depths = cameras[0].project(flat.vertices)
    pixels = 1.2 * (pixels - pixels.mean(0)) + pixels.mean(0) + rng.normal(size=pixels.shape)
    mesh = Mesh(cameras[0].unproject(pixels, depths * rng.normal(1, 0.03, len(depths))), flat.faces)
    assert (draw(nvdiffrast, mesh, cameras[0])[0] != rasterize(mesh, cameras[0]).triangle).sum() > 10

    backends = nvdiffrast, open_backend("cpu")
    problems = [objective(each, cameras, images, mesh, central_step=DELTA * depths.mean()) for each in backends]
    found, expected = (problem.linearize(problem.unknowns.x0) for problem in problems)
    assert relative_error(found.gradient, expected.gradient) < 1e-3
    assert relative_error(found.hessian.toarray(), expected.hessian.toarray()) < 1e-3
