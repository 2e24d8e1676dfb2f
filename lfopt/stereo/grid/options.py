"""The options of stereo on a camera grid."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GridStereoOptions:
    """How the depth map of a camera grid is measured.

    Attributes:
        view_groups: Whether a pixel may be matched on a half-plane or a line of views, which see round an occluder.
        trim_outlines: Whether pixels that an object only touches go to the background.
        detail: Whether the fine texture is matched besides the colours, by the sweep and by LM.
        step_cost: The semi-global penalty for one plane between neighbouring pixels; 32 is one grey level.
        jump_cost: The same for any larger change. With both at 0, each pixel stands alone.
    """

    view_groups: bool = True
    trim_outlines: bool = True
    detail: bool = True
    step_cost: int = 64
    jump_cost: int = 450
