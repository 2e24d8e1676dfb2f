"""The two ways to put a view together, and the constants of the soft one. docs/renderer.md describes both."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

from lfopt.errors import InputError

LAYER_RADIUS = 4  # pixels from an occluding contour within which both sides are shaded; more forgives a worse proxy
WINDOW = 2 * LAYER_RADIUS + 1  # pixels a side
LEAST_PARALLAX = 1.0  # pixels between two sides from which the other fades in; with less, both show the same texels
OVERHANG = 0.02  # share of a source's shorter side by which its border is extended, to cover slivers that none sees
LEAST_ANGLE = 1e-8  # radians; keeps the weight finite for a source at the target's own place
SPREAD_RIDGE = 0.1  # share of the variance of the sources' directions; keeps the regression finite if they lie in line
LEAST_FACTOR = 0.1  # the least by which the regression multiplies a weight; a negative weight would overshoot
LEAST_SEEN = 0.01  # in sources; gives a layer that no source sees a little weight, so that the sum is never 0
HIDDEN_TRUST = 400.0  # a source is fully trusted down to a visibility of 1 over this; lower makes more pixels holes
ENOUGH_TRUST = 0.5  # in sources; a pixel with less trust is partly a hole, and is filled from its surroundings
DOUBT = 100.0  # grey levels squared; the variance between sources at which half of `soften_doubt` applies
HALO = 0.002  # share of a source's side; the scale of the margin round its contours, which may show the nearer object
FULL_TRUST_FADE = 0.06  # a steady source fills holes from this fade on, for a faint photograph is better than a blur
SKY_PARALLAX = 0.25  # pixels that the sky has in the farthest view; at none, no source would be nearer than another
SKY_BAND = 0.01  # share of the sky's inverse depth within which a layer is the sky, which allows for rounding
SKY_HIDDEN = 1e4  # multiplies the parallax that hides the sky, or a source would paint its own skyline there
SKY_FILL = 1e-3  # the weight of the mesh's colours in the sky's holes; they count only if no source sees any sky
# The share of a picture's side round the mesh that is not drawn at infinity, nor read for it. It may show a spire or a
# twig that the mesh lacks.
SKY_MARGIN = 0.008
BLOWN_OUT = 240.0  # under a sky, the grey level from which a gain darkens less, since the true level may be far higher
SKY_DIP = 0.05  # the sine of the angle by which the sky reaches under the horizon, which is known no better


@dataclass(frozen=True)
class Blend:
    """The plain blend, whose weights the module `weights` defines.

    Attributes:
        sources: How many views are blended.
        occlusion: Whether a source that the proxy hides loses its weight.
        fill: Whether pixels that the proxy misses are given a depth. Else they are empty.
    """

    sources: int = 8
    occlusion: bool = True
    fill: bool = True


@dataclass(frozen=True)
class SoftBlend(Blend):
    """The default preset's blend. `fit_blend` fits the fields from `favour` on to a scene, except `feather`.

    Attributes:
        cutouts: Whether the photographs' alpha is the object's. Else it is a mask, which weights their pixels.
        favour: A source's weight is multiplied by its share of the view to this power.
        hidden_by: A source's visibility is ½ where the proxy lies this many pixels of parallax in front of the point.
        feather: The share of a source's shorter side over which it fades out.
        ridge: Damps the regression of colour on direction. A large one leaves the weighted mean.
        other_side: Multiplies the weight of the other side of an occluding contour.
        noise: The spread of the sources' colours, in grey levels, below which neither side of a contour is preferred.
        rim: How quickly opacity rises as a pixel outside the mesh's silhouette comes nearer to it.
        sharpen: The share of the finest detail that is added again, as sampling and averaging take some away.
        soften_doubt: The share of it that is removed where the sources disagree.
        soften_outlines: The share of it that is removed on an occluding contour.
        follow_exposure: A view's exposure is the mean of its sources', weighted by this power of their shares. At 0 it
            is steady along a path, and else it follows the nearest photographs.
        zenith: The unit vector to it in a scene with a sky. What the mesh misses over the horizon is then at infinity.
        steady: Whether the measures against ghost outlines and flicker are taken. Earlier releases' runs lack them.
    """

    cutouts: bool = False
    favour: float = 0.2
    hidden_by: float = 1.0
    feather: float = 0.015
    ridge: float = 0.5
    other_side: float = 0.7
    noise: float = 10.0
    rim: float = 1.4
    sharpen: float = 0.4
    soften_doubt: float = 0.6
    soften_outlines: float = 0.6
    follow_exposure: float = 1.5
    zenith: tuple[float, ...] | None = None
    steady: bool = False


def stored_blend(table: Mapping[str, Any]) -> Blend:
    """The inverse of `asdict`, for a blend that a run stored."""
    if table.get("zenith"):
        table = {**table, "zenith": tuple(table["zenith"])}
    for kind in (Blend, SoftBlend):
        if table.keys() <= {field.name for field in fields(kind)}:
            return kind(**table)
    raise InputError(f"This lfopt knows no blend with the settings {', '.join(table)}. Upgrade lfopt.")


def softened(blend: Blend, cutouts: bool, steady: bool = True) -> SoftBlend:
    """`blend` if it is soft, or else an unfitted soft blend with the same sources, occlusion and fill."""
    return blend if isinstance(blend, SoftBlend) else SoftBlend(**asdict(blend), cutouts=cutouts, steady=steady)
