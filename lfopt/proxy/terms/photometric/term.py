"""The term itself, with its two sparse central-difference Jacobians."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from scipy import sparse

from lfopt.lumigraph.backend import Array, Backend, Comparison, Derivatives, Fragments, JacobianBlocks, Outcome, Scores
from lfopt.meshing.assembly import Assembly, summed
from lfopt.proxy.problem import Rows, Term
from lfopt.proxy.unknowns import Iterate
from lfopt.scene import Mesh
from lfopt.solver import NormalEquations


@dataclass
class _Rendering:
    """What has been worked out for one mesh so far."""

    mesh: Mesh
    rasters: Sequence[Fragments]
    scores: Scores | None = None
    differentiated: bool = False
    derivatives: Derivatives | None = None

    def shows(self, mesh: Mesh) -> bool:
        return np.array_equal(self.mesh.vertices, mesh.vertices) and np.array_equal(self.mesh.faces, mesh.faces)


class Photometric(Term):
    """The summed error of a `comparison`, which was set up for the mesh `start`, whose `rasters` it is given.

    The `central` Jacobian moves each unknown by ± `step`, and draws the pixels that can change again. The other takes a
    difference along each pixel's ray, times the exact derivative of its depth by the vertices. `rows` are the first.

    It remembers the start and the latest other mesh, since the solver linearises where it last asked for a cost.
    """

    def __init__(
        self, backend: Backend, comparison: Comparison, start: Mesh, rasters: Sequence[Fragments], step: float,
        central: bool,
    ) -> None:  # fmt: skip
        self.backend, self.comparison, self.step, self.central = backend, comparison, step, central
        self._start = self._latest = _Rendering(start, rasters)

    def _drawn(self, mesh: Mesh) -> _Rendering:
        if self._start.shows(mesh):
            return self._start
        if not self._latest.shows(mesh):
            self._latest = self._start  # frees the old rasters before there are new ones
            self._latest = _Rendering(mesh, self.backend.rasterize(mesh, self.comparison.cameras))
        return self._latest

    def _scores(self, mesh: Mesh, differentiate: bool) -> Scores:
        rendering = self._drawn(mesh)
        if rendering.scores is None or differentiate > rendering.differentiated:
            rendering.scores = self.comparison.score(rendering.rasters, differentiate)
            rendering.differentiated = differentiate
        return rendering.scores

    def cost(self, mesh: Mesh) -> float:
        return sum(self._scores(mesh, False).costs)

    def cost_with_derivatives(self, mesh: Mesh) -> float:
        return sum(self._scores(mesh, not self.central).costs)

    def cost_in_passing(self, mesh: Mesh) -> float:
        """As `cost`, but the latest mesh stays the one that is remembered."""
        latest, cost = self._latest, self.cost(mesh)
        self._latest = latest
        return cost

    def sampled_costs(self, earlier: Mesh, judges: slice) -> tuple[float, float]:
        """Of an `earlier` mesh and of the start, estimated from the targets that `judges` selects."""
        cameras, now = self.comparison.cameras, self._scores(self._start.mesh, False).costs[judges]
        rasters = self.backend.rasterize(earlier, cameras[judges])
        before, scale = self.comparison.sampled_costs(judges, rasters, self._start.rasters), len(cameras) / len(now)
        return scale * sum(before), scale * sum(now)

    def derivatives(self, mesh: Mesh) -> Derivatives:
        rendering = self._drawn(mesh)
        if rendering.derivatives is None:
            rendering.derivatives = self.comparison.derivatives(mesh, rendering.rasters, self._scores(mesh, True))
        return rendering.derivatives

    def gains_at_start(self) -> np.ndarray:
        """See `Derivatives.gains`."""
        return self.derivatives(self._start.mesh).gains

    def add_to(self, assembly: Assembly, at: Iterate) -> None:
        if self.central:
            assembly.add_equations(self.central_equations(at))
        else:
            derivatives = self.derivatives(at.mesh)
            assembly.add_to_faces(derivatives.faces)
            assembly.add_to_vertices(derivatives.contours)

    def central_equations(self, at: Iterate) -> NormalEquations:
        def equations(blocks: list[JacobianBlocks], residuals: Array) -> NormalEquations:
            moves = blocks[0].values.shape[1]
            return NormalEquations(*self.backend.normal_equations(blocks, residuals, len(at.x) // moves))

        return reduce(summed, self._central_differences(at, equations))

    def residuals(self, mesh: Mesh) -> np.ndarray:
        """In the order of the targets, then of their pixels, then of each pixel's residuals."""
        parts = self.backend.download(self.comparison.residuals(self._drawn(mesh).rasters))
        return np.concatenate([part.ravel() for part in parts], dtype=float)

    def rows(self, at: Iterate) -> Rows:
        parts = self._central_differences(at, partial(self._as_rows, unknowns=len(at.x)))
        residuals, jacobians = zip(*parts, strict=True)
        return Rows(np.concatenate(residuals), sparse.vstack(jacobians, "csr"))

    def _central_differences(
        self, at: Iterate, use: Callable[[list[JacobianBlocks], Array], Outcome]
    ) -> Iterable[Outcome]:
        moves = at.unknowns.displacements(self.step)
        return self.comparison.map_jacobians(at.mesh, self._drawn(at.mesh).rasters, moves, use)

    def _as_rows(self, blocks: Sequence[JacobianBlocks], residuals: Array, unknowns: int) -> Rows:
        fields = [array for block in blocks for array in (block.vertex, block.pixel, block.values)]
        flat, *fields = self.backend.download([residuals, *fields])
        vertex, pixel, values = (np.concatenate(fields[first::3]) for first in range(3))
        _, moves, channels = values.shape
        entries = np.nonzero(values)
        places = channels * pixel[entries[0]] + entries[2], moves * vertex[entries[0]] + entries[1]
        flat = flat.ravel().astype(float)
        return Rows(flat, sparse.csr_array((values[entries].astype(float), places), shape=(len(flat), unknowns)))
