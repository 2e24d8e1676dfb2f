"""The problem that LM solves at one image size."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lfopt.lumigraph import Backend, median_depth
from lfopt.lumigraph.weights import parallax_scale
from lfopt.proxy.directions import normal_directions, ray_directions
from lfopt.proxy.jacobian import Target
from lfopt.proxy.objective import Objective
from lfopt.proxy.settings import FitSettings
from lfopt.proxy.shading import with_even_shading
from lfopt.proxy.smoothness import Smoothness
from lfopt.proxy.visibility import Visibility, vertex_visibility
from lfopt.scene import Camera, Mesh
from lfopt.solver import ConjugateGradient, LinearSolver, Options
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.view_selection import select_source_views
from lfopt.threads import thread_map


@dataclass(frozen=True)
class LevelOptions:
    """How LM fits a kind of capture. Lengths are pixels of parallax.

    Attributes:
        views: The most views that take part.
        targets: The most views whose pixels are scored.
        sources: How many views each target is compared with.
        vertices: The default budget.
        scales: The image size of each level.
        iterations: The most steps on each level, unless the settings say otherwise.
        noise: The colour difference at which the loss turns robust.
        smoothness: The weight of bends. It does not grow with the views, so it counts for more where they are few.
        crease: The bend at which their loss turns robust.
        damping: λ at the start of a level, for each pair of views.
        step: The step of the central differences. Being in pixels, it makes δ shrink as the images grow.
        even_shading: Whether slow changes of colour between the views are taken out first.
        source_zoom: By how much the sources are enlarged at full size. Bilinear reads of enlarged images have less
            of a pull towards half-pixel shifts.
        cost_tolerance: A level ends once a step changes the cost by less than this share of it.
    """

    views: int
    targets: int
    sources: int
    vertices: int
    scales: tuple[float, ...]
    iterations: int
    noise: float
    smoothness: float
    crease: float
    damping: float
    step: float
    even_shading: bool
    source_zoom: int
    cost_tolerance: float = 1e-5


@dataclass(frozen=True)
class Level:
    """One run of the solver. `visibility` and the count of scalar residuals serve its uncertainty."""

    objective: Objective
    options: Options
    visibility: Visibility
    residual_count: float
    linear_solver: LinearSolver | None = None


def build_level(
    backend: Backend,
    images: Sequence[PosedImage],
    scored: Sequence[int],
    mesh: Mesh,
    options: LevelOptions,
    settings: FitSettings,
    along_rays: bool,
) -> Level:
    """Compares the images at the indices `scored` with their sources. Each vertex has one unknown, in pixels.

    It moves along its ray from the first image if `along_rays`, and else along the surface's normal.
    """
    cameras = [image.camera for image in images]
    depths = list(
        backend.map(lambda camera: backend.rasterize(mesh.vertices, mesh.faces, camera).inverse_depth, cameras)
    )
    host_depths = [backend.to_numpy(depth) for depth in depths]
    if options.even_shading:
        images = with_even_shading(images, mesh, host_depths)
    count = min(settings.sources or options.sources, len(images) - 1)
    pairing = _Pairing.of(cameras, host_depths, scored, count)
    step = settings.delta * pairing.parallax / pairing.distance if settings.delta else options.step

    zoom = options.source_zoom
    enlarged = thread_map(lambda image: image.scaled(zoom), images)
    photos = list(backend.map(lambda image: backend.upload(image.camera, image.rgba), enlarged))
    occluders = list(backend.map(lambda depth: backend.from_numpy(_occluder(depth, zoom)), host_depths))

    def target(view: int) -> Target:
        sources = pairing.sources[view]
        theirs = [photos[other] for other in sources], [occluders[other] for other in sources]
        ours = backend.upload(cameras[view], images[view].rgba)
        comparison = backend.compare_sources(ours, depths[view], *theirs, options.noise)
        return Target(cameras[view], comparison, step / pairing.parallaxes[view])

    if along_rays:
        visibility = vertex_visibility(mesh, cameras[:1], host_depths[:1])
        directions = ray_directions(mesh, cameras[0], pairing.parallax)
    else:
        visibility = vertex_visibility(mesh, cameras, host_depths)
        focal = float(np.median([camera.focal for camera in cameras]))
        directions = normal_directions(mesh, visibility, focal, pairing.parallax)
    targets, central_step = list(backend.map(target, scored)), step if settings.jacobian == "central" else None
    colours = _vertex_colours(mesh, images[0]) if along_rays else None
    smoothness = Smoothness(mesh, directions, options.smoothness, options.crease, colours)
    return Level(
        Objective(backend, mesh, directions, targets, central_step, smoothness),
        _solver_options(settings, options, pairs=count * len(scored)),
        visibility,
        residual_count=3 * count * sum(int(np.count_nonzero(host_depths[view])) for view in scored),
        linear_solver=ConjugateGradient(tolerance=1e-2, max_iterations=100),
    )


@dataclass(frozen=True)
class _Pairing:
    """By target: its `sources`, and their mean pixels of parallax for a unit of inverse depth.

    `parallax` and `distance` are the medians over the capture.
    """

    sources: dict[int, list[int]]
    parallaxes: dict[int, float]
    parallax: float
    distance: float

    @classmethod
    def of(
        cls, cameras: Sequence[Camera], inverse_depths: Sequence[np.ndarray], scored: Sequence[int], count: int
    ) -> "_Pairing":
        distances = [median_depth(depth[::2, ::2]) for depth in inverse_depths]
        distance = float(np.median([each for each in distances if each] or [1.0]))
        sources = {view: select_source_views(cameras, view, distances[view] or distance, count) for view in scored}
        parallaxes = {
            view: float(np.mean([parallax_scale(cameras[view], cameras[other]) for other in sources[view]]))
            for view in scored
        }
        return cls(sources, parallaxes, float(np.median(list(parallaxes.values()))), distance)


def _solver_options(settings: FitSettings, options: LevelOptions, pairs: int) -> Options:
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
