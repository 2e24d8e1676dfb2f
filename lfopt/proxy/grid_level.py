"""The problem that LM solves on a camera grid: the reference view against each other, every vertex on its ray."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lfopt.lumigraph import Backend, median_depth
from lfopt.lumigraph.weights import parallax_scale
from lfopt.proxy.jacobian import Target
from lfopt.proxy.objective import Level, Objective
from lfopt.proxy.settings import FitSettings
from lfopt.proxy.smoothness import Smoothness
from lfopt.proxy.visibility import vertex_visibility
from lfopt.scene import Camera, Mesh
from lfopt.solver import ConjugateGradient, Options
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.view_selection import farthest_views
from lfopt.threads import thread_map

LONGEST_MOVE = 0.1  # of a vertex's distance, for one unit; it keeps the far background from running away


@dataclass(frozen=True)
class GridLevelOptions:
    """How LM fits a camera grid. Lengths are pixels of parallax.

    Attributes:
        views: The most views that take part.
        vertices: The default budget.
        iterations: The most steps, unless the settings say otherwise.
        cost_tolerance: LM ends once a step changes the cost by less than this share of it.
        noise: The colour difference at which the loss turns robust.
        smoothness: The weight of bends. It does not grow with the views, so it counts for more where they are few.
        crease: The bend at which their loss turns robust.
        damping: λ at the start, for each source.
        step: The step of the central differences.
        source_zoom: By how much the sources are enlarged. Bilinear reads of enlarged images have less of a pull towards
            half-pixel shifts.
    """

    views: int = 33
    vertices: int = 50_000
    iterations: int = 50
    cost_tolerance: float = 1e-3
    noise: float = 4.0
    smoothness: float = 200_000.0
    crease: float = 0.055
    damping: float = 12.0
    step: float = 0.25
    source_zoom: int = 2


def grid_level(
    backend: Backend, images: Sequence[PosedImage], mesh: Mesh, options: GridLevelOptions, settings: FitSettings
) -> Level:
    """Compares the first of the `images`, which are `with_detail`, with the others. Each vertex has one unknown."""
    chosen = farthest_views([image.camera for image in images], [0], 1 + (settings.sources or len(images)))
    reference, *sources = images = [images[view] for view in sorted(chosen)]
    camera, zoom = reference.camera, options.source_zoom
    ours, *theirs = backend.map(
        lambda each: backend.rasterize(mesh.vertices, mesh.faces, each.camera).inverse_depth, images
    )
    photos = list(
        backend.map(
            lambda each: backend.upload(each.camera, each.rgba), thread_map(lambda each: each.scaled(zoom), sources)
        )
    )
    occluders = list(backend.map(lambda depth: backend.from_numpy(_occluder(backend.to_numpy(depth), zoom)), theirs))
    comparison = backend.compare_sources(backend.upload(camera, reference.rgba), ours, photos, occluders, options.noise)

    inverse_depth = backend.to_numpy(ours)
    parallax = float(np.mean([parallax_scale(camera, source.camera) for source in sources]))
    step = settings.delta * parallax / (median_depth(inverse_depth) or 1.0) if settings.delta else options.step
    directions = ray_directions(mesh, camera, parallax)
    smoothness = Smoothness(mesh, directions, options.smoothness, options.crease, _vertex_colours(mesh, reference))
    targets, central_step = (
        [Target(camera, comparison, step / parallax)],
        step if settings.jacobian == "central" else None,
    )
    return Level(
        Objective(backend, mesh, directions, targets, central_step, smoothness),
        _solver_options(settings, options, pairs=len(sources)),
        vertex_visibility(mesh, [camera], [inverse_depth]),
        residual_count=3 * len(sources) * int(np.count_nonzero(inverse_depth)),
        linear_solver=ConjugateGradient(tolerance=1e-2, max_iterations=100),
    )


def ray_directions(mesh: Mesh, camera: Camera, parallax: float) -> np.ndarray:
    """Moves [V, 1, 3] of one pixel of parallax, which leave each vertex where `camera` sees it."""
    depth = camera.project(mesh.vertices)[1]
    return ((camera.centre - mesh.vertices) * np.minimum(depth / parallax, LONGEST_MOVE)[:, None])[:, None]


def _solver_options(settings: FitSettings, options: GridLevelOptions, pairs: int) -> Options:
    damping = options.damping * pairs
    return Options(
        method=settings.method,
        memory=settings.memory,
        iterations=options.iterations if settings.iterations is None else settings.iterations,
        initial_damping=damping,
        min_damping=damping / 8,
        max_damping=damping * 256,
        damping_factor=4.0,
        cost_tolerance=options.cost_tolerance,
    )


def _vertex_colours(mesh: Mesh, image: PosedImage) -> np.ndarray:
    """The colour layers [V, 2] of an image `with_detail` under each vertex, or at its border for those beyond it."""
    camera = image.camera
    pixels, _ = camera.project(mesh.vertices)
    columns, rows = pixels.clip(0, [camera.width - 1, camera.height - 1]).astype(int).T
    return image.rgba[rows, columns, 1:3]


def _occluder(inverse_depth: np.ndarray, zoom: int) -> np.ndarray:
    """Foregrounds grown by a pixel, since blur mixes their colours into what lies beside them."""
    grown = inverse_depth.copy()
    for lines in (grown, grown.T):
        pairs = np.maximum(lines[1:], lines[:-1])
        np.maximum(pairs[1:], pairs[:-1], out=lines[1:-1])
    return grown.repeat(zoom, 1).repeat(zoom, 0) if zoom > 1 else grown
