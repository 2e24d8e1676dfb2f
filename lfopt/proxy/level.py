"""The default preset's problem at one image size."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lfopt.lumigraph import Backend
from lfopt.lumigraph.weights import parallax_scale
from lfopt.proxy.jacobian import Target
from lfopt.proxy.neighbours import stereo_partners
from lfopt.proxy.objective import Objective
from lfopt.proxy.preset import Level
from lfopt.proxy.settings import FitSettings
from lfopt.proxy.shading import with_even_shading
from lfopt.proxy.shots import Shot
from lfopt.proxy.sight import look_at, normal_directions, ray_directions
from lfopt.proxy.smoothness import Smoothness
from lfopt.scene import Mesh
from lfopt.solver import ConjugateGradient, Options

COST_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Recipe:
    """How a kind of capture is fitted. Lengths are pixels of parallax.

    Attributes:
        views: The most views that take part.
        targets: The most views whose pixels are scored.
        sources: How many views each target is compared with.
        vertices: The default budget.
        scales: The image size of each level.
        iterations: The default steps on each level.
        noise: The colour difference at which the loss turns robust.
        smoothness: The weight of bends. It does not grow with the views, so it counts for more where they are few.
        crease: The bend at which their loss turns robust.
        damping: λ at the start of a level, for each pair of views.
        step: The step of the central differences. Being in pixels, it makes δ shrink as the images grow.
        even_shading: Whether slow changes of colour between the views are taken out first.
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


def build_level(
    backend: Backend,
    shots: Sequence[Shot],
    scored: Sequence[int],
    mesh: Mesh,
    recipe: Recipe,
    settings: FitSettings,
    along_rays: bool,
    enlarged: Sequence[Shot] | None = None,
) -> Level:
    """Compares the shots at the indices `scored` with their sources. Each vertex has one unknown, in pixels.

    It moves along its ray from the first shot if `along_rays`, and else along the surface's normal. `enlarged`
    are the shots at a whole multiple of their size, to be read as sources.
    """
    cameras = [shot.camera for shot in shots]
    depths = list(
        backend.map(lambda camera: backend.rasterize(mesh.vertices, mesh.faces, camera).inverse_depth, cameras)
    )
    host_depths = [backend.to_numpy(depth) for depth in depths]
    if recipe.even_shading:
        shots = with_even_shading(shots, mesh, host_depths)
    photos = list(backend.map(lambda shot: backend.upload(shot.camera, shot.rgba), enlarged or shots))
    distances = [_median_depth(depth) for depth in host_depths]
    distance = float(np.median([each for each in distances if each] or [1.0]))
    count = min(settings.sources or recipe.sources, len(shots) - 1)
    sources = {view: stereo_partners(cameras, view, distances[view] or distance, count) for view in scored}
    parallaxes = {
        view: float(np.mean([parallax_scale(cameras[view], cameras[other]) for other in sources[view]]))
        for view in scored
    }
    parallax = float(np.median(list(parallaxes.values())))
    step = settings.delta * parallax / distance if settings.delta else recipe.step

    zoom = photos[0].camera.width // cameras[0].width
    occluders = list(backend.map(lambda depth: backend.from_numpy(_occluder(depth, zoom)), host_depths))

    def target(view: int) -> Target:
        theirs = [photos[other] for other in sources[view]], [occluders[other] for other in sources[view]]
        comparison = backend.compare_sources(
            backend.upload(cameras[view], shots[view].rgba), depths[view], *theirs, recipe.noise
        )
        return Target(cameras[view], comparison, step / parallaxes[view])

    sight = look_at(mesh, cameras[:1] if along_rays else cameras, host_depths[:1] if along_rays else host_depths)
    if along_rays:
        directions = ray_directions(mesh, cameras[0], parallax)
    else:
        directions = normal_directions(mesh, sight, float(np.median([camera.focal for camera in cameras])), parallax)
    pairs = count * len(scored)
    objective = Objective(
        backend,
        mesh,
        directions,
        list(backend.map(target, scored)),
        step if settings.jacobian == "central" else None,
        Smoothness(mesh, directions, recipe.smoothness, recipe.crease),
    )
    options = Options(
        method=settings.method,
        memory=settings.memory,
        iterations=recipe.iterations if settings.iterations is None else settings.iterations,
        initial_damping=recipe.damping * pairs,
        min_damping=recipe.damping * pairs / 8,
        max_damping=recipe.damping * pairs * 256,
        damping_factor=4.0,
        cost_tolerance=COST_TOLERANCE,
    )
    residual_count = 3 * count * sum(int(np.count_nonzero(host_depths[view])) for view in scored)
    return Level(objective, options, sight, residual_count, ConjugateGradient(tolerance=1e-2, max_iterations=100))


def _occluder(inverse_depth: np.ndarray, zoom: int) -> np.ndarray:
    """Foregrounds grown by a pixel, since blur mixes their colours into what lies beside them."""
    grown = inverse_depth.copy()
    for lines in (grown, grown.T):
        pairs = np.maximum(lines[1:], lines[:-1])
        np.maximum(pairs[1:], pairs[:-1], out=lines[1:-1])
    return grown.repeat(zoom, 1).repeat(zoom, 0) if zoom > 1 else grown


def _median_depth(inverse_depth: np.ndarray) -> float | None:
    sample = inverse_depth[::2, ::2]
    return 1 / float(np.median(sample[sample > 0])) if sample.any() else None
