from dataclasses import replace

import numpy as np
import pytest
from numba import njit

from lfopt import simd
from lfopt.lumigraph import Blend, Renderer, open_backend, rasterize
from lfopt.lumigraph.backend import PlainView
from lfopt.lumigraph.cpu import sampling
from lfopt.meshing.plane import flat_mesh
from lfopt.scene import Mesh, View
from tests.lumigraph import twins

PLAIN = Blend(occlusion=False, fill=False)


def views_of(cameras, images):
    pairs = enumerate(zip(cameras, images, strict=True))
    return [View(str(index), camera, lambda image=image: image) for index, (camera, image) in pairs]


def solid(camera, rgba):
    return np.full((camera.height, camera.width, 4), rgba, np.uint8)


@pytest.mark.parametrize("seed", range(4))
def test_agrees_with_the_numpy_twin(seed):
    rng = np.random.default_rng(seed)
    cameras, images = twins.random_views(rng)
    mesh = twins.crumpled_mesh(rng, cameras[0], 0.15)
    image = Renderer(views_of(cameras, images), mesh, PLAIN).render(cameras[0], exclude="0")
    expected = twins.blend(cameras[0], rasterize(mesh, cameras[0]).inverse_depth, cameras[1:], images[1:])
    np.testing.assert_allclose(image, expected, atol=0.1)


def test_a_coincident_camera_takes_the_whole_weight():
    rng = np.random.default_rng(0)
    cameras, images = twins.random_views(rng)
    image = Renderer(views_of(cameras, images), flat_mesh(cameras[0], 2.0, 3)).render(cameras[0])
    np.testing.assert_allclose(image, images[0][..., :3], atol=0.01)


def test_weights_are_continuous_where_a_point_leaves_a_source():
    target, near, far = twins.camera_at((0, 0, 0)), twins.camera_at((0.3, 0, 0)), twins.camera_at((-0.4, 0, 0))
    renderer = Renderer(
        views_of([near, far], [solid(near, 255), solid(far, (0, 0, 0, 255))]), flat_mesh(target, 1.0, 2)
    )
    greys = [
        renderer.with_mesh(flat_mesh(target, depth, 2)).render(target)[16, 10, 0]
        for depth in np.linspace(1.3, 1.6, 400)
    ]
    assert min(greys) < 1
    assert max(greys) > 150
    assert np.abs(np.diff(greys)).max() < 6


def test_the_scene_scaled_by_1000_gives_the_same_picture():
    rng = np.random.default_rng(1)
    cameras, images = twins.random_views(rng)
    mesh = twins.crumpled_mesh(rng, cameras[0], 0.15)
    pictures = []
    for scale in (1, 1000):
        scaled = [replace(camera, t=camera.t * scale) for camera in cameras]
        renderer = Renderer(views_of(scaled, images), Mesh(mesh.vertices * scale, mesh.faces))
        pictures.append(renderer.render(scaled[0], exclude="0"))
    np.testing.assert_allclose(*pictures, atol=0.05)


def test_the_occlusion_test_drops_a_hidden_source():
    target, hidden, free = twins.camera_at((0, 0, 0)), twins.camera_at((0.4, 0, 0)), twins.camera_at((-0.4, 0, 0))
    wall = flat_mesh(target, 4.0, 2)
    screen = [[0.2, -1, 1], [0.6, -1, 1], [0.4, 2, 1]]
    mesh = Mesh([*wall.vertices, *screen], [*wall.faces, [4, 5, 6]])
    views = views_of([hidden, free], [solid(hidden, 255), solid(free, (0, 0, 0, 255))])
    assert Renderer(views, mesh, PLAIN).render(target)[18, 21, 0] == pytest.approx(128, abs=3)
    assert Renderer(views, mesh).render(target)[18, 21, 0] < 1


def test_transparent_pixels_leave_no_dark_fringe():
    target, source = twins.camera_at((0, 0, 0)), twins.camera_at((0.013, 0.02, 0))
    cutout = solid(source, (200, 100, 50, 255))
    cutout[:, 20:] = 0
    image = Renderer(views_of([source], [cutout]), flat_mesh(target, 2.0, 2)).render(target)
    np.testing.assert_allclose(image[:, :21], np.broadcast_to((200, 100, 50), (33, 21, 3)), atol=0.1)


def test_uncovered_pixels_are_black_or_lie_on_a_plane():
    rng = np.random.default_rng(2)
    cameras, images = twins.random_views(rng)
    views, whole = views_of(cameras[1:], images[1:]), flat_mesh(cameras[0], 2.0, 3)
    part = whole.with_faces(np.arange(8) < 3)
    black = Renderer(views, part, PLAIN)
    assert not black.render(cameras[0])[black.depth(cameras[0]) == 0].any()
    filled = Renderer(views, part, replace(PLAIN, fill=True)).render(cameras[0])
    np.testing.assert_allclose(filled, Renderer(views, whole, PLAIN).render(cameras[0]), atol=0.01)


def test_depths_that_are_not_finite_read_nothing_outside_the_sources():
    backend = open_backend("cpu")
    cameras, images = twins.random_views(np.random.default_rng(3))
    sources = backend.upload(cameras[1:], images[1:])
    occluders = [np.zeros(image.shape[:2], np.float32) for image in images[1:]]
    depths = np.full(images[0].shape[:2], 0.5, np.float32)
    expected = twins.blend(cameras[0], depths, cameras[1:], images[1:])
    depths[0, :4] = np.nan, np.inf, -np.inf, 3e38
    (picture,) = backend.shade([PlainView(cameras[0], depths, sources, occluders)])
    np.testing.assert_allclose(picture[1:], expected[1:], atol=0.1)


@njit
def rows_of(warp, pixels):
    rows = np.empty_like(pixels)
    simd.store(rows, 0, sampling.unproject(warp, simd.load(pixels, 0), simd.broadcast(1))[1])
    return rows


@pytest.mark.parametrize("width", [1, 41, 4999, 8192])
def test_flat_indices_beyond_the_integers_of_float32_find_their_rows(width):
    camera = twins.camera_at((0, 0, 0), width=width, height=10)
    warp = sampling.warp_into(camera, [])
    pixels = (np.repeat([0, 1, 4097, 60001], 8) * width + np.tile([-2, -1, 0, 1], 8)).clip(0).astype(np.int32)
    np.testing.assert_array_equal(rows_of(warp, pixels), pixels // width)
