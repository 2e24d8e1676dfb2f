"""The springs that hold vertices to the scene's planes, against closed forms."""

import numpy as np
import pytest

from lfopt.meshing.plane import lattice_faces
from lfopt.proxy.surface.flatness import Flatness
from lfopt.scene import Mesh

FLOOR = np.array([[0, 0, 1, 0, 0.01]])


def lattice(height):
    x, y = np.meshgrid(*[np.linspace(-1, 1, 21)] * 2)
    return Mesh(np.stack([x, y, height(x, y)], -1).reshape(-1, 3), lattice_faces(21, 21))


def springs(mesh):
    return Flatness(mesh, FLOOR, np.ones(len(mesh.vertices)), np.ones(len(mesh.vertices)))


def test_a_plane_that_lies_a_little_off_the_found_one_is_followed_and_a_bulge_is_not():
    tilted, bulging = lattice(lambda x, y: 0.005 + 0.004 * x), lattice(lambda x, y: 0.01 * np.exp(-4 * (x**2 + y**2)))
    assert springs(tilted).cost(tilted.vertices) == pytest.approx(0, abs=1e-12)
    assert springs(bulging).cost(bulging.vertices) > 1


def test_a_surface_that_only_crosses_the_plane_is_left_alone():
    ramp = lattice(lambda x, y: x)
    assert not springs(ramp).terms(ramp.vertices).any()


def test_the_terms_are_the_derivatives_of_the_cost():
    rng = np.random.default_rng(0)
    mesh = lattice(lambda x, y: rng.normal(0, 0.005, x.shape))
    flatness, move = springs(mesh), rng.normal(0, 1e-3, mesh.vertices.shape)
    terms, (behind, here, ahead) = (
        flatness.terms(mesh.vertices),
        (flatness.cost(mesh.vertices + k * move) for k in (-1, 0, 1)),
    )
    hessians = terms[:, 3 + np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])]
    assert np.sum(terms[:, :3] * move) == pytest.approx((ahead - behind) / 2)
    assert np.einsum("vx,vxy,vy->", move, hessians, move) == pytest.approx(ahead + behind - 2 * here)
