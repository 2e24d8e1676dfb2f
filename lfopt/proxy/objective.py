"""The least-squares problem in the vertices of a mesh."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lfopt.lumigraph import Backend, Fragments
from lfopt.proxy.jacobian import Target, central_equations, ray_equations
from lfopt.proxy.smoothness import Smoothness
from lfopt.proxy.visibility import Visibility
from lfopt.scene import Mesh
from lfopt.solver import LinearSolver, NormalEquations, Options


@dataclass
class Objective:
    """The rendering error of some targets, for `lfopt.solver.minimize`.

    Unknown D·v + d moves vertex v of `mesh` by that multiple of `directions[v, d]`, so the start is x = 0.
    `central_step` is the step of the `central` Jacobian in those units; `None` chooses the `ray` Jacobian.
    """

    backend: Backend
    mesh: Mesh
    directions: np.ndarray
    targets: Sequence[Target]
    central_step: float | None
    smoothness: Smoothness | None = None
    # The solver linearises where it last asked for a cost, so that rasterisation is used twice.
    _latest: tuple[np.ndarray, tuple[float, list[Fragments]]] | None = field(default=None, init=False, repr=False)

    def start(self) -> np.ndarray:
        return np.zeros(self.directions.shape[0] * self.directions.shape[1])

    def mesh_at(self, x: np.ndarray) -> Mesh:
        moves = np.einsum("vd,vdx->vx", x.reshape(self.directions.shape[:2]), self.directions)
        return Mesh(self.mesh.vertices + moves, self.mesh.faces)

    def flipped_faces(self, x: np.ndarray) -> int:
        """How many faces have turned their backs: by over a right angle, and to the way that their vertices move."""
        before, after = self.mesh.area_normals(), self.mesh_at(x).area_normals()
        flipped = np.einsum("fx,fx->f", before, after) < 0
        if self.directions.shape[1] == 1:  # a wall along the line of sight swings right round at no harm
            moves = self.directions[self.mesh.faces[flipped], 0].sum(1)
            flipped = (before[flipped] * moves).sum(1) * (after[flipped] * moves).sum(1) < 0
        return int(flipped.sum())

    def image_cost(self, mesh: Mesh) -> float:
        """The cost of any mesh, without the smoothness term."""
        return self._score(mesh)[0]

    def _score(self, mesh: Mesh) -> tuple[float, list[Fragments]]:
        def score(target: Target) -> tuple[float, Fragments]:
            fragments = self.backend.rasterize(mesh.vertices, mesh.faces, target.camera)
            return target.comparison.cost(fragments.inverse_depth), fragments

        costs, fragments = zip(*self.backend.map(score, self.targets), strict=True)
        return sum(costs), list(fragments)

    def _evaluate(self, x: np.ndarray) -> tuple[float, list[Fragments]]:
        if self._latest is None or not np.array_equal(self._latest[0], x):
            self._latest = None  # frees its images first
            self._latest = (x.copy(), self._score(self.mesh_at(x)))
        return self._latest[1]

    def image_cost_at(self, x: np.ndarray) -> float:
        return self._evaluate(x)[0]

    def cost(self, x: np.ndarray) -> float:
        if not np.isfinite(x).all():
            return np.inf
        return self.image_cost_at(x) + (self.smoothness.cost(x) if self.smoothness else 0)

    def linearize(self, x: np.ndarray) -> NormalEquations:
        mesh, fragments = self.mesh_at(x), self._evaluate(x)[1]
        if self.central_step is None:
            images = ray_equations(self.backend, mesh, self.directions, self.targets, fragments)
        else:
            images = central_equations(self.backend, mesh, self.directions, self.central_step, self.targets, fragments)
        if self.smoothness is None:
            return images
        prior = self.smoothness.linearize(x)
        return NormalEquations(images.hessian + prior.hessian, images.gradient + prior.gradient)


@dataclass(frozen=True)
class Level:
    """One run of the solver. `visibility` and the count of scalar residuals serve its uncertainty."""

    objective: Objective
    options: Options
    visibility: Visibility
    residual_count: float
    linear_solver: LinearSolver | None = None
