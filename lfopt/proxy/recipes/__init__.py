"""The three recipes, and the choice among them. Nothing else in a fit depends on the preset."""

from lfopt.errors import InputError
from lfopt.lumigraph import rasterize
from lfopt.proxy.frame_check import better_frame
from lfopt.proxy.inputs import CaptureImages, Inputs
from lfopt.proxy.recipe import Recipe
from lfopt.proxy.recipes.grid import grid_recipe, is_grid
from lfopt.proxy.recipes.paper import paper_recipe
from lfopt.proxy.recipes.photographs import photographs_recipe


def is_measured(inputs: Inputs) -> bool:
    """Whether stereo makes the start."""
    return inputs.given is None and not inputs.settings.grid and inputs.settings.preset != "paper"


def is_swept(inputs: Inputs) -> bool:
    """Whether that start is the depth map of a camera grid."""
    return is_measured(inputs) and is_grid(inputs.field)


def choose_recipe(inputs: Inputs) -> Recipe:
    views, given = inputs.field.views, inputs.given
    if len(views) < 2:
        raise InputError(f"A fit needs at least two views, but has {len(views)}. Add views, or hold fewer out.")
    if given is not None and not any(rasterize(given, view.camera).inverse_depth.any() for view in views):
        remedy = better_frame(given, inputs, CaptureImages(inputs))
        raise InputError(
            f"No camera sees the mesh. It must be in the data set's own world frame and units. {remedy}".strip()
        )
    settings = inputs.settings
    if settings.preset == "paper":
        return paper_recipe(inputs)
    if is_measured(inputs) and settings.fixed:
        raise InputError("fixed names vertices of the mesh to start from. Give one with `mesh=...` or `grid=...`.")
    recipe = grid_recipe(inputs) if is_swept(inputs) else photographs_recipe(inputs)
    if inputs.terms and recipe.remesh:
        raise InputError("terms know vertices by their indices, which remeshing changes. Give `keep_topology=True`.")
    return recipe
