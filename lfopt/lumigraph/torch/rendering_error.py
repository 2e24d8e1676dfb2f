"""The error of a batch of views as they are rendered from their sources. See `ErrorModel`."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lfopt.lumigraph.backend import ErrorModel, Fragments, Lattice
from lfopt.lumigraph.torch import sampling
from lfopt.lumigraph.torch.batches import framed
from lfopt.lumigraph.torch.sampling import Chunk, Points, Warp, charbonnier_root, squared_length
from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.lumigraph.weights import (
    HIDDEN_WEIGHT,
    LEAST_ALPHA,
    LEAST_SINE,
    checked_tiles,
    lattice_sources,
    occluder_table,
)


def _charbonnier(residual: Tensor, change: Tensor | None, noise: float) -> Tensor:
    """The loss [1, ...]; with the residual's derivative `change`, also its slope and curvature, [3, ...]."""
    root = charbonnier_root(residual, noise)
    loss = noise**2 * (root - 1)
    if change is None:
        return loss[None]
    return torch.stack([loss, (residual * change).sum(0) / root, change.square().sum(0) / root])


def _inverse_sine(chunk: Chunk) -> Tensor:
    """1 over the sine of the angle between the target's and each source's ray to the points."""
    (theirs, normal), (x, y, _) = chunk.stack.rays(chunk.points), chunk.points
    lengths = squared_length(theirs) * (x * x + y * y + 1) + 1e-12
    return (lengths / (squared_length(normal) + lengths * LEAST_SINE**2)).sqrt()


class LatticeErrors:
    """A lattice with fewer sources than the others repeats its own, and those repeats see nothing.

    Attributes:
        texels, tile_of: The targets', in their frame: [4, B, H·W] and [B, H·W].
        counts: Each lattice's sources and tiles, [B, 2].
    """

    def __init__(
        self, workspace: Workspace, lattices: Sequence[Lattice], rasters: Sequence[Fragments], model: ErrorModel
    ) -> None:
        cameras, self._model = [lattice.target.camera for lattice in lattices], model
        tiles = [
            checked_tiles(each.target.camera, each.tile_of).reshape(-1, each.target.camera.width) for each in lattices
        ]
        self.counts = np.array([(len(each.sources), int(each.tile_of.max()) + 1) for each in lattices])
        most = self.counts[:, 0].max()
        self._lattices = [each._replace(sources=(list(each.sources) * most)[:most]) for each in lattices]
        self._present = workspace.tensor(np.arange(most)[:, None] < self.counts[:, :1, None])
        sources = lattice_sources(self._lattices, rasters)
        photos = [[source.photo for source in theirs] for theirs in sources]
        self.warp = Warp(workspace, cameras, list(map(occluder_table, cameras, sources)), photos)
        self.texels = framed([lattice.target.texels for lattice in lattices], self.warp.frame)
        self.tile_of = framed([workspace.tensor(each, np.int32) for each in tiles], self.warp.frame)

    def occluded_by(self, rasters: Sequence[Fragments]) -> Warp:
        return self.warp.occluded_by([[rasters[other].inverse_depth for other in it.sources] for it in self._lattices])

    def sightings(self, chunk: Chunk) -> Tensor:
        """What `RenderingError.survey` sums, [7, R, S, N]."""
        (colour, visible), ours = self._look(chunk), self._unmasked(chunk.at(self.texels))[0]
        visible = visible * self._present[chunk.view]
        return torch.cat([visible[None], visible * ours, visible * colour])

    def errors(self, chunk: Chunk, gains: Tensor, offsets: Tensor, step: Tensor | None) -> Tensor:
        """The costs [1, R, 1, N]; or with a `step` also their slopes and curvatures, [3, R, 1, N]."""
        model, rgba, (colour, visible) = self._model, chunk.at(self.texels), self._look(chunk)
        ours, alpha = self._unmasked(rgba)[0], rgba[3] / 255 if model.cutouts else 1.0
        residual = offsets.addcmul(colour, gains) - ours
        change = None if step is None else self._change(chunk, step) * (gains / (2 * step))
        visible = (visible + HIDDEN_WEIGHT**2) * self._present[chunk.view]

        def mean(values: Tensor, weights: Tensor) -> Tensor:
            return (values * weights).sum(2, keepdim=True) / weights.sum(1, keepdim=True)

        weights = visible * _inverse_sine(chunk)
        blended = _charbonnier(
            mean(residual, weights), None if change is None else mean(change, weights), model.blend_noise
        )
        covered = model.pairwise * mean(_charbonnier(residual, change, model.noise), visible) + model.blended * blended
        covered[0] += model.spill * (1 - alpha)
        missed = torch.zeros_like(covered)
        missed[0] = model.blended * _charbonnier(ours, None, model.blend_noise)[0] + model.gap * alpha
        return covered.where(chunk.points.inverse_depth > 0, missed)

    def _unmasked(self, rgba: Tensor) -> tuple[Tensor, Tensor | float]:
        """The colours of premultiplied texels, and the weight that alpha gives them."""
        if self._model.cutouts:
            return rgba[:3], 1.0
        alpha = (rgba[3] / 255).clamp(min=LEAST_ALPHA)
        return rgba[:3] / alpha, alpha

    def _look(self, chunk: Chunk) -> tuple[Tensor, Tensor]:
        """The sources' colours at the points, and how well each sees them, from 0 to 1."""
        sample = chunk.stack.look_up(chunk.points)
        parallax = chunk.stack.occlusion(sample, chunk.occluders) / self._model.hidden_by
        colour, alpha = self._unmasked(sample.rgba)
        return colour, sample.feather() * alpha * sampling.visibility(parallax, HIDDEN_WEIGHT)

    def _change(self, chunk: Chunk, step: Tensor) -> Tensor:
        """The sources' colours a step nearer, minus those a step farther."""
        x, y, depth = chunk.points
        sides = Points(x.repeat(1, 1, 2), y.repeat(1, 1, 2), torch.cat([depth + step, depth - step], 2))
        ahead, back = self._unmasked(chunk.stack.look_up(sides).rgba)[0].chunk(2, 3)
        return ahead - back
