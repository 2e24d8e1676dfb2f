"""Lattices as the targets of a comparison. See `RenderingError`; `cpu.contours` defines the contours."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lfopt.lumigraph.backend import Comparison, ErrorModel, Fragments, Held, Lattice, Weighting
from lfopt.lumigraph.torch.batches import cropped, framed, listed
from lfopt.lumigraph.torch.gather import MeshSums, Shown
from lfopt.lumigraph.torch.holding import hold
from lfopt.lumigraph.torch.rendering_error import LatticeErrors
from lfopt.lumigraph.torch.sampling import Chunk, Warp
from lfopt.lumigraph.torch.targets import Targets
from lfopt.lumigraph.torch.triangles import Rasteriser
from lfopt.lumigraph.torch.workspace import Workspace, halves_on_full_memory
from lfopt.lumigraph.weights import TILE_SUMS
from lfopt.scene import Camera


@halves_on_full_memory
class RenderingError:
    def __init__(
        self, workspace: Workspace, rasteriser: Rasteriser, lattices: Sequence[Lattice], rasters: Sequence[Fragments],
        model: ErrorModel,
    ) -> None:  # fmt: skip
        self.workspace, self._rasteriser, self._rasters = workspace, rasteriser, rasters
        self._lattices, self._cutouts = lattices, model.cutouts
        self._errors = LatticeErrors(workspace, lattices, rasters, model)

    def survey(self) -> list[tuple[Tensor, Tensor]]:
        errors, warp = self._errors, self._errors.occluded_by(self._rasters)
        depths = framed([raster.inverse_depth for raster in self._rasters], warp.frame)
        covered = (depths > 0) & (errors.texels[3] > 0)
        pixel, (sources, tiles) = listed(covered), errors.counts.max(0).tolist()
        sums = depths.new_zeros(TILE_SUMS, len(depths), sources, tiles, dtype=self.workspace.sum_type)

        def survey(chunk: Chunk) -> Tensor:
            terms = errors.sightings(chunk) * chunk.at(covered)
            sums[:, chunk.rows].scatter_add_(3, chunk.at(errors.tile_of).long().expand_as(terms), terms.to(sums.dtype))
            return terms[:1].sum(2, keepdim=True)

        seen = torch.zeros_like(depths).scatter_(
            1, pixel, warp.map(survey, slice(None), pixel, depths.gather(1, pixel))[0]
        )
        images = [cropped(image, warp.frame, camera) for image, camera in zip(seen, warp.cameras, strict=True)]
        totals = sums.float().movedim(0, 3)
        return [(images[view], totals[view, :own, :count]) for view, (own, count) in enumerate(errors.counts)]

    def hold(self, exposure: bool) -> list[Held]:
        return hold(self.workspace, self._lattices, self._rasters, self.survey(), self._cutouts, exposure)

    def weighted(self, weightings: Sequence[Weighting], contours: bool) -> Comparison:
        return _Weighted(self._errors, self._rasteriser, weightings, contours)


class _Weighted(Targets):
    def __init__(
        self, errors: LatticeErrors, rasteriser: Rasteriser, weightings: Sequence[Weighting], contours: bool
    ) -> None:
        tensor, frame, (sources, tiles) = errors.warp.workspace.tensor, errors.warp.frame, errors.counts.max(0)
        super().__init__(errors.warp, rasteriser, framed([each.weights for each in weightings], frame))
        self._fallback = framed([each.fallback for each in weightings], frame)
        skies = [each.sky for each in weightings if each.sky is not None]
        self._sky = framed(skies, frame) > 0 if skies else None
        numbers = [(each.gap, each.step, each.jump, each.grazing, each.noise) for each in weightings]
        self._gap, self._step, self._jump, self.grazing, self.noise = tensor(np.array(numbers).T)
        self._gains = self._fallback.new_ones(3, len(weightings), sources, 1)
        self._offsets = self._fallback.new_zeros(3, len(weightings), sources, tiles)
        for view, (held, (own, count)) in enumerate(zip(weightings, errors.counts.tolist(), strict=True)):
            self._gains[:, view, :own, 0] = held.gains.movedim(1, 0)
            self._offsets[:, view, :own, :count] = held.offsets.movedim(2, 0)
        self._lattices, self._contours = errors, contours

    def _occluded_by(self, rasters: Sequence[Fragments]) -> Warp:
        return self._lattices.occluded_by(rasters)

    def _errors(self, chunk: Chunk, differentiate: bool) -> Tensor:
        depth, tile = chunk.points.inverse_depth, chunk.at(self._lattices.tile_of).long()
        offsets = self._offsets[:, chunk.view].gather(3, tile.expand(3, -1, self._offsets.shape[2], -1))
        filled = chunk.moved_to(depth.where(depth > 0, chunk.at(self._fallback)))
        step = chunk.of(self._step) if differentiate else None
        errors = self._lattices.errors(filled, self._gains[:, chunk.view], offsets, step)
        missed = depth == 0
        sky = torch.zeros_like(missed) if self._sky is None else chunk.at(self._sky)
        errors[0] = (errors[0] * ~(sky & missed) + chunk.of(self._gap) * (sky != missed)) * chunk.at(self.weights)
        return errors

    def _add_contours(self, sums: MeshSums, shown: Shown, warp: Warp, views: slice, depths: Tensor) -> None:
        if not self._contours:
            return
        counted, jump = self.weights[views] > 0, self._jump[views, None]
        near, far, real = _contour_pairs(depths, counted, self._inside(views, 1, 2), jump, warp.frame)
        pixel, beside = torch.cat([near, far, near, far], 1), torch.cat([far, near, near, far], 1)
        costs = warp.map(lambda chunk: self._errors(chunk, False), views, pixel, depths.gather(1, beside))
        exchanged, own = costs.view(len(near), 2, 2, -1).movedim(0, 2)
        sums.add_contours(shown, near, far, exchanged - own, real)


def _contour_pairs(
    depths: Tensor, counted: Tensor, inner: Tensor, jump: Tensor, frame: Camera
) -> tuple[Tensor, Tensor, Tensor]:
    """The near and the far pixel across each contour, [B, N], and which pairs are no padding.

    A pair is an `inner` pixel and the next one across or down.
    """

    def begins_pair(step: int) -> Tensor:
        other = depths.roll(-step, 1)
        gap, empty = (depths - other).abs(), depths.minimum(other) == 0
        slope = gap.roll(step, 1).minimum(gap.roll(-step, 1))
        return inner & counted & counted.roll(-step, 1) & ((gap > jump + 2 * slope) | (empty & (gap > 0)))

    pairs, size = torch.cat([begins_pair(1), begins_pair(frame.width)], 1), depths.shape[1]
    pair = listed(pairs)
    one = pair % size
    other = (one + 1 + (pair >= size) * (frame.width - 1)) % size
    nearer = depths.gather(1, one) > depths.gather(1, other)
    return one.where(nearer, other), other.where(nearer, one), pairs.gather(1, pair)
