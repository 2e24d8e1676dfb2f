"""Takes the noise out of a surface through measured points, and leaves its creases."""

import numpy as np

from lfopt.lumigraph import Backend
from lfopt.lumigraph.cpu import CpuBackend
from lfopt.meshing.assembly import PACKED, Assembly, pattern_of, unit_moves
from lfopt.meshing.bending import Bends
from lfopt.meshing.guard import Guard
from lfopt.scene import Mesh
from lfopt.solver.triples import TripleConjugateGradient

ROUNDS = 3  # of reweighted least squares
SOLVER = TripleConjugateGradient(tolerance=0.03, max_iterations=25)  # rough, as each round starts from the last
LONGEST_AXIS = 4.0  # of a point's ellipsoid of error, in times its shortest; it keeps vertices from sliding away


def faired(mesh: Mesh, metric: np.ndarray, error: np.ndarray, strength: float, backend: Backend | None = None) -> Mesh:
    """Minimises `strength` times the bends, plus each vertex's squared move in units of its `error` [V].

    The error holds in the direction in which the `metric` [V, 3, 3] is least, and is smaller across that.
    """
    backend = backend or CpuBackend()
    largest = np.einsum("vxx->v", metric)[:, None, None] / 2
    shape = metric / largest + np.eye(3) / LONGEST_AXIS**2
    least = 1 / np.einsum("vxx->v", np.linalg.inv(shape))
    precision = shape / (least * error**2)[:, None, None]
    directions, springs = unit_moves(precision), precision[:, *PACKED]
    measured, guard, pattern = mesh.vertices, Guard(mesh), pattern_of(mesh)
    for _ in range(ROUNDS):
        assembly, bends = Assembly(mesh, pattern, directions), Bends(mesh, pattern.hinges, shape, strength / error)
        assembly.add_to_vertices(np.hstack([np.einsum("vxy,vy->vx", precision, mesh.vertices - measured), springs]))
        assembly.set_hinges(bends.factors, bends.measure(mesh)[1])
        step = backend.solve(SOLVER, assembly.equations(single_precision=True), np.zeros(measured.size), None)
        moves = np.einsum("vd,vdx->vx", step.reshape(-1, 3), directions)
        shares = guard.safe_shares(mesh.vertices, mesh.vertices + moves)
        mesh = Mesh(mesh.vertices + moves * shares[:, None], mesh.faces)
    return mesh
