"""The options of every stage of the default preset, for tests and ablations. Users choose `FitSettings`."""

from dataclasses import dataclass, field

from lfopt.meshing.triangulation import TriangulationOptions
from lfopt.proxy.level import LevelOptions
from lfopt.proxy.poses.refinement import PoseOptions
from lfopt.stereo.depth_maps import StereoOptions
from lfopt.stereo.grid.options import GridStereoOptions

GRID_LEVELS = LevelOptions(
    views=33, targets=1, sources=256, vertices=50_000, scales=(1,), iterations=50, cost_tolerance=1e-3,
    noise=4, smoothness=200_000, crease=0.055, damping=12, step=0.25, even_shading=False, source_zoom=2,
)  # fmt: skip
GENERAL_LEVELS = LevelOptions(
    views=64, targets=24, sources=4, vertices=150_000, scales=(1, 1), iterations=3,
    noise=10, smoothness=20_000, crease=0.3, damping=3, step=0.5, even_shading=True, source_zoom=1,
)  # fmt: skip


@dataclass(frozen=True)
class StageOptions:
    """What `fit_proxy` takes as `options`. A run folder does not record them.

    Attributes:
        grid_stereo: The depth map of a camera grid.
        triangulation: That depth map as a mesh.
        grid_levels: LM on a camera grid.
        stereo: The depth maps of any other capture.
        levels: LM on any other capture.
        poses: The refinement of poses, if the settings ask for it.
    """

    grid_stereo: GridStereoOptions = field(default_factory=GridStereoOptions)
    triangulation: TriangulationOptions = field(default_factory=TriangulationOptions)
    grid_levels: LevelOptions = GRID_LEVELS
    stereo: StereoOptions = field(default_factory=StereoOptions)
    levels: LevelOptions = GENERAL_LEVELS
    poses: PoseOptions = field(default_factory=PoseOptions)
