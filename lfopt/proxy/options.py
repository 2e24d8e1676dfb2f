"""The options of every stage of the default preset, for tests and ablations. Users choose `FitSettings`."""

from dataclasses import dataclass, field

from lfopt.meshing.surface import SurfaceOptions
from lfopt.meshing.triangulation import TriangulationOptions
from lfopt.proxy.grid_level import GridLevelOptions
from lfopt.proxy.poses.refinement import PoseOptions
from lfopt.proxy.surface.round import RoundOptions
from lfopt.stereo.depth_maps import StereoOptions
from lfopt.stereo.grid.options import GridStereoOptions

BLENDED_VIEWS = 12  # in the pictures of a run


@dataclass(frozen=True)
class StageOptions:
    """What `fit_proxy` takes as `options`. A run folder does not record them.

    Attributes:
        grid_stereo: The depth map of a camera grid.
        triangulation: That depth map as a mesh.
        grid_levels: LM on a camera grid.
        stereo: The depth maps of any other capture.
        surface: Those maps as a mesh.
        rounds: LM on that mesh, or on a given one.
        poses: The refinement of poses, if the settings ask for it.
    """

    grid_stereo: GridStereoOptions = field(default_factory=GridStereoOptions)
    triangulation: TriangulationOptions = field(default_factory=TriangulationOptions)
    grid_levels: GridLevelOptions = field(default_factory=GridLevelOptions)
    stereo: StereoOptions = field(default_factory=StereoOptions)
    surface: SurfaceOptions = field(default_factory=SurfaceOptions)
    rounds: RoundOptions = field(default_factory=RoundOptions)
    poses: PoseOptions = field(default_factory=PoseOptions)
