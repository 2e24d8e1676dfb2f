"""The problem that LM solves on a whole surface, and what its uncertainty is measured against."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from lfopt.lumigraph import open_backend
from lfopt.proxy import FitSettings, StageOptions
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.options import RoundOptions
from lfopt.proxy.recipe import Round
from lfopt.proxy.recipes.photographs import photographs_recipe
from lfopt.proxy.state import FitState
from lfopt.scene import LightField, Mesh
from lfopt.solver import minimize


def first_round(field: LightField, mesh: Mesh, jacobian: str | None = None, **options: Any) -> Round:
    """At the full size of the pictures. The keywords change `RoundOptions`."""
    stages, settings = StageOptions(rounds=RoundOptions(**options)), FitSettings(jacobian=jacobian)
    return photographs_recipe(Inputs.of(field, settings, open_backend("cpu"), None, stages)).set_up(
        FitState(mesh, mesh)
    )


def solved(round: Round, steps: int = 8) -> Mesh:
    options = replace(round.damping, iterations=steps)
    return round.problem.mesh_at(
        minimize(round.problem, round.unknowns.x0, options, linear_solver=round.linear_solver).x
    )


def with_noise(field: LightField, grey_levels: float) -> LightField:
    rng = np.random.default_rng(0)
    pictures = [rng.normal(view.read(), grey_levels).round().clip(0, 255).astype(np.uint8) for view in field.views]
    return replace(
        field, views=[replace(view, read=kept.copy) for view, kept in zip(field.views, pictures, strict=True)]
    )


def depth_errors(field: LightField, mesh: Mesh) -> np.ndarray:
    """How far each vertex lies before or behind the true surface of the first view."""
    view = field.views[0]
    pixels, depths = view.camera.project(mesh.vertices)
    truth = ndimage.map_coordinates(field.true_depth[view.name](), pixels.T[::-1] - 0.5, order=1, mode="nearest")
    return np.abs(depths - truth)
