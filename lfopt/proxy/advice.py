"""What the user should know about a scene that gives a fit little to go on."""

from collections.abc import Sequence

import numpy as np

from lfopt.formats.text import some_of
from lfopt.lumigraph import rasterize
from lfopt.lumigraph.weights import parallax_scale
from lfopt.scene import Camera, Mesh
from lfopt.stereo.packed_maps import MEASURED, DepthMaps
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.strays import confirmed_shares

CONTRAST = 2  # grey levels across a few pixels that count as texture, and not as rounding
LEAST_TEXTURE = 0.002  # of one view's pixels; a few marks on a plain wall are enough to match
LEAST_CONFIRMED = 0.15  # of the pixels that show something; below it, most of the mesh is interpolated
VAGUE_DEPTH = 0.25  # of its distance; if nine points in ten have a larger tolerance, the shape means nothing
FAR_PARALLAX = 1.0  # pixels across the whole rig, below which a depth cannot be told from infinity
FAR_SHARE = 0.05  # of the reference view; less is not worth a warning

NO_TEXTURE = "The photos have almost no texture, so their depth cannot be measured. The mesh is a guess."
NO_PARALLAX = (
    "The cameras hardly move, against the distance of the scene, so its depth is a guess. Turning on the spot shows no "
    "depth: walk sideways between photos."
)
NO_SURFACE = (
    "The views agree on no surface, so the fit started from a flat plane. Check that they overlap, and the poses and "
    "the depth range; if the poses are a few pixels off, try `refine_cameras=True`."
)
NO_DEPTH = frozenset({NO_TEXTURE, NO_PARALLAX, NO_SURFACE})


def has_texture(images: Sequence[PosedImage]) -> bool:
    def share(image: PosedImage) -> float:
        sample = image.rgba[::3, ::3].astype(np.int16)
        steps = [(np.abs(np.diff(sample, axis=axis)) > CONTRAST).any(-1) for axis in (0, 1)]
        return max(step.sum() / max(step.size, 1) for step in steps)

    return any(share(image) > LEAST_TEXTURE for image in images)


def doubts(depth_maps: DepthMaps, strays: Sequence[str]) -> tuple[str, ...]:
    """Warnings about depth maps that gave a surface. `strays` are the names of their `stray_views`."""
    left_out = (
        f"These views match no others, so the fit left them out: {some_of(strays, len(strays))}. Check their poses "
        "and their overlap."
    )
    return _doubts_of_depth(depth_maps) + ((left_out,) if strays else ())


def _doubts_of_depth(depth_maps: DepthMaps) -> tuple[str, ...]:
    maps = map(depth_maps.__getitem__, range(len(depth_maps)))
    vagueness = [
        each.tolerance[mask][::16] / each.inverse_depth()[mask][::16]
        for each in maps
        for mask in [each.kind == MEASURED]
    ]
    if np.quantile(np.concatenate(vagueness), 0.1) > VAGUE_DEPTH:
        return (NO_PARALLAX,)
    if (share := confirmed_shares(depth_maps).mean()) < LEAST_CONFIRMED:
        return (
            f"Only {share:.0%} of the pixels could be matched in other views, so most of the mesh is a guess. The "
            "photos overlap too little, have too little texture, or do not fit their poses.",
        )
    return ()


def cropped_mesh(share: float) -> str:
    return (
        f"The mesh covers only {100 * share:.2g} % of what the photos show and stays cropped, so the scores and "
        'pictures include surroundings that it lacks: to score the object alone, use `isolate="auto"`.'
    )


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
