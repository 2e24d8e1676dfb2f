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
from lfopt.proxy.presets.paper import PaperPreset
from lfopt.proxy.state import FitState
from lfopt.scene import Mesh
from lfopt.solver import Solution, State, minimize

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
        preset = PaperPreset(
            self.field, self.view, FitSettings("paper", sources=sources, **settings), self.backend, None
        )
        self.mesh, self.blend = preset.start(lambda *_: None).mesh, preset.blend
        level = preset.level(FitState.starting_at(self.mesh))
        self.objective, self.options = level.objective, level.options

    def solve(self, iterations: int, callback: Callable[[State], None] | None = None) -> Solution:
        options = replace(self.options, iterations=iterations)
        with threadpool_limits(1, "blas"):  # as in `lfopt.optimize`
            return minimize(self.objective, self.objective.start(), options, callback=callback)

    def renderer(self, mesh: Mesh) -> Renderer:
        return Renderer(self.field.views, mesh, self.blend, self.backend)
