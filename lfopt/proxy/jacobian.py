"""The two sparse central-difference Jacobians, for any backend and any comparison."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lfopt.lumigraph.backend import Array, Backend, Comparison, Displaced, Fragments, JacobianBlocks
from lfopt.scene import Camera, Mesh
from lfopt.solver import NormalEquations


@dataclass(frozen=True)
class Target:
    """A view whose pixels are scored. `ray_step` is the step along its rays, in inverse depth."""

    camera: Camera
    comparison: Comparison
    ray_step: float


def central_jacobian(
    backend: Backend, mesh: Mesh, directions: np.ndarray, step: float, target: Target, fragments: Fragments
) -> tuple[list[JacobianBlocks], Array]:
    """J and R of one target, from moving each vertex by ± `step` times each of its `directions` [V, D, 3]."""
    residuals = target.comparison.residuals(fragments.inverse_depth)

    def differentiate(displaced: Displaced) -> JacobianBlocks:
        differences = target.comparison.differences(fragments.inverse_depth, residuals, displaced)
        return JacobianBlocks(displaced.vertex, displaced.pixel, differences / (2 * step))

    offsets = step * directions
    return backend.map_displaced(mesh.vertices, mesh.faces, target.camera, fragments, offsets, differentiate), residuals


def central_equations(
    backend: Backend,
    mesh: Mesh,
    directions: np.ndarray,
    step: float,
    targets: Sequence[Target],
    fragments: Sequence[Fragments],
) -> NormalEquations:
    """JᵀJ and JᵀR with every pixel that a vertex can change rendered again. It sees silhouettes move."""

    def gather(index: int) -> tuple[sparse.csr_array, np.ndarray]:
        jacobian, residuals = central_jacobian(backend, mesh, directions, step, targets[index], fragments[index])
        return backend.normal_equations(jacobian, residuals, len(mesh.vertices))

    parts = backend.map(gather, range(len(targets)))
    hessian, gradient = next(parts)
    for more_hessian, more_gradient in parts:
        hessian, gradient = hessian + more_hessian, gradient + more_gradient
    return NormalEquations(hessian, gradient)


def ray_equations(
    backend: Backend, mesh: Mesh, directions: np.ndarray, targets: Sequence[Target], fragments: Sequence[Fragments]
) -> NormalEquations:
    """JᵀJ and JᵀR from a difference along each pixel's ray, times the exact derivative of depth by the vertices."""

    def gather(index: int) -> np.ndarray:
        target, seen = targets[index], fragments[index]
        slope, curvature = target.comparison.along_rays(seen.inverse_depth, target.ray_step)
        return backend.face_moments(mesh.vertices, mesh.faces, target.camera, seen, slope, curvature)

    moments = np.zeros((len(mesh.faces), 9))
    for part in backend.map(gather, range(len(targets))):
        moments += part
    return _assemble(mesh, directions, moments)


def _assemble(mesh: Mesh, directions: np.ndarray, moments: np.ndarray) -> NormalEquations:
    """Turns `Backend.face_moments` into equations in the unknowns."""
    vertex_count, moves, _ = directions.shape
    size = vertex_count * moves
    lift = np.einsum("fcdx,fx->fcd", directions[mesh.faces], mesh.area_normals())
    unknowns = mesh.faces[..., None] * moves + np.arange(moves, dtype=np.int32)
    gradient = np.bincount(unknowns.ravel(), (moments[:, :3, None] * lift).ravel(), size)

    first, second = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
    halves = moments[:, 3:] * [0.5, 0.5, 0.5, 1, 1, 1]
    values = halves[..., None, None] * lift[:, first, :, None] * lift[:, second, None, :]
    rows, columns = np.broadcast_arrays(unknowns[:, first, :, None], unknowns[:, second, None, :])
    half = sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape=(size, size))
    return NormalEquations(sparse.csr_array(half + half.T), gradient.astype(float, copy=False))
