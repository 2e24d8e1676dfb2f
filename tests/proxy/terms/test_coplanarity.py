"""A grid's smoothness, against closed forms."""

import numpy as np

from lfopt.meshing.plane import flat_mesh
from lfopt.proxy.problem import MeshProblem
from lfopt.proxy.terms.coplanarity import Coplanarity
from lfopt.proxy.unknowns import along_rays
from tests.lumigraph import twins

CAMERA = twins.camera_at((0, 0, 0))


def smoothness(mesh, colours=None):
    rays = along_rays(mesh, CAMERA, 100.0)
    return MeshProblem(rays, [Coplanarity(rays, 5.0, 0.4, colours)])


def test_it_spares_slanted_planes_and_has_the_gradient_of_its_cost():
    problem = smoothness(flat_mesh(twins.camera_at((0, 0, 0), (0.3, 0.4, 0)), 2.0, 6))
    assert problem.cost(np.zeros(36)) < 1e-20
    x = np.random.default_rng(0).normal(0, 0.3, 36)
    numeric = [(problem.cost(x + step) - problem.cost(x - step)) / 2e-6 for step in 1e-6 * np.eye(36)]
    np.testing.assert_allclose(problem.linearize(x).gradient, numeric, atol=1e-6)


def test_a_bend_costs_less_across_an_edge_in_colour_but_not_in_a_texture():
    right, chequered = np.arange(64) % 8 > 3, (np.arange(64) + np.arange(64) // 8) % 2
    plain, edge, textured = (
        smoothness(flat_mesh(CAMERA, 2.0, 8), 40 * colours[:, None]).cost(0.1 * right)
        for colours in (np.zeros(64), right, chequered)
    )
    assert edge < 0.1 * plain < 0.2 * textured
