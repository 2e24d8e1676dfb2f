"""The options of stereo on a camera grid."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GridStereoOptions:
    """How the depth map of a camera grid is measured.

    Attributes:
        view_groups: Whether a pixel may be matched on a half-plane or a line of views, which see round an occluder.
        visibility: Whether a second sweep follows, on the views that the first found to see each point.
        weighted_median: Whether steps in depth are drawn to the image's edges.
        place_contours: Whether each pixel on an occluding contour goes to the surface that covers most of it.
        parallax_coverage: Whether the background that slides behind such a pixel tells that too, besides its colour.
        detail: Whether the fine texture is matched besides the colours, by the sweep and by LM.
        step_cost: The semi-global penalty for one plane between neighbours of one colour; 32 is one grey level.
        jump_cost: The same for any larger change. With both at 0, each pixel stands alone.
    """

    view_groups: bool = True
    visibility: bool = True
    weighted_median: bool = True
    place_contours: bool = True
    parallax_coverage: bool = True
    detail: bool = True
    step_cost: int = 96
    jump_cost: int = 900
