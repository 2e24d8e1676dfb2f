"""The paper's problem on two public data sets."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

import lfopt
from lfopt.lumigraph import Backend, Renderer, open_backend
from lfopt.proxy import FitSettings
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.recipes.paper import paper_recipe
from lfopt.scene import Mesh
from lfopt.solver import Options, Solution, State, minimize

# The folder, target view, number of sources and downscale of each scene.
SCENES = {"cotton": ("hci-cotton", "input_Cam040", 10, 1), "fern": ("llff-fern", "image012", 5, 2)}

_load = cache(lfopt.load)


class PaperProblem:
    """The paper preset on a scene, at its flat start. `downscale` shrinks the scene's usual images further."""

    def __init__(
        self, data: Path, scene: str, backend: Backend | None = None, downscale: int = 1, **settings: Any
    ) -> None:
        folder, target, sources, usual_downscale = SCENES[scene]
        self.field = _load(data / folder, downscale=usual_downscale * downscale)
        self.view, self.backend = self.field.view(target), backend or open_backend("cpu")
        chosen = FitSettings("paper", target=target, sources=sources, **settings)
        recipe = paper_recipe(Inputs.of(self.field, chosen, self.backend))
        state = recipe.start.surface(None, lambda *_: None)
        self.mesh, self.blend, self.round = state.mesh, recipe.blend, recipe.set_up(state)
        self.objective, self.x0 = self.round.problem, self.round.unknowns.x0
        self.options = Options(method=chosen.method, memory=chosen.memory, iterations=recipe.schedule.steps)

    def solve(self, iterations: int, callback: Callable[[State], None] | None = None) -> Solution:
        options = replace(self.options, iterations=iterations)
        with threadpool_limits(1, "blas"):  # as in `lfopt.optimize`
            return minimize(self.objective, self.x0, options, callback=callback)

    def renderer(self, mesh: Mesh) -> Renderer:
        return Renderer(self.field.views, mesh, self.blend, self.backend)
