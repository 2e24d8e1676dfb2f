"""How the solver's parameters move the vertices of a mesh, and how far one step may take them."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from lfopt.jit import read_only
from lfopt.lumigraph import Backend
from lfopt.lumigraph.backend import MeshMoves, VertexMoves
from lfopt.lumigraph.cpu import CpuBackend
from lfopt.meshing.assembly import Pattern, displaced, pattern_of
from lfopt.meshing.guard import Guard
from lfopt.scene import Camera, Mesh
from lfopt.solver import NormalEquations
from lfopt.solver.triples import TripleConjugateGradient
from lfopt.threads import thread_rows

LONGEST_RAY_MOVE = 0.1  # of a vertex's distance, for one unit; it keeps the far background from running away
LONGEST_STEP = 4.0  # pixels; the derivatives of a texture say little about a longer move
HOLDING = 30.0  # times its own stiffness, the damping under which a vertex all but stands still
# The model is no better than these. The first solve shows which vertices to hold, and the second goes on from it.
FIRST_SOLVER = TripleConjugateGradient(tolerance=0.03, max_iterations=15)
SECOND_SOLVER = TripleConjugateGradient(tolerance=0.03, max_iterations=25)


@dataclass(frozen=True, eq=False)
class Unknowns:
    """Unknown D·v + d moves vertex v of `mesh` by that multiple of `directions[v, d]`, so the start is x = 0.

    With three directions a vertex is free, with one it stays on a line, and where they are zero it is pinned.
    """

    mesh: Mesh
    directions: np.ndarray

    single_precision: ClassVar[bool] = False  # of the normal equations

    @property
    def x0(self) -> np.ndarray:
        return np.zeros(self.directions.shape[0] * self.directions.shape[1])

    @cached_property
    def pattern(self) -> Pattern:
        return pattern_of(self.mesh)

    def vertices_at(self, x: np.ndarray) -> np.ndarray:
        return displaced(self.mesh.vertices, self.directions, x)

    def at(self, x: np.ndarray) -> "Iterate":
        return Iterate(self, x, Mesh(self.vertices_at(x), self.mesh.faces))

    def pull_back(self, by_vertices: sparse.csr_array) -> sparse.csr_array:
        """A Jacobian by the vertices' coordinates [M, 3V], as one by the unknowns."""
        return by_vertices @ self._vertices_by_unknowns

    @cached_property
    def _vertices_by_unknowns(self) -> sparse.csr_array:
        starts = np.arange(len(self.directions) + 1, dtype=np.int32)
        return sparse.bsr_array((self.directions.swapaxes(1, 2), starts[:-1], starts)).tocsr()

    def displacements(self, step: float) -> VertexMoves:
        """What a central difference of ± `step` in each unknown does to the vertices."""
        return VertexMoves(step * self.directions, step)

    def limit_step(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The part of a step from `x` that may be taken."""
        return step

    def flipped_faces(self, x: np.ndarray) -> int:
        """How many faces have turned by over a right angle, and now show their backs to the way that they move."""
        return int(thread_rows(partial(self._are_flipped, self.vertices_at(x)), self.mesh.faces).sum())

    def _are_flipped(self, moved: np.ndarray, faces: np.ndarray) -> np.ndarray:
        corners = ([vertices.take(corner, axis=0) for corner in faces.T] for vertices in (self.mesh.vertices, moved))
        before, after = (np.cross(b - a, c - a) for a, b, c in corners)
        flipped = np.einsum("fx,fx->f", before, after) < 0
        if self.directions.shape[1] == 1:  # a wall along the line of sight may swing right round without harm
            moves = self.directions[faces[flipped], 0].sum(1)
            flipped = (before[flipped] * moves).sum(1) * (after[flipped] * moves).sum(1) < 0
        return flipped


@dataclass(frozen=True, eq=False)
class Basis:
    """A few unknowns that each move many vertices, by a column of `moves` [3V, k]."""

    moves: sparse.csc_array

    def pull_back(self, by_vertices: sparse.csr_array) -> sparse.csr_array:
        return by_vertices @ self.moves

    def displacements(self, step: float) -> MeshMoves:
        """As for `Unknowns`, but `step` is how far the farthest vertex moves."""
        moves = self.moves.T.toarray().reshape(self.moves.shape[1], -1, 3)
        steps = [step / (float(longest) or 1.0) for longest in np.linalg.norm(moves, axis=2).max(1)]
        return MeshMoves(moves * np.array(steps)[:, None, None], steps)


class Iterate(NamedTuple):
    """A value `x` of the unknowns, and the mesh that it stands for."""

    unknowns: Unknowns | Basis
    x: np.ndarray
    mesh: Mesh


@dataclass(frozen=True, eq=False)
class MeshEquations(NormalEquations):
    """The normal equations at `x`."""

    x: np.ndarray

    def diagonal(self) -> np.ndarray:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> np.ndarray:
        """It is asked for several times, and finding it reads the whole matrix."""
        return read_only(super().diagonal(), float)


def along_rays(mesh: Mesh, camera: Camera, parallax: float) -> Unknowns:
    """One unknown for each vertex, which leaves it where `camera` sees it. Its unit is a pixel of parallax.

    `parallax` is the pixels by which a unit of inverse depth moves a point in the other views.
    """
    shares = np.minimum(camera.project(mesh.vertices)[1] / parallax, LONGEST_RAY_MOVE)
    return Unknowns(mesh, ((camera.centre - mesh.vertices) * shares[:, None])[:, None])


@dataclass(frozen=True, eq=False)
class GuardedUnknowns(Unknowns):
    """Free vertices in units of about a pixel, whose steps add no fold and no self-intersection to the mesh.

    A move beyond `LONGEST_STEP` is mostly a false match, and is held back. If a user's term may ask for one, and so
    `long_moves_are_meant`, it is only slowed to that length.
    """

    long_moves_are_meant: bool = False
    backend: Backend = field(default_factory=CpuBackend)

    single_precision = True

    @cached_property
    def _guard(self) -> Guard:
        return Guard(self.mesh)

    def limit_step(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Each vertex's move is cut to `LONGEST_STEP`, and then further wherever the guard finds a new fault."""
        step = step / _overreach(step).repeat(3)
        return step * self._guard.safe_shares(self.vertices_at(x), self.vertices_at(x + step)).repeat(3)

    def solve(self, equations: NormalEquations, damping: np.ndarray) -> np.ndarray:
        """Serves as the `LinearSolver`. Vertices that would go too far or fold a face are held in a second solve.

        Their neighbours would else move without them, and leave kinks that cost more than the step gains.
        """
        assert isinstance(equations, MeshEquations)
        x, step = equations.x, self.backend.solve(FIRST_SOLVER, equations, damping, None)
        overreach = _overreach(step)
        bent = self._guard.bent_faces(self.vertices_at(x), self.vertices_at(x + step / overreach.repeat(3)))
        stiffening = overreach - 1 if self.long_moves_are_meant else HOLDING * (overreach > 1)
        stiffening[self.mesh.faces[bent]] = HOLDING
        holding = damping + stiffening.repeat(3) * (equations.diagonal() + damping)
        return self.backend.solve(SECOND_SOLVER, equations, holding, step * (stiffening == 0).repeat(3))


def _overreach(step: np.ndarray) -> np.ndarray:
    """The length of each vertex's move over `LONGEST_STEP`, [V]; at least 1."""
    moves = step.reshape(-1, 3)
    return np.maximum(np.sqrt(np.einsum("vd,vd->v", moves, moves)) / LONGEST_STEP, 1)
