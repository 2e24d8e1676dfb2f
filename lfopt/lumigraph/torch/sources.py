"""The robust comparison of a target with each of its sources. `cpu.sources` defines the loss and the weights."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lfopt.lumigraph.backend import Displaced, Photo
from lfopt.lumigraph.torch.rig import Points, Rig
from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.lumigraph.weights import GAIN_LIMIT, LEAST_ALPHA, PARALLAX, STEEPEST_PARALLAX


def _straight(rgba: Tensor) -> Tensor:
    """The colours [3, N] of premultiplied texels [4, N]."""
    return rgba[:3] * (255 / (rgba[3] + LEAST_ALPHA))


def _steepness(inverse_depth: Tensor) -> Tensor:
    """The change of inverse depth to the nearer-valued neighbour on each axis, [H·W]."""
    here = inverse_depth.flatten()
    index = torch.arange(len(here), device=here.device)

    def change(offset: int) -> Tensor:
        return (here[(index + offset).clamp(0, len(here) - 1)] - here).abs()

    width = inverse_depth.shape[1]
    return change(-1).minimum(change(1)).maximum(change(-width).minimum(change(width)))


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
        self._rig, self._target, self._noise = Rig(workspace, target.camera, sources), target.texels.flatten(1), noise
        self._weights = inverse_depth.new_empty(len(sources), inverse_depth.numel(), dtype=torch.uint8)
        ours, theirs = inverse_depth.new_ones(2, len(sources), 3, dtype=workspace.sum_type)
        steepness = _steepness(inverse_depth) / STEEPEST_PARALLAX
        for run, _, points in self._rig.chunks(inverse_depth):
            colour, opacity = _straight(self._target[:, run]), self._target[3, run] / 255 * (points.inverse_depth > 0)
            for source, row in enumerate(self._rig.table):
                sample = self._rig.look_up(source, points)
                facing = (1 - steepness[run] * row[PARALLAX]).clamp(0, 1)
                visible = sample.inside * self._rig.visibility(source, sample, occluders[source], 0)
                weight = visible * facing * opacity * sample.rgba[3]
                self._weights[source, run] = weight.round()
                ours[source] += (weight * colour).sum(1)
                theirs[source] += (weight * _straight(sample.rgba)).sum(1)
        self._gains = (ours / theirs).clamp(1 / GAIN_LIMIT, GAIN_LIMIT).float()[..., None]

    def _compare(self, source: int, points: Points, colour: Tensor) -> Tensor:
        """The residuals [3, N]."""
        return self._gains[source] * _straight(self._rig.look_up(source, points).rgba) - colour

    def _stretch(self, residual: Tensor) -> Tensor:
        """√(1 + |r|²/c²)."""
        return (1 + residual.square().sum(0) / self._noise**2).sqrt()

    def _weight(self, source: int, pixel: Tensor, residual: Tensor) -> Tensor:
        """The weight in the normal equations."""
        return self._weights[source, pixel] / (255 * self._stretch(residual))

    def cost(self, inverse_depth: Tensor) -> float:
        total = inverse_depth.new_zeros((), dtype=self._rig.workspace.sum_type)
        for run, _, points in self._rig.chunks(inverse_depth):
            colour = _straight(self._target[:, run])
            for source, weights in enumerate(self._weights):
                total += (weights[run] * (self._stretch(self._compare(source, points, colour)) - 1)).sum()
        return float(total) * self._noise**2 / 255

    def residuals(self, inverse_depth: Tensor) -> Tensor:
        residuals = inverse_depth.new_empty(inverse_depth.numel(), len(self._weights), 3)
        for run, pixel, points in self._rig.chunks(inverse_depth):
            colour = _straight(self._target[:, run])
            for source in range(len(self._weights)):
                here = self._compare(source, points, colour)
                residuals[run, source] = (self._weight(source, pixel, here).sqrt() * here).T
        return residuals.flatten(1)

    def differences(self, inverse_depth: Tensor, residuals: Tensor, displaced: Displaced) -> Tensor:
        values = residuals.new_empty(len(displaced.pixel), len(displaced.inverse_depth), len(self._weights), 3)
        for run, pixel, points in self._rig.chunks(inverse_depth.flatten()[displaced.pixel], displaced.pixel):
            colour = _straight(self._target[:, pixel])
            for source in range(len(self._weights)):
                root = self._weight(source, pixel, self._compare(source, points, colour)).sqrt()
                for move, sides in enumerate(displaced.inverse_depth[..., run]):
                    values[run, move, source] = (root * self._change(source, points, colour, *sides)).T
        return values.flatten(2)

    def _change(self, source: int, points: Points, colour: Tensor, ahead: Tensor, back: Tensor) -> Tensor:
        """The residuals at the inverse depths `ahead`, minus those at `back`."""
        first, second = (self._compare(source, points._replace(inverse_depth=side), colour) for side in (ahead, back))
        return first - second

    def along_rays(self, inverse_depth: Tensor, step: float) -> tuple[Tensor, Tensor]:
        slope, curvature = inverse_depth.new_zeros(2, inverse_depth.numel())
        for run, pixel, points in self._rig.chunks(inverse_depth):
            colour, sides = _straight(self._target[:, run]), (points.inverse_depth + step, points.inverse_depth - step)
            for source in range(len(self._weights)):
                here, change = self._compare(source, points, colour), self._change(source, points, colour, *sides)
                weight = self._weight(source, pixel, here)
                slope[run] += weight * (change * here).sum(0)
                curvature[run] += weight * change.square().sum(0)
        return slope.view_as(inverse_depth) / (2 * step), curvature.view_as(inverse_depth) / (2 * step) ** 2
