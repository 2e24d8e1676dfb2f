"""The robust comparison of a target with each of its sources. `cpu.sources` defines the loss and the weights."""

import torch
from torch import Tensor

from lfopt.lumigraph.backend import Photo, PlainView
from lfopt.lumigraph.torch.blend import warp_into
from lfopt.lumigraph.torch.sampling import Chunk, charbonnier_root, visibility
from lfopt.lumigraph.torch.targets import Targets
from lfopt.lumigraph.torch.triangles import Rasteriser
from lfopt.lumigraph.torch.workspace import Workspace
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


class SourceComparison(Targets):
    """See `Backend.compare_sources`."""

    def __init__(
        self, workspace: Workspace, rasteriser: Rasteriser, view: PlainView, target: Photo, noise: float, step: float
    ) -> None:
        super().__init__(warp_into(workspace, [view.camera], [view.sources]), rasteriser)
        self._texels, self._scale, self._step = target.texels.view(4, 1, -1), noise, step
        self.channels, depths = 3 * len(view.sources), view.inverse_depth.view(1, -1)
        steepness = _steepness(view.inverse_depth)[None] / STEEPEST_PARALLAX
        ours, theirs = depths.new_ones(2, 3, 1, len(view.sources), dtype=workspace.sum_type)

        def weigh(chunk: Chunk) -> Tensor:
            sample, rgba = chunk.stack.look_up(chunk.points), chunk.at(self._texels)
            facing = (1 - chunk.at(steepness) * chunk.stack.column[PARALLAX]).clamp(0, 1)
            visible = sample.feather() * visibility(chunk.stack.occlusion(sample, chunk.occluders), 0)
            weight = visible * facing * (rgba[3] / 255 * (chunk.points.inverse_depth > 0)) * sample.rgba[3]
            ours.add_((weight * _straight(rgba)).sum(3))
            theirs.add_((weight * _straight(sample.rgba)).sum(3))
            return weight.round().byte().transpose(0, 1)[:, :, None]

        self._seen_by = self._warp.occluded_by([view.occluders or ()]).map(weigh, slice(None), None, depths)
        self._gains = (ours / theirs).clamp(1 / GAIN_LIMIT, GAIN_LIMIT).float()[..., None]

    def _differences(self, chunk: Chunk, inverse_depth: Tensor) -> Tensor:
        """The sources' colours at the target's exposure, less the target's, [3, R, S, N]."""
        theirs = _straight(chunk.stack.look_up(chunk.moved_to(inverse_depth).points).rgba)
        return self._gains * theirs - _straight(chunk.at(self._texels))

    def _at_rest(self, chunk: Chunk) -> tuple[Tensor, Tensor, Tensor]:
        """The differences, the sources' weights [R, S, N], and their `charbonnier_root`."""
        here = self._differences(chunk, chunk.points.inverse_depth)
        return here, chunk.at(self._seen_by)[:, :, 0].transpose(0, 1) / 255, charbonnier_root(here, self._scale)

    def _residuals(self, chunk: Chunk, inverse_depths: Tensor) -> Tensor:
        _, weight, root = self._at_rest(chunk)
        residuals = (
            torch.stack([self._differences(chunk, depths) for depths in inverse_depths]) * (weight / root).sqrt()
        )
        return residuals.movedim(3, 1).flatten(1, 2)[:, :, :, None]

    def _errors(self, chunk: Chunk, differentiate: bool) -> Tensor:
        (here, weight, root), depth = self._at_rest(chunk), chunk.points.inverse_depth
        terms = [weight * (root - 1) * self._scale**2]
        if differentiate:
            ahead, back = (self._differences(chunk, depth + move) for move in (self._step, -self._step))
            change = (ahead - back) / (2 * self._step)
            terms += [weight / root * (change * each).sum(0) for each in (here, change)]
        return torch.stack(terms).sum(2, keepdim=True)
