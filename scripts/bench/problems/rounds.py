"""The problem that LM solves on a whole surface, and what its uncertainty is measured against."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from lfopt.lumigraph import open_backend
from lfopt.proxy import FitSettings, StageOptions
from lfopt.proxy.presets.surface import SurfacePreset
from lfopt.proxy.state import FitState
from lfopt.proxy.surface.round import Round, RoundOptions
from lfopt.scene import LightField, Mesh
from lfopt.solver import minimize


def first_round(field: LightField, mesh: Mesh, jacobian: str | None = None, **options: Any) -> Round:
    """At the full size of the pictures. The keywords change `RoundOptions`."""
    stages, settings = StageOptions(rounds=RoundOptions(**options)), FitSettings(jacobian=jacobian)
    return SurfacePreset(field, field.views[0], settings, open_backend("cpu"), None, stages).level(FitState(mesh, mesh))


def solved(level: Round) -> np.ndarray:
    return minimize(level.objective, level.objective.start(), level.options, linear_solver=level.linear_solver).x


def with_noise(field: LightField, grey_levels: float) -> LightField:
    rng = np.random.default_rng(0)
    pictures = [rng.normal(view.read(), grey_levels).round().clip(0, 255).astype(np.uint8) for view in field.views]
    return replace(
        field, views=[replace(view, read=kept.copy) for view, kept in zip(field.views, pictures, strict=True)]
    )


def hessian_in_depth(level: Round, x: np.ndarray) -> sparse.csr_array:
    """JᵀJ for a move of each vertex by one world unit along its mean line of sight."""
    unknowns = np.linalg.solve(level.objective.directions.swapaxes(1, 2), level.visibility.ray[..., None])
    basis = sparse.block_diag(list(unknowns), "csr")
    return sparse.csr_array(basis.T @ level.objective.linearize(x).hessian.tocsr() @ basis)


def depth_errors(field: LightField, mesh: Mesh) -> np.ndarray:
    """How far each vertex lies before or behind the true surface of the first view."""
    view = field.views[0]
    pixels, depths = view.camera.project(mesh.vertices)
    truth = ndimage.map_coordinates(field.true_depth[view.name](), pixels.T[::-1] - 0.5, order=1, mode="nearest")
    return np.abs(depths - truth)
