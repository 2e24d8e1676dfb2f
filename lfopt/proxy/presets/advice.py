"""What the user should know about a scene that gives the default preset little to go on."""

from collections.abc import Sequence

import numpy as np

from lfopt.lumigraph import rasterize
from lfopt.lumigraph.weights import parallax_scale
from lfopt.scene import Camera, Mesh
from lfopt.stereo.posed_image import PosedImage

CONTRAST = 2  # grey levels across a few pixels that count as texture
LEAST_TEXTURE = 0.002  # share of the pixels
FAR_SHARE = 0.05  # of the reference view
FAR_PARALLAX = 1.0  # pixels across the whole rig

NO_TEXTURE = "The photos have almost no texture, so their depth cannot be measured. The mesh is a guess."
NO_SURFACE = (
    "The views agree on no surface, so the fit started from a flat plane. Check the poses and the depth range; "
    "if the poses are a few pixels off, try `refine_cameras=True`."
)


def has_texture(images: Sequence[PosedImage]) -> bool:
    def share(image: PosedImage) -> float:
        sample = image.rgba[::3, ::3].astype(np.int16)
        steps = [(np.abs(np.diff(sample, axis=axis)) > CONTRAST).any(-1) for axis in (0, 1)]
        return max(step.sum() / max(step.size, 1) for step in steps)

    return any(share(image) > LEAST_TEXTURE for image in images)


def far_background(mesh: Mesh, cameras: Sequence[Camera]) -> tuple[str, ...]:
    """A warning if much of the first camera's view is too far away to show parallax."""
    inverse_depth = rasterize(mesh, cameras[0]).inverse_depth
    parallax = inverse_depth * max(parallax_scale(cameras[0], other) for other in cameras)
    share = float(np.mean((inverse_depth > 0) & (parallax < FAR_PARALLAX)))
    if share < FAR_SHARE:
        return ()
    return (
        f"{share:.0%} of the reference view is too far away to show parallax. It renders well, but the mesh puts it "
        "at a finite distance that means nothing.",
    )
