"""The method of Hopfgartner et al. as published: one target, its blend's error, and all 3V coordinates free."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from lfopt.errors import InputError
from lfopt.lumigraph import Backend, Blend, Renderer, median_depth
from lfopt.meshing.observation import observe
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.pins import fixed_mask
from lfopt.proxy.recipe import Recipe, Round
from lfopt.proxy.schedule import Schedule
from lfopt.proxy.settings import FitSettings
from lfopt.proxy.start import FLAT_SIDE, PlainStart, flat_start
from lfopt.proxy.state import FitState
from lfopt.proxy.terms.photometric.term import Photometric
from lfopt.proxy.unknowns import Unknowns
from lfopt.scene import LightField, Mesh, View
from lfopt.solver import Options
from lfopt.stereo.posed_image import PosedImage
from lfopt.threads import thread_stream

# The paper's own values. It gives δ and λ no unit: ours put the start at distance 1.
DELTA = 0.01
SOURCES = 10
ITERATIONS = 100


def paper_recipe(inputs: Inputs) -> Recipe:
    settings = inputs.settings
    if settings.refine_cameras:
        raise InputError("The paper preset keeps the cameras fixed. Use the default preset to refine them.")
    mesh = inputs.given or flat_start(inputs, settings.grid or FLAT_SIDE)
    if settings.max_vertices is not None and len(mesh.vertices) > settings.max_vertices:
        raise InputError(
            f"The start has {len(mesh.vertices)} vertices, more than `max_vertices={settings.max_vertices}`, and the "
            "paper preset keeps them all. Raise the budget, or use the default preset."
        )
    # Uncovered pixels are black, so that a mesh gains nothing by leaving the image.
    blend = Blend(min(settings.sources or SOURCES, len(inputs.field.views) - 1), occlusion=False, fill=False)
    schedule = Schedule(ITERATIONS if settings.iterations is None else settings.iterations)
    set_up = partial(_round, inputs, fixed_mask(settings.fixed, mesh))
    return Recipe(inputs, PlainStart(inputs, mesh), set_up, schedule, (inputs.reference.name,), blend, soft=False)


def blend_error(
    field: LightField, mesh: Mesh, views: Sequence[View], settings: FitSettings, backend: Backend
) -> tuple[Photometric, float]:
    """The paper's term for some `views`, and the mesh's distance from the first that sees it: its step's unit."""
    rasters, delta = backend.rasterize(mesh, [view.camera for view in views]), settings.delta or DELTA
    distance = next(filter(None, (median_depth(*backend.download([each.inverse_depth])) for each in rasters)), None)
    if distance is None:
        raise InputError(f"The target view {views[0].name!r} does not see the mesh. Choose one that does.")
    renderer = Renderer(field.views, mesh, Blend(settings.sources or SOURCES))
    groups = [[view, *renderer.sources(view.camera, view.name)] for view in views]
    needed = list(dict.fromkeys(view for group in groups for view in group))
    read = zip(needed, thread_stream(View.rgba, needed), strict=True)
    photos = {view: backend.upload([view.camera], [rgba])[0] for view, rgba in read}
    sources = [[photos[other] for other in group[1:]] for group in groups]
    comparison = backend.compare_blend([photos[view] for view in views], sources, delta / distance)
    return Photometric(backend, comparison, mesh, rasters, delta, central=settings.jacobian != "ray"), distance


def _round(inputs: Inputs, fixed: np.ndarray, state: FitState) -> Round:
    view, mesh = inputs.reference, state.mesh
    photometric, distance = blend_error(inputs.field, mesh, [view], inputs.settings, inputs.backend)
    unknowns = Unknowns(mesh, ~fixed[:, None, None] * (distance * view.camera.R))
    pixels = view.camera.width * view.camera.height
    seen = observe(mesh, [PosedImage.of(view)], inputs.backend)
    return Round(unknowns, photometric, (), seen, pixels, channels=1, damping=Options())
