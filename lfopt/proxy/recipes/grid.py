"""A camera grid: the reference view's depth map as a mesh, then one round against every other view along its rays."""

from functools import partial

import numpy as np

from lfopt.lumigraph import Blend, median_depth
from lfopt.lumigraph.backend import PlainView
from lfopt.lumigraph.weights import OCCLUSION_BEGINS, parallax_scale
from lfopt.meshing.observation import observe
from lfopt.meshing.remesh import without_degenerate_faces
from lfopt.proxy.advice import far_background
from lfopt.proxy.inputs import GridImages, Inputs
from lfopt.proxy.options import BLENDED_VIEWS
from lfopt.proxy.recipe import Recipe, Round
from lfopt.proxy.schedule import Schedule
from lfopt.proxy.start import GridStart
from lfopt.proxy.state import FitState
from lfopt.proxy.terms.coplanarity import Coplanarity
from lfopt.proxy.terms.photometric.term import Photometric
from lfopt.proxy.unknowns import along_rays
from lfopt.scene import LightField, Mesh
from lfopt.scene.light_field import known_depth_range
from lfopt.solver import ConjugateGradient, Options
from lfopt.stereo.grid.sweep import is_planar_array
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.surround import Surround
from lfopt.stereo.view_selection import farthest_views

SHORTEST_ROW = 9  # cameras; single pixels do not match surely in fewer, all on one line
ROW_WIDTH = 0.01  # of its length; cameras within this of a line are a row
# The pixels of parallax behind a surface at which a source begins to fade. The renderer's allow for a rough mesh. Here
# they would let a small step hide nothing, and its edge would drag the plain surface behind it forward.
HIDING_BEGINS = 0.4


def is_grid(field: LightField) -> bool:
    near, far = known_depth_range(field)
    cameras = [view.camera for view in field.views]
    if not is_planar_array(cameras, 1 / near - 1 / far):
        return False
    extents = np.linalg.svd([camera.centre - cameras[0].centre for camera in cameras], compute_uv=False)
    return len(cameras) >= SHORTEST_ROW or bool(extents[1] > ROW_WIDTH * extents[0])


def grid_recipe(inputs: Inputs) -> Recipe:
    settings, options, images = inputs.settings, inputs.options.grid_round, GridImages(inputs)
    return Recipe(
        inputs,
        GridStart(inputs, images, settings.max_vertices or options.vertices),
        partial(_round, inputs, images),
        Schedule(options.iterations if settings.iterations is None else settings.iterations),
        targets=(inputs.reference.name,),
        blend=Blend(BLENDED_VIEWS, fill=not Surround.of(images.plain, inputs.field.cutouts).is_empty),
        finish=(lambda mesh: mesh) if settings.keep_topology else without_degenerate_faces,
        warnings=partial(far_background, cameras=[view.camera for view in images.views]),
        needs_regular_cameras=True,
    )


def _round(inputs: Inputs, grid: GridImages, state: FitState) -> Round:
    backend, settings, options, mesh = inputs.backend, inputs.settings, inputs.options.grid_round, state.mesh
    chosen = farthest_views([view.camera for view in grid.views], [0], 1 + (settings.sources or len(grid.views)))
    reference, *sources = images = [grid.detailed[view] for view in sorted(chosen)]
    camera, zoom = reference.camera, options.source_zoom
    ours, *theirs = backend.rasterize(mesh, [image.camera for image in images])
    scales = [parallax_scale(camera, source.camera) for source in sources]
    leads = [(OCCLUSION_BEGINS - HIDING_BEGINS) / max(scale, 1e-30) for scale in scales]
    occluders = backend.grow([raster.inverse_depth + lead for raster, lead in zip(theirs, leads, strict=True)], zoom)
    (target,) = backend.upload([camera], [reference.rgba])
    photos = backend.upload([image.camera for image in sources], [image.rgba for image in sources], zoom)
    parallax = float(np.mean(scales))
    seen, step = observe(mesh, [reference], backend, [ours]), options.step
    if settings.delta:
        step = settings.delta * parallax / (median_depth(*backend.download([ours.inverse_depth])) or 1.0)
    view = PlainView(camera, ours.inverse_depth, photos, occluders)
    comparison = backend.compare_sources(view, target, options.noise, step / parallax)
    rays, damping = along_rays(mesh, camera, parallax), options.damping * len(sources)
    return Round(
        rays,
        Photometric(backend, comparison, mesh, [ours], step, central=settings.jacobian == "central"),
        priors=(Coplanarity(rays, options.smoothness, options.crease, _vertex_colours(mesh, reference)),),
        seen=seen,
        pixels=len(sources) * int(seen.pixels.sum()),
        channels=3,
        damping=Options(
            initial_damping=damping,
            min_damping=damping / 8,
            max_damping=damping * 256,
            damping_factor=4.0,
            cost_tolerance=options.cost_tolerance,
        ),
        linear_solver=ConjugateGradient(tolerance=1e-2, max_iterations=100),
    )


def _vertex_colours(mesh: Mesh, image: PosedImage) -> np.ndarray:
    """The colour layers [V, 2] of an image `with_detail` under each vertex, or at its border for those beyond it."""
    camera = image.camera
    pixels, _ = camera.project(mesh.vertices)
    columns, rows = pixels.clip(0, [camera.width - 1, camera.height - 1]).astype(int).T
    return image.rgba[rows, columns, 1:3]
