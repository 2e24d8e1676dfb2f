"""The photometric term of one whole view, as a problem on any backend."""

import numpy as np

from lfopt.lumigraph.backend import PlainView
from lfopt.proxy.problem import MeshProblem
from lfopt.proxy.terms.photometric.term import Photometric
from lfopt.proxy.unknowns import Unknowns


def objective(backend, cameras, images, mesh, noise=None, central_step=None, ray_step=2e-3):
    """The paper's residual in the first view, or with a `noise` the comparison with each source."""
    (photo, *sources), (ours,) = backend.upload(cameras, images), backend.rasterize(mesh, cameras[:1])
    if noise is None:
        comparison = backend.compare_blend([photo], [sources], ray_step)
    else:
        theirs = [raster.inverse_depth for raster in backend.rasterize(mesh, cameras[1:])]
        view = PlainView(cameras[0], ours.inverse_depth, sources, theirs)
        comparison = backend.compare_sources(view, photo, noise, ray_step)
    term = Photometric(backend, comparison, mesh, [ours], central_step or 0, central=bool(central_step))
    return MeshProblem(Unknowns(mesh, np.broadcast_to(cameras[0].R, (len(mesh.vertices), 3, 3))), [term])


def residuals_at(problem, x):
    """From a whole render."""
    backend, comparison = problem.terms[0].backend, problem.terms[0].comparison
    parts = backend.download(comparison.residuals(backend.rasterize(problem.mesh_at(x), comparison.cameras)))
    return np.concatenate([part.ravel() for part in parts], dtype=float)


def brute_force(problem, step):
    """The Jacobian from 6V whole renders."""
    moves = step * np.eye(len(problem.unknowns.x0))
    return np.stack([residuals_at(problem, move) - residuals_at(problem, -move) for move in moves], 1) / (2 * step)
