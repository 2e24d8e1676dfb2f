"""The options of every stage, and the efforts that choose among them. Users choose `FitSettings`."""

from dataclasses import dataclass, field

from lfopt.lumigraph.own_depth_fitting import SHRINK
from lfopt.meshing.lines_of_sight import CutOptions
from lfopt.meshing.surface import SurfaceOptions
from lfopt.meshing.triangulation import TriangulationOptions
from lfopt.proxy.poses.refinement import PoseOptions
from lfopt.stereo.completion import CompletionOptions
from lfopt.stereo.grid.options import GridStereoOptions
from lfopt.stereo.options import StereoOptions

BLENDED_VIEWS = 8  # in the pictures of a run; the soft blend gains nothing from more


@dataclass(frozen=True)
class GridRoundOptions:
    """How LM fits a camera grid. Lengths are pixels of parallax, and colours grey levels.

    Attributes:
        views: The most views that take part.
        image_pixels: Further views do, as long as all together have at most so many pixels.
        vertices: The default budget.
        iterations: The most steps, unless the settings say otherwise.
        cost_tolerance: LM ends once a step changes the cost by less than this share of it.
        noise: The difference of colours at which the Charbonnier loss turns from a square to linear.
        smoothness: The weight of coplanarity. It does not grow with the views, so it counts more where they are few.
        crease: The distance from coplanar at which its loss turns robust.
        damping: λ at the start, for each source.
        step: That of the central differences.
        source_zoom: By how much the sources are enlarged. Bilinear reads of enlarged images have less of a pull towards
            half-pixel shifts.
    """

    views: int = 33
    image_pixels: int = 0
    vertices: int = 50_000
    iterations: int = 50
    cost_tolerance: float = 1e-3
    noise: float = 4.0
    smoothness: float = 200_000.0
    crease: float = 0.05
    damping: float = 12.0
    step: float = 0.25
    source_zoom: int = 2


@dataclass(frozen=True)
class RoundOptions:
    """How LM fits a whole surface. Lengths are pixels, and colours grey levels.

    Attributes:
        vertices: The default budget.
        image_pixels: The most pixels of the views in one round. A larger capture's views take turns.
        pixels: About the most pixels that a round scores. They lie on lattices that shift from round to round.
        pixels_a_vertex: A small mesh is scored on fewer: this many for each vertex of the budget.
        steps: The most steps in a round.
        least_gain: The share of the error that a round of full size must remove for another to follow.
        late_rise: For a measured start, by how much of itself the least gain rises with each late round. Such a start
            is near its place, and late gains mostly fit what few views see. The value was tuned on one scene.
        most_rounds: The most rounds from a measured start.
        sources: How many views each is rendered from.
        pairwise, blended, noise, blend_noise, spill: See `ErrorModel`.
        stiffness: The weight of bending at a usual error. It grows with the error and with the views that see a vertex.
        flatness: The share of the usual error that a vertex must remove to leave one of the scene's planes.
        sensor: The weight of a depth sensor's term for each pixel, as a share of the usual error.
        step: That of the central differences along the rays, in parallax.
        damping: λ at the start of a round, for each pixel that a vertex has.
        contours: Whether occluding contours have derivatives.
        exposure: Whether the sources' exposure and slow changes of colour are evened out.
        turnover: The share of the budget that is freed after a round, and spent where the error is.
    """

    vertices: int = 50_000
    image_pixels: int = 48_000_000
    pixels: int = 3_500_000
    pixels_a_vertex: int = 500
    steps: int = 2
    least_gain: float = 0.012
    late_rise: float = 2.5
    most_rounds: int = 24
    sources: int = 5
    pairwise: float = 0.4
    blended: float = 1.0
    noise: float = 10.0
    blend_noise: float = 30.0
    spill: float = 1500.0
    stiffness: float = 20.0
    flatness: float = 0.15
    sensor: float = 0.3
    step: float = 0.5
    damping: float = 0.1
    contours: bool = True
    exposure: bool = True
    turnover: float = 0.15


@dataclass(frozen=True)
class StageOptions:
    """All that an effort decides. Tests and ablations make their own, which a run folder does not record.

    Attributes:
        downscale: What the size of the image files is divided by, unless the user says. `None` is automatic.
        grid_stereo: The depth map of a camera grid.
        triangulation: That depth map as a mesh.
        grid_round: LM on a camera grid.
        stereo: The depth maps of any other capture.
        surface: Those maps as a mesh.
        rounds: LM on that mesh, or on a given one.
        poses: The correction of poses, and their refinement if the settings ask for it.
        passers_by: Whether what only a few photographs show is looked for, and left out.
        own_depth_shrink: What a photograph's sides are divided by for its own depth, which is measured after the fit.
    """

    downscale: int | None = None
    grid_stereo: GridStereoOptions = field(default_factory=GridStereoOptions)
    triangulation: TriangulationOptions = field(default_factory=TriangulationOptions)
    grid_round: GridRoundOptions = field(default_factory=GridRoundOptions)
    stereo: StereoOptions = field(default_factory=StereoOptions)
    surface: SurfaceOptions = field(default_factory=SurfaceOptions)
    rounds: RoundOptions = field(default_factory=RoundOptions)
    poses: PoseOptions = field(default_factory=PoseOptions)
    passers_by: bool = True
    own_depth_shrink: float = SHRINK


def effort_options(effort: str | None) -> StageOptions:
    return _EFFORTS[effort or "normal"]


_EFFORTS = {
    "quick": StageOptions(
        grid_round=GridRoundOptions(views=13, vertices=15_000, iterations=1, source_zoom=1),
        stereo=StereoOptions(
            halvings=1, depth_pixels=2_500_000, checks=6, round_things=False, completion=CompletionOptions(detail=0.3)
        ),
        surface=SurfaceOptions(points=24_000, cut=CutOptions(lines=200_000)),
        rounds=RoundOptions(vertices=15_000, pixels=700_000, sources=4, least_gain=0.1),
        passers_by=False,
        own_depth_shrink=4.0,
    ),
    "normal": StageOptions(),
    # The budgets of pixels keep the fit under 2 GB, however many photographs it has.
    "best": StageOptions(
        downscale=1,
        grid_round=GridRoundOptions(image_pixels=22_000_000, vertices=100_000, cost_tolerance=1e-4),
        stereo=StereoOptions(image_pixels=48_000_000, depth_pixels=12_000_000, dense_pixels=14_000_000),
        surface=SurfaceOptions(points=160_000, cut=CutOptions(lines=2_000_000)),
        rounds=RoundOptions(
            vertices=100_000, image_pixels=72_000_000, pixels=10_000_000, least_gain=0.002, late_rise=0, most_rounds=10
        ),
    ),
}
