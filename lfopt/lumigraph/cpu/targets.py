"""A `Comparison` on the CPU: each target is one thread's work, and stays in its cache."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from lfopt.lumigraph.backend import Derivatives, Fragments, JacobianBlocks, MeshMoves, Outcome, Scores, VertexMoves
from lfopt.lumigraph.cpu.displace import Displaced, map_displaced
from lfopt.lumigraph.cpu.gather import RayDerivatives, face_moments
from lfopt.lumigraph.cpu.raster import rasterize
from lfopt.scene import Camera, Mesh
from lfopt.threads import thread_map, thread_stream, thread_sums


class Score(NamedTuple):
    """A mesh's `raster` in a target and its cost there, with the derivatives `along_rays` if they came with that."""

    raster: Fragments
    cost: float
    along_rays: np.ndarray | None = None


class Target(Protocol):
    """One view of a comparison."""

    camera: Camera

    def occluded_by(self, rasters: Sequence[Fragments]) -> "Target":
        """With the visibility that a mesh's rasters in all targets give its sources."""
        return self

    def score(self, raster: Fragments, differentiate: bool) -> Score:
        """Only a score that was made with `differentiate` may go to the next two methods."""

    def ray_derivatives(self, score: Score) -> RayDerivatives: ...

    def add_contours(self, mesh: Mesh, score: Score, terms: np.ndarray, gains: np.ndarray) -> None:
        """Adds what moving the occluding contours does to the vertices' `terms` [V, 9] and the faces' `gains` [F]."""
        return

    def residuals(self, inverse_depth: np.ndarray) -> np.ndarray:
        """[H·W, K], as in `Comparison`."""

    def differences(self, inverse_depth: np.ndarray, residuals: np.ndarray, displaced: Displaced) -> np.ndarray:
        """Forward minus backward residuals, [N, D, K], under the weights that hold at `inverse_depth`."""


class ViewError(Protocol):
    """A target photo against its sources, as a function of its inverse depths [H, W]. See also `Target`."""

    def cost(self, inverse_depth: np.ndarray) -> float:
        """Half the sum of the squared residuals, or the sum of their Charbonnier losses."""

    def residuals(self, inverse_depth: np.ndarray) -> np.ndarray: ...

    def differences(self, inverse_depth: np.ndarray, residuals: np.ndarray, displaced: Displaced) -> np.ndarray: ...

    def along_rays(self, inverse_depth: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's rᵀr′ and r′ᵀr′ [H, W], with r′ a central difference of ± `step` in inverse depth."""


@dataclass(frozen=True, eq=False)
class WholeView(Target):
    """Every pixel counts. What its sources see is held, and its contours have no derivatives."""

    camera: Camera
    error: ViewError
    ray_step: float

    def score(self, raster: Fragments, differentiate: bool) -> Score:
        return Score(raster, self.error.cost(raster.inverse_depth))

    def ray_derivatives(self, score: Score) -> RayDerivatives:
        slope, curvature = map(np.ravel, self.error.along_rays(score.raster.inverse_depth, self.ray_step))
        pixels, weights = np.arange(len(slope), dtype=np.int32), np.ones(len(slope), np.float32)
        return RayDerivatives(self.camera, score.raster.triangle, pixels, weights, slope, curvature)

    def residuals(self, inverse_depth: np.ndarray) -> np.ndarray:
        return self.error.residuals(inverse_depth)

    def differences(self, inverse_depth: np.ndarray, residuals: np.ndarray, displaced: Displaced) -> np.ndarray:
        return self.error.differences(inverse_depth, residuals, displaced)


class Targets:
    """See `Comparison`."""

    def __init__(self, targets: Sequence[Target]) -> None:
        self._targets = targets
        self.cameras: Sequence[Camera] = [target.camera for target in targets]

    def _views(self, rasters: Sequence[Fragments]) -> list[tuple[Target, Fragments]]:
        return [(target.occluded_by(rasters), raster) for target, raster in zip(self._targets, rasters, strict=True)]

    def score(self, rasters: Sequence[Fragments], differentiate: bool) -> Scores:
        scores = thread_map(lambda view: view[0].score(view[1], differentiate), self._views(rasters))
        return Scores([score.cost for score in scores], scores)

    def sampled_costs(self, sample: slice, rasters: Sequence[Fragments], occluders: Sequence[Fragments]) -> list[float]:
        views = zip(self._targets[sample], rasters, strict=True)
        return thread_map(lambda view: view[0].occluded_by(occluders).score(view[1], False).cost, views)

    def derivatives(self, mesh: Mesh, rasters: Sequence[Fragments], scores: Scores) -> Derivatives:
        views = [(target, score) for (target, _), score in zip(self._views(rasters), scores.along_rays, strict=True)]
        inside = thread_map(lambda view: view[0].ray_derivatives(view[1]), views)
        faces, gains = face_moments(mesh.vertices, mesh.faces, inside)
        contours, more_gains = thread_sums(
            lambda view, *sums: view[0].add_contours(mesh, view[1], *sums), views, (len(mesh.vertices), 9), gains.shape
        )
        return Derivatives(faces, contours, gains + more_gains)

    def residuals(self, rasters: Sequence[Fragments]) -> list[np.ndarray]:
        return thread_map(lambda view: view[0].residuals(view[1].inverse_depth), self._views(rasters))

    def map_jacobians(
        self, mesh: Mesh, rasters: Sequence[Fragments], moves: VertexMoves | MeshMoves,
        use: Callable[[list[JacobianBlocks], np.ndarray], Outcome],
    ) -> Iterator[Outcome]:  # fmt: skip
        return thread_stream(lambda view: use(*_jacobian(mesh, *view, moves)), self._views(rasters))


def _jacobian(
    mesh: Mesh, target: Target, raster: Fragments, moves: VertexMoves | MeshMoves
) -> tuple[list[JacobianBlocks], np.ndarray]:
    """One target's Jacobian and residuals."""
    camera, residuals = target.camera, target.residuals(raster.inverse_depth)

    def block(displaced: Displaced, step: float) -> JacobianBlocks:
        differences = target.differences(raster.inverse_depth, residuals, displaced)
        return JacobianBlocks(displaced.vertex, displaced.pixel, differences / (2 * step))

    def column(unknown: int, offsets: np.ndarray, step: float) -> JacobianBlocks:
        sides = [rasterize(mesh.vertices + move, mesh.faces, camera) for move in (offsets, -offsets)]
        depths = np.stack([side.inverse_depth.ravel() for side in sides])
        pixels = np.flatnonzero((depths != raster.inverse_depth.ravel()).any(0)).astype(np.int32)
        return block(Displaced(np.full_like(pixels, unknown), pixels, depths.take(pixels, 1)[None]), step)

    if isinstance(moves, MeshMoves):
        return thread_map(lambda k: column(k, moves.offsets[k], moves.steps[k]), range(len(moves.steps))), residuals
    geometry = mesh.vertices, mesh.faces, camera, raster
    return map_displaced(*geometry, moves.offsets, lambda displaced: block(displaced, moves.step)), residuals
