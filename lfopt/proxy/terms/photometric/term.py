"""The term itself, with its two sparse central-difference Jacobians."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lfopt.lumigraph.backend import Array, Backend, Displaced, Fragments, JacobianBlocks, Outcome
from lfopt.meshing.assembly import Assembly, summed
from lfopt.proxy.problem import Rows, Term
from lfopt.proxy.terms.photometric.target import Score, Target
from lfopt.proxy.unknowns import Iterate
from lfopt.scene import Camera, Mesh
from lfopt.solver import NormalEquations
from lfopt.threads import thread_sums


class Derivatives(NamedTuple):
    """Sums over the pixels of all targets.

    Attributes:
        faces: For moves of the faces along their normals, [F, 9], as from `Backend.face_moments`.
        contours: For moves of the occluding contours, each vertex's gradient and then its Hessian, [V, 9].
        gains: Twice the error that would go from each face if each of its pixels could move alone, [F].
    """

    faces: np.ndarray
    contours: np.ndarray
    gains: np.ndarray


@dataclass
class _Rendering:
    """What has been worked out for one mesh so far."""

    mesh: Mesh
    rasters: Sequence[Fragments]
    scores: Sequence[Score] = ()
    differentiated: bool = False
    gains: np.ndarray | None = None

    def shows(self, mesh: Mesh) -> bool:
        return np.array_equal(self.mesh.vertices, mesh.vertices) and np.array_equal(self.mesh.faces, mesh.faces)


def rasterize_all(backend: Backend, mesh: Mesh, cameras: Sequence[Camera]) -> list[Fragments]:
    return list(backend.map(lambda camera: backend.rasterize(mesh.vertices, mesh.faces, camera), cameras))


class Photometric(Term):
    """The summed error of the `targets`, which were set up for the mesh `start`, whose `rasters` they are.

    The `central` Jacobian moves each unknown by ± `step`, and draws the pixels that can change again. The other takes a
    difference along each pixel's ray, times the exact derivative of its depth by the vertices. `rows` are the first.

    It remembers the start and the latest other mesh, since the solver linearises where it last asked for a cost.
    """

    def __init__(
        self, backend: Backend, targets: Sequence[Target], start: Mesh, rasters: Sequence[Fragments], step: float,
        central: bool,
    ) -> None:  # fmt: skip
        self.backend, self.targets, self.step, self.central = backend, targets, step, central
        self._start = self._latest = _Rendering(start, rasters)

    def _drawn(self, mesh: Mesh) -> _Rendering:
        """The mesh in every target. The sources' visibility follows it."""
        if self._start.shows(mesh):
            rendering = self._start
        elif self._latest.shows(mesh):
            rendering = self._latest
        else:
            self._latest = self._start  # frees the old rasters before there are new ones
            cameras = [target.camera for target in self.targets]
            rendering = self._latest = _Rendering(mesh, rasterize_all(self.backend, mesh, cameras))
        for target, raster in zip(self.targets, rendering.rasters, strict=True):
            target.occlude(raster)
        return rendering

    def _scored(self, mesh: Mesh, differentiate: bool) -> _Rendering:
        rendering = self._drawn(mesh)
        if not rendering.scores or differentiate > rendering.differentiated:
            views = zip(self.targets, rendering.rasters, strict=True)
            rendering.scores = list(self.backend.map(lambda view: view[0].score(view[1], differentiate), views))
            rendering.differentiated = differentiate
        return rendering

    def cost(self, mesh: Mesh) -> float:
        return sum(score.cost for score in self._scored(mesh, False).scores)

    def cost_with_derivatives(self, mesh: Mesh) -> float:
        return sum(score.cost for score in self._scored(mesh, not self.central).scores)

    def sampled_costs(self, earlier: Mesh, judges: slice) -> tuple[float, float]:
        """Of an `earlier` mesh and of the start, estimated from the targets that `judges` selects."""
        now, targets = self._scored(self._start.mesh, False).scores[judges], self.targets[judges]
        views = zip(targets, rasterize_all(self.backend, earlier, [each.camera for each in targets]), strict=True)
        before = sum(self.backend.map(lambda view: view[0].score(view[1], False).cost, views))
        scale = len(self.targets) / len(targets)
        return scale * before, scale * sum(score.cost for score in now)

    def derivatives(self, mesh: Mesh) -> Derivatives:
        """By differences along the rays inside the faces, and across the rays at occluding contours."""
        rendering = self._scored(mesh, True)
        views = list(zip(self.targets, rendering.scores, strict=True))
        inside = list(self.backend.map(lambda view: view[0].ray_derivatives(view[1]), views))
        faces, gains = self.backend.face_moments(mesh.vertices, mesh.faces, inside)
        contours, more_gains = thread_sums(
            lambda view, *sums: view[0].add_contours(mesh, view[1], *sums),
            views, (len(mesh.vertices), 9), gains.shape, spread=self.backend.map,
        )  # fmt: skip
        rendering.gains = gains + more_gains
        return Derivatives(faces, contours, rendering.gains)

    def gains_at_start(self) -> np.ndarray:
        """See `Derivatives.gains`."""
        return self.derivatives(self._start.mesh).gains if self._start.gains is None else self._start.gains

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
        views = zip(self.targets, self._drawn(mesh).rasters, strict=True)
        parts = self.backend.map(lambda view: self.backend.to_numpy(view[0].residuals(view[1].inverse_depth)), views)
        return np.concatenate([part.ravel() for part in parts], dtype=float)

    def rows(self, at: Iterate) -> Rows:
        parts = self._central_differences(at, partial(self._as_rows, unknowns=len(at.x)))
        residuals, jacobians = zip(*parts, strict=True)
        return Rows(np.concatenate(residuals), sparse.vstack(jacobians, "csr"))

    def _central_differences(
        self, at: Iterate, use: Callable[[list[JacobianBlocks], Array], Outcome]
    ) -> Iterator[Outcome]:
        """`use` of each target's Jacobian and residuals, after which they are let go."""

        def differentiate(view: tuple[Target, Fragments]) -> Outcome:
            target, raster = view
            residuals = target.residuals(raster.inverse_depth)

            def block(displaced: Displaced, step: float) -> JacobianBlocks:
                differences = target.differences(raster.inverse_depth, residuals, displaced)
                return JacobianBlocks(displaced.vertex, displaced.pixel, differences / (2 * step))

            blocks = at.unknowns.map_displaced(self.backend, at.mesh, target.camera, raster, self.step, block)
            return use(blocks, residuals)

        return self.backend.map(differentiate, zip(self.targets, self._drawn(at.mesh).rasters, strict=True))

    def _as_rows(self, blocks: Sequence[JacobianBlocks], residuals: Array, unknowns: int) -> Rows:
        vertex, pixel, values = (
            np.concatenate([self.backend.to_numpy(getattr(block, name)) for block in blocks])
            for name in ("vertex", "pixel", "values")
        )
        _, moves, channels = values.shape
        entries = np.nonzero(values)
        places = channels * pixel[entries[0]] + entries[2], moves * vertex[entries[0]] + entries[1]
        flat = self.backend.to_numpy(residuals).ravel().astype(float)
        return Rows(flat, sparse.csr_array((values[entries].astype(float), places), shape=(len(flat), unknowns)))
