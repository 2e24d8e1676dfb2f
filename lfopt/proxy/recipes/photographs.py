"""Any other capture, or a given start: a whole surface, then short rounds on all views with remeshing between them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from lfopt.lumigraph import Blend
from lfopt.lumigraph.backend import ErrorModel
from lfopt.meshing.assembly import unit_moves
from lfopt.meshing.bending import Bends
from lfopt.meshing.observation import Observation, observe
from lfopt.proxy.advice import far_background
from lfopt.proxy.cropped import Crop, CroppedStart, with_border_held
from lfopt.proxy.inputs import CaptureImages, Inputs
from lfopt.proxy.options import BLENDED_VIEWS, RoundOptions
from lfopt.proxy.pins import at_places, fixed_mask
from lfopt.proxy.recipe import Recipe, Round
from lfopt.proxy.remeshing import remeshed
from lfopt.proxy.schedule import Schedule
from lfopt.proxy.start import CaptureStart, flat_start
from lfopt.proxy.state import FitState
from lfopt.proxy.terms.bending import Bending
from lfopt.proxy.terms.photometric.lattices import Lattices
from lfopt.proxy.terms.planes import PlaneSprings
from lfopt.proxy.terms.roundness import RoundSprings
from lfopt.proxy.terms.sensor import sensor_term
from lfopt.proxy.unknowns import GuardedUnknowns, Unknowns
from lfopt.scene import Camera, Mesh
from lfopt.solver import Options
from lfopt.stereo.posed_image import PosedImage, pixel_count, shown_pixels
from lfopt.stereo.surround import Surround
from lfopt.threads import thread_map

COARSEST_SIDE = 48  # pixels; a given start may be far off, so its pyramid of images goes down to this
MOST_ROUNDS_IF_GIVEN = 24  # at each size of that pyramid, whatever the effort
CHEAPEST_ROUND = 0.3  # of a default round's time; part of a round's work does not shrink with the budget
LEAST_PIXELS = 300_000  # that a round scores however small the budget, or the sample would be noisy
LATTICE_PIXELS = 40_000_000  # of all lattices, with the empty pixels round cut-outs; each takes about ten bytes
SMALLEST_LATTICE = 8  # pixels a side, so that a contour has room
DEPTH_LENGTH = 0.2  # the least that an edge along the line of sight counts for in bending, against one across it
VIEWS_POWER = 0.75  # the errors of many views are not independent, so stiffness grows almost as their number
USUAL_ERROR = 50.0  # of a pixel, in the units of `ErrorModel`; `RoundOptions.stiffness` holds at this error
ELBOW_ROOM = 0.04  # of a vertex's distance from the views that see it; about the most that a step moves it in depth
CENTRAL_DAMPING = 32.0  # a factor; a residual's magnitude curves less than its channels, so steps come out too long


def photographs_recipe(inputs: Inputs) -> Recipe:
    settings, options, images = inputs.settings, inputs.options.rounds, CaptureImages(inputs)
    budget, views, camera = settings.max_vertices or options.vertices, inputs.field.views, inputs.reference.camera
    given = inputs.given or (flat_start(inputs, settings.grid) if settings.grid else None)
    pins = given.vertices[fixed_mask(settings.fixed, given)] if given else np.zeros((0, 3))
    halvings = max(int(math.log2(min(camera.width, camera.height) / COARSEST_SIDE)), 0) if given else 0
    price = min(max(math.sqrt(budget / options.vertices), CHEAPEST_ROUND), 1)  # a cheaper round need not gain as much
    schedule = Schedule(
        options.steps,
        settings.iterations,
        scales=tuple(0.5**times for times in range(halvings, -1, -1)),
        fewest_rounds=images.turns,
        most_rounds=MOST_ROUNDS_IF_GIVEN if given else options.most_rounds,
        least_gain=options.least_gain * price,
        late_rise=0 if given else options.late_rise,
        may_go_back=True,
    )
    crop, start = Crop.found(inputs, images), (inputs, images, budget, given, pins)
    pixels = max(options.pixels_a_vertex * budget, LEAST_PIXELS)
    if crop:  # only its share of a lattice is scored
        pixels = round(pixels / max(crop.share, 1 / options.pixels))
    pixels = min(pixels, options.pixels)
    return Recipe(
        inputs,
        CroppedStart(*start, crop, halvings) if crop else CaptureStart(*start),
        lambda state: _round(inputs, crop.images if crop else images, schedule.scale(state), pixels, pins, crop, state),
        schedule,
        targets=tuple(view.name for view in views),
        blend=Blend(BLENDED_VIEWS, fill=not images.surround.is_empty),
        remesh=None if settings.keep_topology else partial(remeshed, budget, options.turnover, pins),
        warnings=partial(far_background, cameras=[camera, *(view.camera for view in views)]),
        # A cut-out's alpha is empty space, so it can mask nothing. A given start may be too far off to judge by.
        passers_by=None if inputs.field.cutouts or not inputs.options.passers_by else "result" if given else "start",
    )


def _round(
    inputs: Inputs, capture: CaptureImages, scale: float, pixels: int, pins: np.ndarray, crop: Crop | None,
    state: FitState,
) -> Round:  # fmt: skip
    """About so many `pixels` are scored, and the vertices at `pins` [P, 3] stay."""
    backend, settings, mesh = inputs.backend, inputs.settings, state.mesh
    options = replace(inputs.options.rounds, sources=settings.sources or inputs.options.rounds.sources)
    images, photos = capture.scaled(state.round, state.strays, scale)
    stride, scored = _lattices(images, pixels, state.round)
    cameras = [image.camera for image in scored]
    indices = capture.indices(state.round, state.strays)
    views = zip(indices, images, cameras, strict=True)
    skies = [state.sky.mask(view, image.camera, camera) for view, image, camera in views] if state.sky else None
    backdrops = crop.backdrops(mesh, indices, scored) if crop else None
    lattices = Lattices(backend, mesh, photos, cameras, stride, skies, backdrops)
    photometric, area = lattices.term(_error_model(options, capture.surround, stride), options, settings)

    area = max(area, 1.0)
    error = max(photometric.cost_with_derivatives(mesh) / area, 1.0)  # of a pixel; the priors are weighed against it
    seen = observe(mesh, scored, backend, lattices.rasters).enlarged(stride)
    held = at_places(mesh, pins) | _beside_a_camera(mesh, seen, cameras)
    moves = unit_moves(seen.metric)
    if crop and not inputs.terms:  # a user's term may mean to move the border
        moves = with_border_held(moves, mesh, seen.metric)
    unknowns = GuardedUnknowns(mesh, moves * ~held[:, None, None], bool(inputs.terms), backend)
    priors = (
        _bending(unknowns, seen, options.stiffness * math.sqrt(error / USUAL_ERROR)),
        _plane_springs(mesh, state.planes, seen, options.flatness * error),
        *([RoundSprings(mesh, state.bodies, error * area / len(mesh.vertices))] if state.bodies else []),
    )
    parallaxes = [parallax / scale for parallax in lattices.parallaxes]
    sensor = sensor_term(backend, mesh, capture.sensed(), images, scored, parallaxes, options.sensor * error)
    damping = options.damping * area / len(mesh.vertices) * (CENTRAL_DAMPING if photometric.central else 1)
    solver_options = Options(
        initial_damping=damping, min_damping=damping / 16, max_damping=damping * 100, damping_factor=4.0, acceptance=0.1
    )
    return Round(unknowns, photometric, priors, seen, area, 3, solver_options, linear_solver=unknowns, sensor=sensor)


def _beside_a_camera(mesh: Mesh, seen: Observation, cameras: Sequence[Camera]) -> np.ndarray:
    """The vertices that one step could carry past a camera, such as those of a wall that the photographer leant on.

    They would cover its whole picture, and no step would be accepted.
    """
    distances = KDTree([camera.centre for camera in cameras]).query(mesh.vertices)[0]
    return distances < ELBOW_ROOM * seen.distance()


def _bending(unknowns: Unknowns, seen: Observation, stiffness: float) -> Bending:
    metric = seen.metric + seen.squared_scale()[:, None, None] * np.eye(3) * DEPTH_LENGTH**2
    return Bending(Bends(unknowns.mesh, unknowns.pattern.hinges, metric, stiffness * seen.views.clip(1) ** VIEWS_POWER))


def _plane_springs(mesh: Mesh, planes: np.ndarray, seen: Observation, worth_a_pixel: float) -> PlaneSprings:
    own_pixels = np.bincount(mesh.faces.ravel(), seen.pixels.repeat(3), len(mesh.vertices)) / 3
    return PlaneSprings(mesh, planes, seen.distance(), worth_a_pixel * own_pixels)


def _lattices(images: Sequence[PosedImage], pixels: int, turn: int) -> tuple[int, list[PosedImage]]:
    """The stride that leaves about that many pixels, and lattices that lie elsewhere in each view and each turn."""
    least_side = min(min(image.rgba.shape[:2]) for image in images)
    thinning = max(shown_pixels(images) / pixels, pixel_count(images) / LATTICE_PIXELS)
    stride = max(min(math.ceil(math.sqrt(thinning)), least_side // SMALLEST_LATTICE), 1)
    shifts = [divmod((view + turn * (stride + 1)) % stride**2, stride) for view in range(len(images))]
    return stride, thread_map(lambda view: images[view].lattice(stride, *shifts[view]), range(len(images)))


def _error_model(options: RoundOptions, surround: Surround, stride: int) -> ErrorModel:
    return ErrorModel(
        pairwise=options.pairwise,
        blended=options.blended,
        noise=options.noise,
        blend_noise=options.blend_noise,
        spill=options.spill,
        gap=options.spill if surround.cutouts else 0.0,  # what is not black need not be the object
        cutouts=surround.is_empty,
        hidden_by=0.75 + 0.25 * stride,  # a coarser occluder is further off on a slope
    )
