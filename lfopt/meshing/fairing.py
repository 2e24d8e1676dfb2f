"""Takes the noise out of a surface through measured points, and leaves its creases."""

import numpy as np

from lfopt.lumigraph import Backend
from lfopt.lumigraph.cpu import CpuBackend
from lfopt.meshing.assembly import PACKED, Assembly, displaced, pattern_of, unit_moves
from lfopt.meshing.bending import Bends
from lfopt.meshing.guard import Guard
from lfopt.scene import Mesh
from lfopt.solver.triples import TripleConjugateGradient
from lfopt.threads import thread_rows

ROUNDS = 3  # of reweighted least squares
SOLVER = TripleConjugateGradient(tolerance=0.03, max_iterations=25)  # rough, as each round starts from the last
LONGEST_AXIS = 4.0  # of a point's ellipsoid of error, in times its shortest; it keeps vertices from sliding away


def faired(mesh: Mesh, metric: np.ndarray, error: np.ndarray, strength: float, backend: Backend | None = None) -> Mesh:
    """Minimises `strength` times the bends, plus each vertex's squared move in units of its `error` [V].

    The error holds in the direction in which the `metric` [V, 3, 3] is least, and is smaller across that.
    """
    backend = backend or CpuBackend()
    shape = thread_rows(_shapes, metric)
    precision = thread_rows(_precisions, shape, error)
    directions, measured, guard, pattern = unit_moves(precision), mesh.vertices, Guard(mesh), pattern_of(mesh)
    for _ in range(ROUNDS):
        assembly, bends = Assembly(mesh, pattern, directions), Bends(mesh, pattern.hinges, shape, strength / error)
        assembly.add_to_vertices(thread_rows(_springs, precision, mesh.vertices - measured))
        assembly.set_hinges(bends.factors, bends.measure(mesh)[1])
        step = backend.solve(SOLVER, assembly.equations(single_precision=True), np.zeros(measured.size), None)
        shares = guard.safe_shares(mesh.vertices, displaced(mesh.vertices, directions, step))
        mesh = Mesh(displaced(mesh.vertices, directions, step * shares.repeat(3)), mesh.faces)
    return mesh


def _shapes(metric: np.ndarray) -> np.ndarray:
    return metric / (np.einsum("vxx->v", metric)[:, None, None] / 2) + np.eye(3) / LONGEST_AXIS**2


def _precisions(shape: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Scales each shape such that the trace of its inverse, which its longest axis rules, is the squared `error`."""
    xx, yy, zz, xy, xz, yz = shape[:, *PACKED].T
    minor = yy * zz - yz * yz
    determinant = xx * minor + xy * (xz * yz - xy * zz) + xz * (xy * yz - xz * yy)
    return shape * ((minor + xx * (yy + zz) - xy * xy - xz * xz) / (determinant * error**2))[:, None, None]


def _springs(precision: np.ndarray, moves: np.ndarray) -> np.ndarray:
    return np.hstack([np.einsum("vxy,vy->vx", precision, moves), precision[:, *PACKED]])
