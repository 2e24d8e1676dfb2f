"""The least-squares problem in all three coordinates of every vertex."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from scipy import sparse

from lfopt.lumigraph import Backend, Fragments
from lfopt.meshing.bending import Bending
from lfopt.meshing.guard import safe_shares
from lfopt.proxy.surface.derivatives import Derivatives, add_derivatives, whole_central_equations
from lfopt.proxy.surface.flatness import Flatness
from lfopt.proxy.surface.targets import Target
from lfopt.scene import Camera, Mesh
from lfopt.solver import NormalEquations
from lfopt.solver.triples import TripleConjugateGradient

LONGEST_STEP = 4.0  # pixels
HELD = 30.0  # times its own stiffness, by which a vertex is damped to hold it
CONJUGATE_GRADIENT = TripleConjugateGradient(tolerance=0.03, max_iterations=40)
PARTS = 4  # of the targets, summed in a fixed order whatever the number of threads


def rasterize_on_host(backend: Backend, mesh: Mesh, camera: Camera) -> Fragments:
    """As NumPy arrays."""
    fragments = backend.rasterize(mesh.vertices, mesh.faces, camera)
    triangle = backend.to_numpy(fragments.triangle).astype(np.int32, copy=False)
    return Fragments(triangle, backend.to_numpy(fragments.inverse_depth))


@dataclass
class SurfaceObjective:
    """The targets' rendering error plus the mesh's bends and its offsets from planes, for `lfopt.solver.minimize`.

    Unknown 3·v + d moves vertex v of `mesh` by that multiple of `directions[v, d]`, which is about a pixel.

    Attributes:
        step: That of the central differences, in pixels.
        stride: That of the targets' lattices.
        outlines: Whether outlines have derivatives.
        central: Whether each vertex is moved and its pixels drawn again, in place of differences along the rays.
        rasters, error: The mesh in the targets, and their cost, where they were last asked for. The solver linearises
            there.
    """

    backend: Backend
    mesh: Mesh
    directions: np.ndarray
    targets: Sequence[Target]
    bending: Bending
    flatness: Flatness
    step: float
    stride: int
    outlines: bool
    central: bool
    rasters: Sequence[Fragments]
    error: float
    _x: np.ndarray | None = field(init=False)
    _linearized_at: np.ndarray = field(init=False)
    _gains: np.ndarray | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self._x = self._linearized_at = self.start()

    def start(self) -> np.ndarray:
        return np.zeros(self.mesh.vertices.size)

    def mesh_at(self, x: np.ndarray) -> Mesh:
        return Mesh(self.mesh.vertices + np.einsum("vd,vdx->vx", x.reshape(-1, 3), self.directions), self.mesh.faces)

    def flipped_faces(self, x: np.ndarray) -> int:
        """How many faces have turned by over a right angle. No single step turns one so far."""
        return int((np.einsum("fx,fx->f", self.mesh.area_normals(), self.mesh_at(x).area_normals()) < 0).sum())

    def retract(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        return x + (step.reshape(-1, 3) * self._allowed(x, step)[:, None]).ravel()

    def _allowed(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The share [V] of each vertex's move that the derivatives hold for, and that tangles nothing."""
        moves = step.reshape(-1, 3)
        shares = 1 / np.maximum(np.linalg.norm(moves, axis=1) / LONGEST_STEP, 1)
        return shares * safe_shares(self.mesh_at(x), self.mesh_at(x + (moves * shares[:, None]).ravel()).vertices)

    def solve(self, equations: NormalEquations, damping: np.ndarray) -> np.ndarray:
        """As a `LinearSolver`, for the latest equations. Vertices that the guard would stop are held in a second solve.

        Their neighbours would else move without them, and leave kinks that cost more than the step gains.
        """
        step = CONJUGATE_GRADIENT.solve(equations, damping)
        stopped = (self._allowed(self._linearized_at, step) < 1).repeat(3)
        if not stopped.any():
            return step
        return CONJUGATE_GRADIENT.solve(equations, damping + stopped * HELD * (equations.diagonal() + damping))

    def image_cost(self, mesh: Mesh) -> float:
        """The rendering error of any mesh. The sources' visibility follows it."""

        def draw(target: Target) -> Fragments:
            raster = rasterize_on_host(self.backend, mesh, target.camera)
            target.occluder[...] = self.backend.from_numpy(raster.inverse_depth)
            return raster

        self._x, self.rasters = None, list(self.backend.map(draw, self.targets))
        pairs = zip(self.targets, self.rasters, strict=True)
        return sum(self.backend.map(lambda pair: pair[0].cost(pair[1].inverse_depth), pairs))

    def image_cost_at(self, x: np.ndarray) -> float:
        if self._x is None or not np.array_equal(x, self._x):
            self.error, self._x = self.image_cost(self.mesh_at(x)), x.copy()
        return self.error

    def cost(self, x: np.ndarray) -> float:
        vertices = self.mesh_at(x).vertices
        return self.image_cost_at(x) + self.bending.cost(vertices) + self.flatness.cost(vertices)

    def derivatives(self, x: np.ndarray) -> Derivatives:
        self.image_cost_at(x)
        mesh = self.mesh_at(x)

        def gather(part: int) -> Derivatives:
            sums = Derivatives.zeros(mesh)
            for target, raster in zip(self.targets[part::PARTS], self.rasters[part::PARTS], strict=True):
                add_derivatives(sums, mesh, target, raster, self.step, self.stride, self.outlines)
            return sums

        parts = list(self.backend.map(gather, range(PARTS)))
        sums = Derivatives(*(reduce(np.add, column) for column in zip(*parts, strict=True)))
        self._gains = self._gains if x.any() else sums.gains
        return sums

    def gains(self) -> np.ndarray:
        """The `Derivatives.gains` at the start."""
        return self.derivatives(self.start()).gains if self._gains is None else self._gains

    def linearize(self, x: np.ndarray) -> NormalEquations:
        mesh, self._linearized_at = self.mesh_at(x), x
        sums = Derivatives.zeros(mesh) if self.central else self.derivatives(x)
        own = sums.outlines + self.flatness.terms(mesh.vertices)
        equations = self.bending.equations(mesh.vertices, sums.moments, own, self.directions)
        if not self.central:
            return equations
        self.image_cost_at(x)
        images = whole_central_equations(self.backend, mesh, self.directions, self.step, self.targets)
        hessian = sparse.bsr_array(equations.hessian.tocsr() + images.hessian, blocksize=(3, 3), dtype=np.float32)
        return NormalEquations(hessian, equations.gradient + images.gradient)
