"""One new view, in one call."""

import numpy as np

from lfopt.errors import InputError
from lfopt.lumigraph import Blend, Renderer, open_backend
from lfopt.proxy import FitSettings
from lfopt.scalars import plain_arguments
from lfopt.scene import Camera, LightField, Mesh

_COMES_FROM = {
    LightField: "lfopt.load(path)",
    Mesh: "result.mesh or lfopt.read_mesh(path)",
    Camera: "field.view(name).camera",
}


def check_kind(name: str, value: object, kind: type) -> None:
    """Refuses an argument of another kind, such as a path or a view, and says where the right one comes from."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, such as {_COMES_FROM[kind]}, not {type(value).__name__}.")


@plain_arguments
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
    check_kind("field", field, LightField)
    check_kind("mesh", mesh, Mesh)
    check_kind("camera", camera, Camera)
    FitSettings(sources=sources)  # checks the range
    if exclude is not None:
        field.view(exclude)  # a misspelt name would let the view render itself
    return Renderer(field.views, mesh, Blend(sources, occlusion), open_backend(backend, device)).render(camera, exclude)
