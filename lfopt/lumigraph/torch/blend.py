"""The plain lumigraph blend, and the paper's residual on top of it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lfopt.lumigraph.backend import Photo, PlainView
from lfopt.lumigraph.torch.batches import framed, map_alike
from lfopt.lumigraph.torch.sampling import (
    IMAGE_BYTES,
    Chunk,
    Points,
    Sample,
    SourceStack,
    Warp,
    squared_length,
    visibility,
)
from lfopt.lumigraph.torch.targets import Targets
from lfopt.lumigraph.torch.triangles import Rasteriser
from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.lumigraph.weights import COINCIDENT, FLOOR, FOCAL_RATIO, HIDDEN_WEIGHT, LEAST_ALPHA, source_table
from lfopt.scene import Camera

LEAST_SEEN = 1e-4  # of a pixel; keeps a division by the share that a source sees finite


def _closeness(stack: SourceStack, points: Points) -> Tensor:
    """Each source's weight for its angle and resolution, [S, N]; see `weights`."""
    (b, normal), (x, y, _) = stack.rays(points), points
    aa, bb = x * x + y * y + 1, squared_length(b)
    # For the rays a and b, tan(angle/2) = |a × b| / (|a||b| + a·b), which stays exact at tiny angles.
    adjacent = ((aa * bb).sqrt() + b[2]).addcmul(x, b[0]).addcmul(y, b[1])
    scale = adjacent * adjacent * aa
    penalty = squared_length(normal) * aa.maximum(stack.column[FOCAL_RATIO] ** 2 * bb)
    return scale / penalty.add(scale + 1e-9, alpha=COINCIDENT)


def _colour(sums: Tensor, points: Points) -> Tensor:
    """The colours [3, ...] of weighted sums of texels [4, ...]."""
    colour, alpha = sums.split(3)
    return colour * (255 * (points.inverse_depth > 0) / (alpha + FLOOR * LEAST_ALPHA))


def blend_sources(stack: SourceStack, points: Points, occluders: Sequence[Tensor] | None = None) -> Tensor:
    """The colours [3, N], or [3, B, 1, N] for a batch of targets."""
    sample = stack.look_up(points)
    weight = sample.feather() * _closeness(stack, points)
    if occluders:
        weight = weight * visibility(stack.occlusion(sample, occluders), HIDDEN_WEIGHT)
    return _colour(((weight + FLOOR) * sample.rgba).sum(-2, keepdim=weight.dim() > 2), points)


def blend_partly_seen(stack: SourceStack, points: Points, sample: Sample, seen: Tensor, gain: Tensor) -> Tensor:
    """The colours [3, N] of pixels of which the sources see the shares `seen` [S, N].

    `gain` [S, N] is how far their mean visibility lies above that of a hidden source.

    To scale the weights would not do: the last source to see a pixel would give all its colour until the last moment.
    So the pixel is cut into the parts that no source sees, that one sees, and so on, and each part is blended alone.
    """
    weight = sample.feather() * _closeness(stack, points)
    hidden = ((weight * HIDDEN_WEIGHT + FLOOR) * sample.rgba).sum(1, keepdim=True)
    more = weight * gain / seen.clamp(min=LEAST_SEEN) * sample.rgba
    order = seen.detach().argsort(dim=0, descending=True, stable=True)
    sums = torch.cat([hidden, more.gather(1, order.expand_as(more))], 1).cumsum(1)
    bounds = torch.cat([torch.ones_like(seen[:1]), seen.gather(0, order), torch.zeros_like(seen[:1])])
    return ((bounds[:-1] - bounds[1:]) * _colour(sums, points)).sum(1)


def warp_into(workspace: Workspace, cameras: Sequence[Camera], sources: Sequence[Sequence[Photo]]) -> Warp:
    """For sources whose occluders, if any, have their sizes."""
    tables = [
        source_table(ours, [photo.camera for photo in theirs]) for ours, theirs in zip(cameras, sources, strict=True)
    ]
    return Warp(workspace, cameras, tables, sources)


def shade(workspace: Workspace, views: Sequence[PlainView]) -> list[Tensor]:
    """See `Backend.shade`."""

    def shade_alike(alike: list[PlainView]) -> Sequence[Tensor]:
        cameras, images, sources, occluders = zip(*alike, strict=True)
        warp = warp_into(workspace, cameras, sources).occluded_by([each or () for each in occluders])
        depths = framed(images, warp.frame)
        colours = warp.map(lambda it: blend_sources(it.stack, it.points, it.occluders), slice(None), None, depths)
        return colours.movedim(0, 2).contiguous().unflatten(1, images[0].shape).unbind()

    return map_alike(
        workspace,
        shade_alike,
        views,
        kind=lambda view: (view.inverse_depth.shape, len(view.sources), not view.occluders),
        bytes_of=lambda view: IMAGE_BYTES * view.inverse_depth.numel(),
    )


class BlendComparison(Targets):
    """See `Backend.compare_blend`."""

    def __init__(
        self, workspace: Workspace, rasteriser: Rasteriser, targets: Sequence[Photo],
        sources: Sequence[Sequence[Photo]], step: float,
    ) -> None:  # fmt: skip
        super().__init__(warp_into(workspace, [target.camera for target in targets], sources), rasteriser)
        self._texels, self._step = framed([target.texels for target in targets], self._warp.frame), step

    def _residuals(self, chunk: Chunk, inverse_depths: Tensor) -> Tensor:
        colour, alpha = chunk.at(self._texels).split(3)
        blends = (blend_sources(chunk.stack, chunk.moved_to(depths).points) for depths in inverse_depths)
        return torch.stack([(alpha / 255 * blend - colour).abs().mean(0, keepdim=True) for blend in blends])

    def _errors(self, chunk: Chunk, differentiate: bool) -> Tensor:
        depth = chunk.points.inverse_depth
        (here,) = self._residuals(chunk, depth[None])
        if not differentiate:
            return here * here / 2
        farther = (depth - self._step).clamp(min=torch.finfo(depth.dtype).tiny)
        ahead, back = self._residuals(chunk, torch.stack([depth + self._step, farther]))
        slope = (ahead - back) / (2 * self._step)
        return torch.cat([here * here / 2, slope * here, slope * slope])
