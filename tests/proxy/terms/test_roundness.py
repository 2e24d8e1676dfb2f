"""The springs that hold vertices to round things, against a cylinder."""

from dataclasses import replace

import numpy as np

from lfopt.proxy.problem import MeshProblem
from lfopt.proxy.terms.roundness import RoundSprings
from lfopt.proxy.unknowns import Unknowns
from lfopt.scene import Mesh
from lfopt.stereo.contours.body import Body

CYLINDER = Body(np.zeros(3), np.array([0.0, 0.0, 1.0]), np.linspace(0, 2, 5), np.ones(5))


def radii_after_a_step(mesh):
    unknowns = Unknowns(mesh, np.tile(np.eye(3), (len(mesh.vertices), 1, 1)))
    problem = MeshProblem(unknowns, [RoundSprings(mesh, [CYLINDER], 1.0)])
    equations = problem.linearize(unknowns.x0)
    step = np.linalg.solve(equations.hessian.toarray() + 1e-6 * np.eye(len(unknowns.x0)), -equations.gradient)
    assert problem.cost(step) <= 1e-9 * problem.cost(unknowns.x0)
    return np.hypot(*problem.mesh_at(step).vertices.T[:2])


def test_a_dent_is_pulled_out_but_neither_a_handle_nor_an_inner_wall():
    dented = replace(CYLINDER, heights=np.array([0.5, 1, 1.5]), radii=np.array([1.02, 0.93, 1.3])).mesh()
    assert np.allclose(radii_after_a_step(dented).reshape(3, -1).T, [1, 1, 1.3])
    inner = Mesh(dented.vertices, dented.faces[:, ::-1])
    assert np.allclose(radii_after_a_step(inner).reshape(3, -1).T, [1.02, 0.93, 1.3])
