"""The robust comparison of a target with each of its sources. `cpu.sources` defines the loss and the weights."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lfopt.lumigraph.backend import Displaced, Photo
from lfopt.lumigraph.torch.sampling import Points, Warp, charbonnier_root, visibility
from lfopt.lumigraph.torch.workspace import Workspace, advises_on_full_memory
from lfopt.lumigraph.weights import GAIN_LIMIT, LEAST_ALPHA, PARALLAX, STEEPEST_PARALLAX


def _straight(rgba: Tensor) -> Tensor:
    """The colours [3, ...] of premultiplied texels [4, ...]."""
    return rgba[:3] * (255 / (rgba[3] + LEAST_ALPHA))


def _steepness(inverse_depth: Tensor) -> Tensor:
    """The gradient of inverse depth [H·W], from the smaller of each two one-sided differences, so it ignores jumps."""
    here = inverse_depth.flatten()
    index = torch.arange(len(here), device=here.device)

    def change(offset: int) -> Tensor:
        return (here[(index + offset).clamp(0, len(here) - 1)] - here).abs()

    width = inverse_depth.shape[1]
    return change(-1).minimum(change(1)).maximum(change(-width).minimum(change(width)))


@advises_on_full_memory
class SourceComparison:
    """See `Backend.compare_sources`."""

    def __init__(
        self,
        workspace: Workspace,
        target: Photo,
        inverse_depth: Tensor,
        sources: Sequence[Photo],
        occluders: Sequence[Tensor],
        noise: float,
    ) -> None:
        self._warp, self._target, self._noise = Warp(workspace, target.camera, sources), target.texels.flatten(1), noise
        self._weights = inverse_depth.new_empty(len(sources), inverse_depth.numel(), dtype=torch.uint8)
        ours, theirs = inverse_depth.new_ones(2, 3, len(sources), dtype=workspace.sum_type)
        steepness, stack = _steepness(inverse_depth) / STEEPEST_PARALLAX, self._warp.stack
        for run, _, points in self._warp.chunks(inverse_depth):
            sample, opacity = stack.look_up(points), self._target[3, run] / 255 * (points.inverse_depth > 0)
            facing = (1 - steepness[run] * stack.column[PARALLAX]).clamp(0, 1)
            visible = sample.feather() * visibility(stack.occlusion(sample, occluders), 0)
            weight = visible * facing * opacity * sample.rgba[3]
            self._weights[:, run] = weight.round()
            ours += (weight * self._colour(run)).sum(2)
            theirs += (weight * _straight(sample.rgba)).sum(2)
        self._gains = (ours / theirs).clamp(1 / GAIN_LIMIT, GAIN_LIMIT).float()[..., None]

    def _colour(self, pixel: Tensor | slice) -> Tensor:
        """The target's colours, [3, 1, N]."""
        return _straight(self._target[:, pixel])[:, None]

    def _seen(self, points: Points) -> Tensor:
        """The sources' colours at the target's exposure, [3, S, N]."""
        return self._gains * _straight(self._warp.stack.look_up(points).rgba)

    def _change(self, points: Points, ahead: Tensor, back: Tensor) -> Tensor:
        """The residuals at the inverse depths `ahead`, minus those at `back`."""
        return self._seen(points._replace(inverse_depth=ahead)) - self._seen(points._replace(inverse_depth=back))

    def _weight(self, pixel: Tensor | slice, residual: Tensor) -> Tensor:
        """The weight in the normal equations, [S, N]."""
        return self._weights[:, pixel] / (255 * charbonnier_root(residual, self._noise))

    def cost(self, inverse_depth: Tensor) -> float:
        total = inverse_depth.new_zeros((), dtype=self._warp.workspace.sum_type)
        for run, _, points in self._warp.chunks(inverse_depth):
            root = charbonnier_root(self._seen(points) - self._colour(run), self._noise)
            total += (self._weights[:, run] * (root - 1)).sum()
        return float(total) * self._noise**2 / 255

    def residuals(self, inverse_depth: Tensor) -> Tensor:
        residuals = inverse_depth.new_empty(inverse_depth.numel(), len(self._weights), 3)
        for run, _, points in self._warp.chunks(inverse_depth):
            here = self._seen(points) - self._colour(run)
            residuals[run] = (self._weight(run, here).sqrt() * here).permute(2, 1, 0)
        return residuals.flatten(1)

    def differences(self, inverse_depth: Tensor, residuals: Tensor, displaced: Displaced) -> Tensor:
        values = residuals.new_empty(len(displaced.pixel), len(displaced.inverse_depth), len(self._weights), 3)
        for run, pixel, points in self._warp.chunks(inverse_depth.flatten()[displaced.pixel], displaced.pixel):
            root = self._weight(pixel, self._seen(points) - self._colour(pixel)).sqrt()
            for move, sides in enumerate(displaced.inverse_depth[..., run]):
                values[run, move] = (root * self._change(points, *sides)).permute(2, 1, 0)
        return values.flatten(2)

    def along_rays(self, inverse_depth: Tensor, step: float) -> tuple[Tensor, Tensor]:
        slope, curvature = inverse_depth.new_empty(2, inverse_depth.numel())
        for run, _, points in self._warp.chunks(inverse_depth):
            here = self._seen(points) - self._colour(run)
            change = self._change(points, points.inverse_depth + step, points.inverse_depth - step)
            weighted = self._weight(run, here) * change
            slope[run], curvature[run] = (weighted * here).sum((0, 1)), (weighted * change).sum((0, 1))
        return slope.view_as(inverse_depth) / (2 * step), curvature.view_as(inverse_depth) / (2 * step) ** 2
