"""Measures what parts of a light field are worth, by rendering a few fitted views without their own photographs."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from lfopt.export.asset.contents import Lumigraph
from lfopt.lumigraph import Backend, Renderer
from lfopt.lumigraph.own_depths import OwnDepths
from lfopt.metrics.twins import twins_of
from lfopt.scene import Mesh, View
from lfopt.stereo.posed_image import pixel_count

TRIAL_PIXELS, FEWEST_TRIALS, MOST_TRIALS = 5_000_000, 4, 12  # of the views that are rendered; they set the time
LEAST_ERROR = 1 / 12  # grey levels squared; that of rounding, which keeps ratios of errors finite
ERROR_KEPT = 0.5  # the share of a photograph's squared error that reaches the rendering, as blending averages it


class Trials:
    """The trial views of a `scene`, which are among its `originals`: its views before they were trimmed.

    Attributes:
        whole: The mean squared error of each when nothing is left out.
        error_kept: What a mean squared error of 1 in the scene's photographs adds to those.
    """

    def __init__(self, scene: Lumigraph, originals: Sequence[View], backend: Backend | None) -> None:
        count = round(TRIAL_PIXELS * len(originals) / pixel_count(originals))
        count = min(max(count, FEWEST_TRIALS), MOST_TRIALS, len(originals))
        self._views = [originals[(2 * at + 1) * len(originals) // (2 * count)] for at in range(count)]
        self._scene, self._renderer, self._twins = scene, scene.renderer(backend), twins_of(originals)
        self.whole = self._errors(self._renderer)
        # A cropped photograph's error spreads over the whole picture that is rendered.
        self.error_kept = ERROR_KEPT * pixel_count(scene.views) / pixel_count(originals)

    def loss(self, views: Sequence[View], mesh: Mesh, own: OwnDepths) -> float:
        """The typical factor on the error if only these are kept."""
        scene, renderer = self._scene, self._renderer
        if mesh is not scene.mesh or own is not scene.own:
            renderer = replace(scene, mesh=mesh, own=own).renderer(renderer.backend)
        dropped = {view.name for view in scene.views} - {view.name for view in views}
        return float(np.exp(np.log(self._errors(renderer, dropped) / self.whole).mean()))

    def _errors(self, renderer: Renderer, dropped: Collection[str] = ()) -> np.ndarray:
        def error(view: View) -> float:
            unused = {view.name, *self._twins[view.name], *dropped}
            return _error(renderer.without(unused if len(unused) < len(renderer.views) else dropped), view)

        return np.array([error(view) for view in self._views]) + LEAST_ERROR


def _error(renderer: Renderer, view: View) -> float:
    """The mean over the whole picture, in which what is transparent has no error, as with the photographs' own."""
    photograph = renderer.photograph(view)
    squares = np.square(renderer.render(view.camera) - photograph[..., :3]).mean(2)
    return float((squares * photograph[..., 3]).mean()) / 255
