"""The roundness term: springs that hold vertices to the round things that stereo found by their contours.

A sheen or a highlight looks like texture behind the surface, so the photometric term alone would dent it.
"""

from collections.abc import Sequence

import numpy as np

from lfopt.proxy.terms.springs import Springs
from lfopt.scene import Mesh
from lfopt.stereo.contours.body import Body

ON_BODY = 0.15  # radii within which a vertex belongs to a body; a handle or a spout soon lies further out
SAME_SIDE = 0.5  # the least cosine between its normal and the body's, which leaves out floors and inner walls
SLACK = 0.0025  # radii; further off, a spring is weaker, or a few stuck vertices would stall the solver
WORTH = 3.0  # the most that a vertex pays, in usual shares of the photometric error; a sheen offers far less


class RoundSprings(Springs):
    """One residual for each vertex on one of the `bodies`: its height above the tangent plane that it has at `mesh`.

    `share` is the photometric error that falls to a vertex on average.
    """

    def __init__(self, mesh: Mesh, bodies: Sequence[Body], share: float) -> None:
        facing = mesh.vertex_normals()
        gradients, residuals = np.zeros(mesh.vertices.shape), np.zeros(len(facing))
        for body in bodies:
            offsets, normals = body.offsets(mesh.vertices)
            on_it = (np.abs(offsets) < ON_BODY * body.radius) & (np.einsum("vx,vx->v", normals, facing) > SAME_SIDE)
            roots = np.sqrt(2 * WORTH * share) / np.hypot(SLACK * body.radius, offsets[on_it])
            gradients[on_it], residuals[on_it] = roots[:, None] * normals[on_it], roots * offsets[on_it]
        held = np.flatnonzero(gradients.any(1))
        super().__init__(mesh, held, gradients[held], residuals[held], np.ones(len(held)))
