"""The photometric term of one whole view, as a problem on any backend."""

import numpy as np

from lfopt.proxy.problem import MeshProblem
from lfopt.proxy.terms.photometric.target import WholeView
from lfopt.proxy.terms.photometric.term import Photometric
from lfopt.proxy.unknowns import Unknowns


def objective(backend, cameras, images, mesh, noise=None, central_step=None, ray_step=2e-3):
    """The paper's residual in the first view, or with a `noise` the comparison with each source."""
    photo, *sources = map(backend.upload, cameras, images)
    ours = backend.rasterize(mesh.vertices, mesh.faces, cameras[0])
    if noise is None:
        comparison = backend.compare_blend(photo, sources)
    else:
        theirs = [backend.rasterize(mesh.vertices, mesh.faces, camera).inverse_depth for camera in cameras[1:]]
        comparison = backend.compare_sources(photo, ours.inverse_depth, sources, theirs, noise)
    target = WholeView(backend, cameras[0], comparison, ray_step)
    term = Photometric(backend, [target], mesh, [ours], central_step or 0, central=bool(central_step))
    return MeshProblem(Unknowns(mesh, np.broadcast_to(cameras[0].R, (len(mesh.vertices), 3, 3))), [term])


def residuals_at(problem, x):
    """From a whole render."""
    mesh, (target,) = problem.mesh_at(x), problem.terms[0].targets
    depth = target.backend.rasterize(mesh.vertices, mesh.faces, target.camera).inverse_depth
    return target.backend.to_numpy(target.comparison.residuals(depth)).ravel().astype(float)


def brute_force(problem, step):
    """The Jacobian from 6V whole renders."""
    moves = step * np.eye(len(problem.unknowns.x0))
    return np.stack([residuals_at(problem, move) - residuals_at(problem, -move) for move in moves], 1) / (2 * step)
