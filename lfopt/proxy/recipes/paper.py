"""The method of Hopfgartner et al. as published: one target, its blend's error, and all 3V coordinates free."""

from functools import partial

import numpy as np

from lfopt.errors import InputError
from lfopt.lumigraph import Blend, Renderer, median_depth
from lfopt.meshing.observation import observe
from lfopt.proxy.inputs import Inputs
from lfopt.proxy.recipe import Recipe, Round
from lfopt.proxy.schedule import Schedule
from lfopt.proxy.start import FLAT_SIDE, PlainStart, flat_start
from lfopt.proxy.state import FitState
from lfopt.proxy.terms.photometric.target import WholeView
from lfopt.proxy.terms.photometric.term import Photometric
from lfopt.proxy.unknowns import Unknowns
from lfopt.solver import Options
from lfopt.stereo.posed_image import PosedImage
from lfopt.threads import thread_map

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
    set_up = partial(_round, inputs, blend)
    return Recipe(inputs, PlainStart(mesh), set_up, schedule, (inputs.reference.name,), blend, soft=False)


def _round(inputs: Inputs, blend: Blend, state: FitState) -> Round:
    backend, view, mesh, delta = inputs.backend, inputs.reference, state.mesh, inputs.settings.delta or DELTA
    raster = backend.rasterize(mesh.vertices, mesh.faces, view.camera)
    distance = median_depth(backend.to_numpy(raster.inverse_depth))
    if distance is None:
        raise InputError(f"The target view {view.name!r} does not see the mesh. Choose one that does.")
    views = [view, *Renderer(inputs.field.views, mesh, blend).sources(view.camera, view.name)]
    images = thread_map(PosedImage.of, views)
    photo, *sources = (backend.upload(image.camera, image.rgba) for image in images)
    target = WholeView(backend, view.camera, backend.compare_blend(photo, sources), delta / distance)
    return Round(
        Unknowns(mesh, np.broadcast_to(distance * view.camera.R, (len(mesh.vertices), 3, 3))),
        Photometric(backend, [target], mesh, [raster], delta, central=inputs.settings.jacobian != "ray"),
        priors=(),
        seen=observe(mesh, images[:1]),
        residual_count=view.camera.width * view.camera.height,
        damping=Options(),
    )
