"""One new view, in one call."""

import numpy as np

from lfopt.lumigraph import Blend, Renderer, open_backend
from lfopt.proxy import FitSettings
from lfopt.scene import Camera, LightField, Mesh


def render(
    field: LightField,
    mesh: Mesh,
    camera: Camera,
    *,
    exclude: str | None = None,
    sources: int = Blend.sources,
    occlusion: bool = True,
    backend: str = "auto",
    device: str | None = None,
) -> np.ndarray:
    """The light field as `camera` sees it through `mesh`: float32 [height, width, 3] on 0..255.

    Every call reads its photographs again. `Result.render` keeps them, and leaves held-out views out.

    Args:
        exclude: The name of a view not to blend, such as the one whose camera this is.
        sources: How many of the nearest views to blend.
        occlusion: Whether a view loses its weight where the mesh hides the surface from it.
    """
    FitSettings(sources=sources)  # checks the range
    if exclude is not None:
        field.view(exclude)  # a misspelt name would let the view render itself
    return Renderer(field.views, mesh, Blend(sources, occlusion), open_backend(backend, device)).render(camera, exclude)
