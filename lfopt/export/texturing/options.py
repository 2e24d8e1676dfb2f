"""The options of texturing."""

from dataclasses import dataclass

SMALLEST_SIDE, LARGEST_SIDE = 64, 16384  # texels; desktop GPUs take no larger texture


@dataclass(frozen=True)
class TextureOptions:
    """How a mesh is textured.

    Attributes:
        side: The texture's width and height. Unless given, the least power of two that keeps the photographs'
            detail, up to `largest_chosen_side`.
        largest_chosen_side: Every phone's GPU takes this.
        even_exposure: Whether each view gets a gain for each channel.
        levelling: Steps of smoothing over the mesh for what is left between a view and the others. 0 leaves it.
        correction: Whether the blend is drawn into the views and corrected by its errors there.
    """

    side: int | None = None
    largest_chosen_side: int = 4096
    even_exposure: bool = True
    levelling: int = 12
    correction: bool = True
