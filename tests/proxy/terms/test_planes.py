"""The springs that hold vertices to the scene's planes, against closed forms."""

import numpy as np
import pytest

from lfopt.meshing.plane import lattice_faces
from lfopt.proxy.problem import MeshProblem
from lfopt.proxy.terms.planes import PlaneSprings
from lfopt.proxy.unknowns import Unknowns
from lfopt.scene import Mesh

FLOOR = np.array([[0, 0, 1, 0, 0.01]])
AT_REST = np.zeros(3 * 21 * 21)


def lattice(height):
    x, y = np.meshgrid(*[np.linspace(-1, 1, 21)] * 2)
    return Mesh(np.stack([x, y, height(x, y)], -1).reshape(-1, 3), lattice_faces(21, 21))


def springs(mesh, planes=FLOOR):
    ones = np.ones(len(mesh.vertices))
    return MeshProblem(Unknowns(mesh, ones[:, None, None] * np.eye(3)), [PlaneSprings(mesh, planes, ones, ones)])


def test_a_plane_that_lies_a_little_off_the_found_one_is_followed_and_a_bulge_is_not():
    tilted, bulging = lattice(lambda x, y: 0.005 + 0.004 * x), lattice(lambda x, y: 0.01 * np.exp(-4 * (x**2 + y**2)))
    assert springs(tilted).cost(AT_REST) == pytest.approx(0, abs=1e-12)
    assert springs(bulging).cost(AT_REST) > 1


def test_a_surface_that_only_crosses_the_plane_is_left_alone():
    ramp = lattice(lambda x, y: x)
    assert not springs(ramp).linearize(AT_REST).hessian.toarray().any()
    assert springs(ramp, FLOOR[:0]).cost(AT_REST + 1) == 0


def test_the_terms_are_the_derivatives_of_the_cost():
    rng = np.random.default_rng(0)
    mesh = lattice(lambda x, y: rng.normal(0, 0.005, x.shape))
    problem, move = springs(mesh), rng.normal(0, 1e-3, len(AT_REST))
    equations, (behind, here, ahead) = problem.linearize(AT_REST), (problem.cost(k * move) for k in (-1, 0, 1))
    assert equations.gradient @ move == pytest.approx((ahead - behind) / 2)
    assert move @ equations.hessian @ move == pytest.approx(ahead + behind - 2 * here)
