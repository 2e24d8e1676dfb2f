"""The plain lumigraph blend, and the paper's residual on top of it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lfopt.lumigraph.backend import Displaced, Photo
from lfopt.lumigraph.torch.sampling import Points, Sample, SourceStack, Warp, squared_length, visibility
from lfopt.lumigraph.torch.workspace import Workspace, advises_on_full_memory
from lfopt.lumigraph.weights import COINCIDENT, FLOOR, FOCAL_RATIO, HIDDEN_WEIGHT, LEAST_ALPHA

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
    """The colours [3, N]."""
    sample = stack.look_up(points)
    weight = sample.feather() * _closeness(stack, points)
    if occluders is not None:
        weight = weight * visibility(stack.occlusion(sample, occluders), HIDDEN_WEIGHT)
    return _colour(((weight + FLOOR) * sample.rgba).sum(1), points)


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


def shade(warp: Warp, inverse_depth: Tensor, occluders: Sequence[Tensor] | None) -> Tensor:
    """See `Backend.shade`."""
    colours = [blend_sources(warp.stack, points, occluders).T for _, _, points in warp.chunks(inverse_depth)]
    return torch.cat(colours).view(warp.camera.height, warp.camera.width, 3)


@advises_on_full_memory
class BlendComparison:
    """See `Backend.compare_blend`."""

    def __init__(self, workspace: Workspace, target: Photo, sources: Sequence[Photo]) -> None:
        self._warp, self._target = Warp(workspace, target.camera, sources), target.texels.flatten(1)

    def _errors(self, inverse_depth: Tensor, pixel: Tensor | None = None) -> Tensor:
        errors = inverse_depth.new_empty(inverse_depth.numel())
        for run, index, points in self._warp.chunks(inverse_depth, pixel):
            colour, alpha = self._target[:, index].split(3)
            errors[run] = (alpha / 255 * blend_sources(self._warp.stack, points) - colour).abs().mean(0)
        return errors

    def residuals(self, inverse_depth: Tensor) -> Tensor:
        return self._errors(inverse_depth)[:, None]

    def cost(self, inverse_depth: Tensor) -> float:
        return float(self._errors(inverse_depth).square().sum(dtype=self._warp.workspace.sum_type)) / 2

    def differences(self, inverse_depth: Tensor, residuals: Tensor, displaced: Displaced) -> Tensor:
        moved, pixel = displaced.inverse_depth, displaced.pixel
        errors = residuals[pixel, 0].expand_as(moved).clone()
        changed = (moved != inverse_depth.flatten()[pixel]).nonzero(as_tuple=True)
        errors[changed] = self._errors(moved[changed], pixel[changed[2]])
        return (errors[:, 0] - errors[:, 1]).T[..., None]

    def along_rays(self, inverse_depth: Tensor, step: float) -> tuple[Tensor, Tensor]:
        farther = (inverse_depth - step).clamp(min=torch.finfo(inverse_depth.dtype).tiny)
        slope = ((self._errors(inverse_depth + step) - self._errors(farther)) / (2 * step)).view_as(inverse_depth)
        return slope * self._errors(inverse_depth).view_as(inverse_depth), slope * slope
