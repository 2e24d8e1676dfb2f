"""The roundness term: springs that hold vertices to the round things that stereo found by their contours.

A sheen or a highlight looks like texture behind the surface, so the photometric term alone would dent it.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from lfopt.meshing.assembly import PACKED, Assembly
from lfopt.proxy.problem import Rows, Term
from lfopt.proxy.unknowns import Iterate
from lfopt.scene import Mesh
from lfopt.stereo.contours.body import Body

ON_BODY = 0.15  # radii within which a vertex belongs to a body; a handle or a spout soon lies further out
SAME_SIDE = 0.5  # the least cosine between its normal and the body's, which leaves out floors and inner walls
SLACK = (
    0.0025  # radii; a vertex that is further off has a weaker spring, or a few that are stuck would stall the solver
)
WORTH = 3.0  # the most that a vertex pays, in usual shares of the photometric error; a sheen offers far less


class RoundSprings(Term):
    """One residual for each vertex on one of the `bodies`: its height above the tangent plane that it has at `mesh`.

    `share` is the photometric error that falls to a vertex on average.
    """

    def __init__(self, mesh: Mesh, bodies: Sequence[Body], share: float) -> None:
        self._start, facing = mesh.vertices, mesh.vertex_normals()
        self._gradients, self._residuals = np.zeros(mesh.vertices.shape), np.zeros(len(facing))
        for body in bodies:
            offsets, normals = body.offsets(mesh.vertices)
            held = (np.abs(offsets) < ON_BODY * body.radius) & (np.einsum("vx,vx->v", normals, facing) > SAME_SIDE)
            roots = np.sqrt(2 * WORTH * share) / np.hypot(SLACK * body.radius, offsets[held])
            self._gradients[held], self._residuals[held] = roots[:, None] * normals[held], roots * offsets[held]
        self._held = np.flatnonzero(self._gradients.any(1))

    def _residuals_at(self, mesh: Mesh) -> np.ndarray:
        return (self._residuals + np.einsum("vx,vx->v", mesh.vertices - self._start, self._gradients))[self._held]

    def cost(self, mesh: Mesh) -> float:
        return float(np.sum(self._residuals_at(mesh) ** 2)) / 2

    def add_to(self, assembly: Assembly, at: Iterate) -> None:
        terms, rows = np.zeros((len(self._start), 9)), self._gradients[self._held]
        gradient, hessian = self._residuals_at(at.mesh)[:, None] * rows, rows[:, PACKED[0]] * rows[:, PACKED[1]]
        terms[self._held] = np.hstack([gradient, hessian])
        assembly.add_to_vertices(terms)

    def rows(self, at: Iterate) -> Rows:
        blocks = self._gradients[self._held, None], self._held, np.arange(len(self._held) + 1)
        by_vertices = sparse.bsr_array(blocks, shape=(len(self._held), self._start.size)).tocsr()
        return Rows(self._residuals_at(at.mesh), at.unknowns.pull_back(by_vertices))
