"""The soft blend. `Backend.shade_softly` defines it."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lfopt.lumigraph import blends
from lfopt.lumigraph.backend import Shading, SoftView
from lfopt.lumigraph.blends import LAYER_RADIUS, OVERHANG, WINDOW, SoftBlend
from lfopt.lumigraph.torch.batches import listed, map_alike
from lfopt.lumigraph.torch.sampling import IMAGE_BYTES, Chunk, Warp
from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.lumigraph.weights import CENTRE, FADE, GAIN, WEIGHT, mixture_table

VARIANCE, TRUST, CONFIDENCE = 4, 5, 6  # the rows of a layer's values that follow its four channels


def _windows(image: Tensor, reduction: str) -> Tensor:
    """The `amax`, `amin` or `sum` of each window that fits inside the images [B, H, W]."""
    columns = getattr(image.unfold(1, WINDOW, 1), reduction)(-1)
    return getattr(columns.unfold(2, WINDOW, 1), reduction)(-1)


def _layers(
    inverse_depth: Tensor, parallax: Tensor, blend: SoftBlend
) -> tuple[list[tuple[Tensor, Tensor]], Tensor, Tensor]:
    """Each layer's inverse depths and weights, the other side's share, and the opacity; all with a border of 1."""
    depths = pad(inverse_depth, (LAYER_RADIUS + 1,) * 4, "replicate")
    own = depths[:, LAYER_RADIUS:-LAYER_RADIUS, LAYER_RADIUS:-LAYER_RADIUS]
    near, count = _windows(depths, "amax"), _windows((depths > 0).to(depths.dtype), "sum")
    far = _windows(depths.where(depths > 0, 1e30), "amin").minimum(near)
    jump = (near + far - 2 * own) * (own > 0)
    gap = jump * parallax
    mean_gap = (_windows(depths, "sum") / count.clamp(min=1) - own) * parallax
    contour = (mean_gap * gap / (gap * gap + 1e-6)).clamp(0, 1) * (gap.abs() / blends.LEAST_PARALLAX - 1).clamp(0, 1)
    layers = [
        (own.where(own > 0, near), count.clamp(max=1) * (1.001 - contour)),
        (own + jump, contour * blend.other_side),
    ]
    return layers, contour, ((own > 0) + count * (blend.rim / WINDOW**2)).clamp(max=1)


def _total(values: Tensor) -> Tensor:
    """Over the sources."""
    return values.sum(-2, keepdim=True)


def _balanced(weight: Tensor, p: Tensor, q: Tensor, ridge: float) -> Tensor:
    """The weights [B, S, N], shifted so that the mean of the directions (p, q) comes nearer to 0."""
    weight = weight / (_total(weight) + 1e-30)
    mean_p, mean_q = _total(weight * p), _total(weight * q)
    p, q = p - mean_p, q - mean_q
    pp, pq, qq = _total(weight * p * p), _total(weight * p * q), _total(weight * q * q)
    damping = (pp + qq) * blends.SPREAD_RIDGE + (mean_p * mean_p + mean_q * mean_q) * ridge + 1e-14
    pp, qq = pp + damping, qq + damping
    determinant = pp * qq - pq * pq
    by_p, by_q = (qq * mean_p - pq * mean_q) / determinant, (pp * mean_q - pq * mean_p) / determinant
    return weight * (1 - p * by_p - q * by_q).clamp(min=blends.LEAST_FACTOR)


def _blend(blend: SoftBlend, skies: Tensor, chunk: Chunk) -> Tensor:
    """A layer's values, [7, B, 1, N]. `skies` [B] are the views' `Mixture.sky`."""
    stack, points = chunk.stack, chunk.points
    column, sample = stack.column, stack.look_up(points)
    margin = (sample.margin + OVERHANG).clamp(min=0)
    hidden = stack.occlusion(sample, chunk.occluders).clamp(min=0) * (blend.occlusion / blend.hidden_by)
    sky = chunk.of(skies)
    hidden = hidden * (1 + blends.SKY_HIDDEN * ((points.inverse_depth - sky).abs() < blends.SKY_BAND * sky))
    visible = 1 / (hidden * hidden + 1)
    trusted = (margin / OVERHANG).clamp(max=1) * (visible * blends.HIDDEN_TRUST).clamp(max=1) * column[FADE]
    seen = (margin / (blend.feather + OVERHANG)).clamp(max=1).square().square() * visible * column[FADE]

    ours = torch.stack([points.x, points.y, torch.ones_like(points.x)])
    theirs = ours - points.inverse_depth * column[CENTRE : CENTRE + 3]
    turn = theirs * (theirs.square().sum(0) + 1e-20).rsqrt() - ours * ours.square().sum(0).rsqrt()
    weight = seen * column[WEIGHT] * (turn.square().sum(0) + blends.LEAST_ANGLE**2).rsqrt()
    weight = _balanced(weight, turn[0], turn[1], blend.ridge)

    rgba = sample.rgba
    blown_out = (rgba[:3] - blends.BLOWN_OUT).clamp(min=0) * ((sky > 0) / (255 - blends.BLOWN_OUT))
    rgba[:3] *= column[GAIN:] + blown_out * (1 - column[GAIN:]).clamp(min=0)
    opacity = (rgba[3] / 255).clamp(min=float(blend.cutouts))
    total = _total(weight * opacity) + 1e-30
    mean = _total(weight * rgba) / total
    squares = _total(weight * rgba[:3].mean(0).square() / (opacity + 1e-9)) / total
    variance = (squares - mean[:3].mean(0).square()).clamp(min=0)
    trust = (_total(trusted * opacity) / blends.ENOUGH_TRUST).clamp(max=1)
    confidence = (_total(seen * opacity) + blends.LEAST_SEEN) * (variance + blend.noise**2).rsqrt()
    return torch.cat([mean, torch.stack([variance, trust, confidence])])


def _blurred(planes: Tensor) -> Tensor:
    """The binomial mean of 3 × 3 pixels, without the border."""
    rows = planes[:, :, :-2] + 2 * planes[:, :, 1:-1] + planes[:, :, 2:]
    return (rows[..., :-2] + 2 * rows[..., 1:-1] + rows[..., 2:]) / 16


def _shade_alike(workspace: Workspace, views: list[SoftView]) -> list[Shading]:
    blend, mixtures = views[0].mixture.blend, [view.mixture for view in views]
    tables = [mixture_table(view.camera, view.sources, view.mixture) for view in views]
    photos = [[source.photo for source in view.sources] for view in views]
    warp = Warp(workspace, [view.camera.widened(1) for view in views], tables, photos)
    warp = warp.occluded_by([[source.occluder for source in view.sources] for view in views])
    numbers = [(it.parallax, it.blend.sharpen, it.blend.soften_doubt, it.blend.soften_outlines) for it in mixtures]
    parallax, sharpen, soften_doubt, soften_outlines = workspace.tensor(np.array(numbers).T[..., None, None])
    skies = workspace.tensor(np.array([it.sky for it in mixtures]))

    layers, contour, opacity = _layers(torch.stack([view.inverse_depth for view in views]), parallax, blend)
    sums = contour.new_zeros(CONFIDENCE + 1, *contour.flatten(1).shape)
    for depths, weights in layers:
        pixel = listed(weights.flatten(1) > 0)
        values = warp.map(partial(_blend, blend, skies), slice(None), pixel, depths.flatten(1).gather(1, pixel))
        values[CONFIDENCE] *= weights.flatten(1).gather(1, pixel)
        values[:CONFIDENCE] *= values[CONFIDENCE]
        sums.scatter_add_(2, pixel.expand_as(values), values)
    planes = (sums[:CONFIDENCE] / (sums[CONFIDENCE] + 1e-30)).view(CONFIDENCE, *contour.shape)

    inner, blurred = planes[..., 1:-1, 1:-1], _blurred(planes)
    doubt = blurred[VARIANCE] / (blurred[VARIANCE] + blends.DOUBT)
    soften = doubt * soften_doubt + contour[:, 1:-1, 1:-1] * soften_outlines - sharpen
    soften = soften * (16 * blurred[TRUST] - 15).clamp(0, 1)  # not beside a hole
    rgba = inner[:4].lerp(blurred[:4], soften).clamp(0, 255) * opacity[:, 1:-1, 1:-1]
    return list(map(Shading, rgba[:3].movedim(0, 3).contiguous(), rgba[3] / 255, inner[TRUST].contiguous()))


def shade_softly(workspace: Workspace, views: Sequence[SoftView]) -> list[Shading]:
    def kind(view: SoftView) -> Hashable:
        unfiltered = replace(view.mixture.blend, sharpen=0, soften_doubt=0, soften_outlines=0)
        return view.inverse_depth.shape, len(view.sources), unfiltered

    work = partial(_shade_alike, workspace)
    return map_alike(workspace, work, views, kind, lambda view: 2 * IMAGE_BYTES * view.inverse_depth.numel())
