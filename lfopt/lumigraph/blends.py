"""The two ways to put a view together, and the constants of the soft one. docs/renderer.md describes both."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

from lfopt.errors import InputError

LAYER_RADIUS = 4  # pixels from an outline within which its other side is blended too
WINDOW = 2 * LAYER_RADIUS + 1
LEAST_PARALLAX = 1.0  # pixels between the two sides, from which the other one fades in
OVERHANG = 0.02  # share of a source's shorter side by which its border is continued outwards
LEAST_ANGLE = 1e-8  # keeps the weight finite for a source at the target's own place
SPREAD_RIDGE = 0.1  # of the variance of the sources' directions; keeps the regression finite for sources on a line
LEAST_FACTOR = 0.1  # by which the regression multiplies a weight, so that no colour overshoots
LEAST_SEEN = 0.01  # in sources; keeps a layer that none sees in the running
HIDDEN_TRUST = 400.0  # a source vouches for a colour until its visibility falls below the inverse of this
ENOUGH_TRUST = 0.5  # of one source, below which a colour gives way to its surroundings
DOUBT = 100.0  # the sources' variance, in grey levels squared, at which they half disagree


@dataclass(frozen=True)
class Blend:
    """The plain blend of `weights`.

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
    """The default preset's blend. `fit_blend` fits the numbers from `favour` on to a scene.

    Attributes:
        cutouts: Whether the photographs' alpha is the object's. Else it weighs their pixels.
        favour: The power of a source's share of the view that multiplies its weight.
        hidden_by: The pixels of parallax by which the proxy lies before a point where a source has half lost it.
        feather: The share of a source's shorter side over which it fades out.
        ridge: Damps the regression of colour on direction. A large one leaves the weighted mean.
        other_side: Multiplies the weight of an outline's other side.
        noise: The spread of the sources' colours, in grey levels, below which neither side is the likelier.
        rim: How quickly an object turns opaque towards its mesh, from outside.
        sharpen: The share of the finest detail that is added again, as sampling and averaging take some away.
        soften_doubt: The share of it that is removed where the sources disagree.
        soften_outlines: The share of it that is removed on an outline.
        follow_exposure: A view's exposure is the mean of its sources', weighed by this power of their shares. At 0 it
            is steady along a path, and else it follows the nearest photographs.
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


def stored_blend(table: Mapping[str, Any]) -> Blend:
    """The blend that `asdict` made this table of."""
    for kind in (Blend, SoftBlend):
        if table.keys() <= {field.name for field in fields(kind)}:
            return kind(**table)
    raise InputError(f"This lfopt knows no blend with the settings {', '.join(table)}. Upgrade lfopt.")


def softened(blend: Blend, cutouts: bool) -> SoftBlend:
    """A soft blend as it is, or the unfitted one with a plain blend's choices."""
    return blend if isinstance(blend, SoftBlend) else SoftBlend(**asdict(blend), cutouts=cutouts)
