"""The numbers of stereo that the efforts and the tests vary."""

from dataclasses import dataclass, field

from lfopt.stereo.completion import CompletionOptions
from lfopt.stereo.patch_match import PatchMatchOptions

# The longest random step of each sweep, in pixels of parallax. Finer levels start nearer to the answer.
FIRST_SWEEPS, COARSE_SWEEPS, FINE_SWEEPS = (4.0, 2.0, 2.0, 1.0), (2.0, 1.0, 1.0), (1.5, 0.7)


@dataclass(frozen=True)
class StereoOptions:
    """How depth maps are measured.

    Attributes:
        image_pixels: The most pixels of all views together. Larger captures are reduced as they are read.
        halvings: How often they are then halved, as long as two sizes remain.
        depth_pixels: About the most pixels that get a depth; the others lie between those of a lattice.
        dense_pixels: The most pixels of all views on a level at which every one gets a depth.
        last_sweeps: The longest random step of each sweep at the full size, in pixels of parallax.
        sources: How many views each is matched with.
        checks: How many views' maps each map is checked against.
        confirmations: How many of those must agree with a depth. 0 turns the check off.
        black_surround: Whether a black surround is taken for empty space.
        round_things: Whether surfaces of revolution are measured by their contours.
        sky: Whether a sky is looked for.
    """

    image_pixels: int = 40_000_000
    halvings: int = 0
    depth_pixels: int = 5_000_000
    dense_pixels: int = 300_000
    last_sweeps: tuple[float, ...] = FINE_SWEEPS
    sources: int = 5
    checks: int = 10
    confirmations: int = 2
    black_surround: bool = True
    round_things: bool = True
    sky: bool = True
    matching: PatchMatchOptions = field(default_factory=PatchMatchOptions)
    completion: CompletionOptions = field(default_factory=CompletionOptions)
