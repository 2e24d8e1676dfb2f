"""One new view, in one call."""

from collections.abc import Iterator, Sequence

import numpy as np
from PIL import ImageColor

from lfopt.errors import InputError
from lfopt.lumigraph import Blend, Renderer, Shot, open_backend
from lfopt.lumigraph.blends import softened
from lfopt.proxy import FitSettings
from lfopt.scalars import plain_arguments
from lfopt.scene import Camera, LightField, Mesh

Colour = str | Sequence[float] | np.ndarray
"""A CSS colour such as `"white"` or `"#204060"`, or red, green and blue on 0..255."""

_COMES_FROM = {
    LightField: "lfopt.load(path)",
    Mesh: "result.mesh or lfopt.read_mesh(path)",
    Camera: "field.view(name).camera",
}


def check_kind(name: str, value: object, kind: type) -> None:
    """Refuses an argument of another kind, such as a path or a view, and says where the right one comes from."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, such as {_COMES_FROM[kind]}, not {type(value).__name__}.")


def background_colour(background: Colour) -> np.ndarray:
    """Red, green and blue on 0..255."""
    try:
        colour = np.array(ImageColor.getrgb(background.strip()) if isinstance(background, str) else background, float)
    except (TypeError, ValueError):
        colour = np.zeros(0)
    if colour.shape != (3,) or not ((colour >= 0) & (colour <= 255)).all():
        raise InputError(
            f"background must be an opaque colour such as white, #204060 or rgb(32,64,96), not {background!r}. "
            "For a transparent one, give `alpha=True`."
        )
    return colour


def rendered(
    renderer: Renderer, cutouts: bool, camera: Camera, exclude: str | None, alpha: bool, background: Colour | None
) -> np.ndarray:
    """What the `render` functions return."""
    check_kind("camera", camera, Camera)
    return next(rendered_series(renderer, cutouts, [Shot(camera, exclude)], alpha, background))


def rendered_series(
    renderer: Renderer, cutouts: bool, shots: Sequence[Shot], alpha: bool, background: Colour | None
) -> Iterator[np.ndarray]:
    """The plain blend has no alpha, so the soft one stands in for it."""
    if not alpha and background is None:
        return renderer.render_all(shots)
    if alpha and background is not None:
        raise InputError("`alpha=True` leaves the background transparent, and `background=...` colours it. Keep one.")
    soft = renderer.with_blend(softened(renderer.blend, cutouts, steady=False))  # as released runs were cut out
    return soft.render_rgba(shots) if background is None else soft.render_on(shots, background_colour(background))


@plain_arguments
def render(
    field: LightField,
    mesh: Mesh,
    camera: Camera,
    *,
    exclude: str | None = None,
    sources: int = Blend.sources,
    occlusion: bool = True,
    soft: bool = False,
    alpha: bool = False,
    background: Colour | None = None,
    backend: str = "auto",
    device: str | None = None,
) -> np.ndarray:
    """The light field as `camera` sees it through `mesh`: float32 [height, width, 3] on 0..255.

    Every call reads its photographs again. `Result.render` keeps them, and leaves held-out views out.

    Args:
        exclude: The name of a view not to blend, such as the one whose camera this is.
        sources: How many of the nearest views to blend.
        occlusion: Whether a view loses its weight where the mesh hides the surface from it.
        soft: Use the default preset's soft blend, unfitted, in place of the plain one. The next two imply it.
        alpha: Return [height, width, 4] with straight alpha on 0..255, transparent away from the mesh.
        background: The colour away from the mesh: a CSS colour, or red, green and blue on 0..255.
    """
    check_kind("field", field, LightField)
    check_kind("mesh", mesh, Mesh)
    FitSettings(sources=sources)  # checks the range
    if exclude is not None:
        field.view(exclude)  # a misspelt name would let the view render itself
    blend = Blend(sources, occlusion, fill=not (field.cutouts and (soft or alpha or background is not None)))
    renderer = Renderer(
        field.views, mesh, softened(blend, field.cutouts) if soft else blend, open_backend(backend, device)
    )
    return rendered(renderer, field.cutouts, camera, exclude, alpha, background)
