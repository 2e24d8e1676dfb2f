"""The terms of the default preset's objective, each against a closed form."""

import numpy as np

from lfopt.lumigraph import open_backend, rasterize
from lfopt.meshing.plane import flat_mesh
from lfopt.proxy.grid_level import ray_directions
from lfopt.proxy.smoothness import Smoothness
from tests.lumigraph import twins


def test_smoothness_spares_slanted_planes_and_has_the_gradient_of_its_cost():
    camera, rng = twins.camera_at((0, 0, 0)), np.random.default_rng(0)
    flat = flat_mesh(twins.camera_at((0, 0, 0), (0.3, 0.4, 0)), 2.0, 6)
    smoothness = Smoothness(flat, ray_directions(flat, camera, 100.0), 5.0, 0.4)
    assert smoothness.cost(np.zeros(36)) < 1e-20
    x = rng.normal(0, 0.3, 36)
    numeric = [(smoothness.cost(x + step) - smoothness.cost(x - step)) / 2e-6 for step in 1e-6 * np.eye(36)]
    np.testing.assert_allclose(smoothness.linearize(x).gradient, numeric, atol=1e-6)


def test_a_bend_costs_less_across_an_edge_in_colour_but_not_in_a_texture():
    camera = twins.camera_at((0, 0, 0))
    flat, right = flat_mesh(camera, 2.0, 8), np.arange(64) % 8 > 3
    directions, chequered = ray_directions(flat, camera, 100.0), (np.arange(64) + np.arange(64) // 8) % 2
    plain, edge, textured = (
        Smoothness(flat, directions, 5.0, 0.4, 40 * colours[:, None]).cost(0.1 * right)
        for colours in (np.zeros(64), right, chequered)
    )
    assert edge < 0.1 * plain < 0.2 * textured


def test_the_source_comparison_ignores_exposure_and_what_is_hidden():
    backend, target, source = open_backend("cpu"), twins.camera_at((0, 0, 0)), twins.camera_at((0.2, 0, 0))
    wall = flat_mesh(twins.camera_at((0, 0, 0), focal=20), 2.0, 2)
    image = twins.noise_image(np.random.default_rng(0), target, blur=4)
    darker = np.roll(image, -5, axis=1)  # the wall's parallax
    darker[..., :3] = (0.7 * darker[..., :3]).round()
    darker[:, :12, :3] = 255
    ours, theirs = (rasterize(wall, camera).inverse_depth for camera in (target, source))
    photos = backend.upload(target, image), [backend.upload(source, darker)]
    assert backend.compare_sources(photos[0], ours, photos[1], [theirs], 10).cost(ours) / ours.size > 100
    theirs[:, :14] = 1
    assert backend.compare_sources(photos[0], ours, photos[1], [theirs], 10).cost(ours) / ours.size < 0.5
