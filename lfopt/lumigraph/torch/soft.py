"""The soft blend. `Backend.shade_softly` defines it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lfopt.lumigraph import blends
from lfopt.lumigraph.backend import Mixture, Shading, Source
from lfopt.lumigraph.blends import LAYER_RADIUS, OVERHANG, WINDOW, SoftBlend
from lfopt.lumigraph.torch.sampling import SAMPLE_BYTES, Points, SourceStack, unproject
from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.lumigraph.weights import CENTRE, FADE, GAIN, WEIGHT, mixture_table
from lfopt.scene import Camera

VARIANCE, TRUST, CONFIDENCE = 4, 5, 6  # the rows of a layer's values that follow its four channels


def _windows(image: Tensor, reduction: str) -> Tensor:
    """The `amax`, `amin` or `sum` of each window that fits inside the image."""
    columns = getattr(image.unfold(0, WINDOW, 1), reduction)(-1)
    return getattr(columns.unfold(1, WINDOW, 1), reduction)(-1)


def _layers(inverse_depth: Tensor, mixture: Mixture) -> tuple[list[tuple[Tensor, Tensor]], Tensor, Tensor]:
    """Each layer's inverse depths and weights, the other side's share, and the opacity; all with a border of 1."""
    depths = pad(inverse_depth[None], (LAYER_RADIUS + 1,) * 4, "replicate")[0]
    own = depths[LAYER_RADIUS:-LAYER_RADIUS, LAYER_RADIUS:-LAYER_RADIUS]
    near, count = _windows(depths, "amax"), _windows((depths > 0).to(depths.dtype), "sum")
    far = _windows(depths.where(depths > 0, 1e30), "amin").minimum(near)
    jump = (near + far - 2 * own) * (own > 0)
    gap = jump * mixture.parallax
    mean_gap = (_windows(depths, "sum") / count.clamp(min=1) - own) * mixture.parallax
    contour = (mean_gap * gap / (gap * gap + 1e-6)).clamp(0, 1) * (gap.abs() / blends.LEAST_PARALLAX - 1).clamp(0, 1)
    layers = [
        (own.where(own > 0, near), count.clamp(max=1) * (1.001 - contour)),
        (own + jump, contour * mixture.blend.other_side),
    ]
    return layers, contour, ((own > 0) + count * (mixture.blend.rim / WINDOW**2)).clamp(max=1)


def _balanced(weight: Tensor, p: Tensor, q: Tensor, ridge: float) -> Tensor:
    """The weights [S, N], shifted so that the mean of the directions (p, q) comes nearer to 0."""
    weight = weight / (weight.sum(0) + 1e-30)
    mean_p, mean_q = (weight * p).sum(0), (weight * q).sum(0)
    p, q = p - mean_p, q - mean_q
    pp, pq, qq = (weight * p * p).sum(0), (weight * p * q).sum(0), (weight * q * q).sum(0)
    damping = (pp + qq) * blends.SPREAD_RIDGE + (mean_p * mean_p + mean_q * mean_q) * ridge + 1e-14
    pp, qq = pp + damping, qq + damping
    determinant = pp * qq - pq * pq
    by_p, by_q = (qq * mean_p - pq * mean_q) / determinant, (pp * mean_q - pq * mean_p) / determinant
    return weight * (1 - p * by_p - q * by_q).clamp(min=blends.LEAST_FACTOR)


def _blend(stack: SourceStack, occluders: Sequence[Tensor], blend: SoftBlend, points: Points) -> Tensor:
    """A layer's values, [7, N]."""
    column, sample = stack.column, stack.look_up(points)
    margin = (sample.margin + OVERHANG).clamp(min=0)
    hidden = stack.occlusion(sample, occluders).clamp(min=0) * (blend.occlusion / blend.hidden_by)
    visible = 1 / (hidden * hidden + 1)
    trusted = (margin / OVERHANG).clamp(max=1) * (visible * blends.HIDDEN_TRUST).clamp(max=1) * column[FADE]
    seen = (margin / (blend.feather + OVERHANG)).clamp(max=1).square().square() * visible * column[FADE]

    ours = torch.stack([points.x, points.y, torch.ones_like(points.x)])[:, None]
    theirs = ours - points.inverse_depth * column[CENTRE : CENTRE + 3]
    turn = theirs * (theirs.square().sum(0) + 1e-20).rsqrt() - ours * ours.square().sum(0).rsqrt()
    weight = seen * column[WEIGHT] * (turn.square().sum(0) + blends.LEAST_ANGLE**2).rsqrt()
    weight = _balanced(weight, turn[0], turn[1], blend.ridge)

    rgba = sample.rgba
    rgba[:3] *= column[GAIN:]
    opacity = (rgba[3] / 255).clamp(min=float(blend.cutouts))
    total = (weight * opacity).sum(0) + 1e-30
    mean = (weight * rgba).sum(1) / total
    squares = (weight * rgba[:3].mean(0).square() / (opacity + 1e-9)).sum(0) / total
    variance = (squares - mean[:3].mean(0).square()).clamp(min=0)
    trust = ((trusted * opacity).sum(0) / blends.ENOUGH_TRUST).clamp(max=1)
    confidence = ((seen * opacity).sum(0) + blends.LEAST_SEEN) * (variance + blend.noise**2).rsqrt()
    return torch.cat([mean, torch.stack([variance, trust, confidence])])


def _blurred(planes: Tensor) -> Tensor:
    """The binomial mean of 3 × 3 pixels, without the border."""
    rows = planes[:, :-2] + 2 * planes[:, 1:-1] + planes[:, 2:]
    return (rows[..., :-2] + 2 * rows[..., 1:-1] + rows[..., 2:]) / 16


def shade_softly(
    workspace: Workspace, camera: Camera, inverse_depth: Tensor, sources: Sequence[Source], mixture: Mixture
) -> Shading:
    blend, table = mixture.blend, workspace.tensor(mixture_table(camera, sources, mixture))
    stack = SourceStack(table, [source.photo.texels[None] for source in sources])
    occluders = [source.occluder for source in sources]
    to_ray = np.linalg.inv(camera.widened(1).K)[:2].ravel().tolist()
    layers, contour, opacity = _layers(inverse_depth, mixture)
    sums = contour.new_zeros(CONFIDENCE + 1, contour.numel())
    for depths, weights in layers:
        places = (weights.flatten() > 0).nonzero()[:, 0]
        for run in workspace.chunks(len(places), SAMPLE_BYTES * len(sources)):
            place = places[run]
            points = unproject(to_ray, camera.width + 2, place, depths.flatten()[place])
            values = _blend(stack, occluders, blend, points)
            weight = values[CONFIDENCE] * weights.flatten()[place]
            sums[:, place] += torch.cat([values[:CONFIDENCE] * weight, weight[None]])
    planes = (sums[:CONFIDENCE] / (sums[CONFIDENCE] + 1e-30)).view(CONFIDENCE, *contour.shape)

    inner, blurred = planes[:, 1:-1, 1:-1], _blurred(planes)
    doubt = blurred[VARIANCE] / (blurred[VARIANCE] + blends.DOUBT)
    soften = doubt * blend.soften_doubt + contour[1:-1, 1:-1] * blend.soften_outlines - blend.sharpen
    soften = soften * (16 * blurred[TRUST] - 15).clamp(0, 1)  # not beside a hole
    rgba = inner[:4].lerp(blurred[:4], soften).clamp(0, 255) * opacity[1:-1, 1:-1]
    return Shading(rgba[:3].permute(1, 2, 0).contiguous(), rgba[3] / 255, inner[TRUST].contiguous())
