"""The error of a view as it is rendered from its sources. See `ErrorModel`."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lfopt.lumigraph.backend import ErrorModel, Photo, Source
from lfopt.lumigraph.torch.rig import Points, Rig
from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.lumigraph.weights import (
    CENTRE,
    HIDDEN_WEIGHT,
    LEAST_ALPHA,
    LEAST_SINE,
    PARALLAX,
    SCALE_X,
    SCALE_Y,
    SHIFT_X,
    SHIFT_Y,
    checked_tiles,
    occluder_table,
)


class _Chunk(NamedTuple):
    """Target pixels: their `tile` [N], `colour` [3, N] and the model's α [N]."""

    points: Points
    tile: Tensor
    colour: Tensor
    alpha: Tensor


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(0)


def _stretch(residual: Tensor, noise: float) -> Tensor:
    """√(1 + |r|²/c²), which is 1 more than the loss over c², and the inverse of its weight."""
    return (1 + _dot(residual, residual) / noise**2).sqrt()


def _terms(residual: Tensor, change: Tensor | None, noise: float) -> Tensor:
    """The loss [1, N]; with the residual's derivative `change`, also its slope and curvature, [3, N]."""
    stretch = _stretch(residual, noise)
    loss = noise**2 * (stretch - 1)
    if change is None:
        return loss[None]
    return torch.stack([loss, _dot(residual, change) / stretch, _dot(change, change) / stretch])


class RenderingError:
    """See `lfopt.lumigraph.backend.RenderingError`."""

    def __init__(
        self, workspace: Workspace, target: Photo, tile_of: np.ndarray, sources: Sequence[Source], model: ErrorModel
    ) -> None:
        self._workspace, self._target, self._model = workspace, target.texels.flatten(1), model
        self._table: list[list[float]] = occluder_table(target.camera, sources).tolist()
        self._rig = Rig(workspace, target.camera, [source.photo for source in sources])
        self._occluders = [source.occluder for source in sources]
        self._tile_of = checked_tiles(target.camera, tile_of)
        self._tiles = int(self._tile_of.max()) + 1
        self.set_exposure(np.ones((len(sources), 3)), np.zeros((len(sources), self._tiles, 3)))

    def survey(self, pixels: np.ndarray, inverse_depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        seen, sums = np.zeros(len(pixels), np.float32), np.zeros((len(self._table), self._tiles, 7))
        for run, chunk in self._chunks(pixels, inverse_depths):
            tile = self._tile_of[pixels[run]]
            for source in range(len(self._table)):
                colour, visible = self._look(source, chunk.points)
                terms = torch.cat([visible[None], visible * chunk.colour, visible * colour]).cpu().numpy()
                seen[run] += terms[0]
                # On the host, since a GPU would scatter its sums in no fixed order.
                sums[source] += np.column_stack([np.bincount(tile, term, self._tiles) for term in terms])
        return seen, sums.astype(np.float32)

    def set_exposure(self, gains: np.ndarray, offsets: np.ndarray) -> None:
        self._gains = self._workspace.tensor(gains[..., None])
        self._offsets = self._workspace.tensor(offsets.transpose(0, 2, 1))

    def costs(self, pixels: np.ndarray, inverse_depths: np.ndarray) -> np.ndarray:
        return self.derivatives(pixels, inverse_depths, 0)[0]

    def derivatives(self, pixels: np.ndarray, inverse_depths: np.ndarray, step: float) -> np.ndarray:
        out, model = np.empty((3 if step else 1, len(pixels)), np.float32), self._model
        for run, chunk in self._chunks(pixels, inverse_depths):
            covered = self._colour_terms(chunk, float(step))
            covered[0] += model.spill * (1 - chunk.alpha)
            missed = torch.zeros_like(covered)
            missed[0] = model.blended * _terms(chunk.colour, None, model.blend_noise)[0] + model.gap * chunk.alpha
            out[:, run] = covered.where(chunk.points.inverse_depth > 0, missed).cpu().numpy()
        return out

    def _chunks(self, pixels: np.ndarray, inverse_depths: np.ndarray) -> Iterator[tuple[slice, _Chunk]]:
        tensor = self._workspace.tensor
        tiles = tensor(self._tile_of[pixels], np.int64)
        for run, pixel, points in self._rig.chunks(tensor(inverse_depths), tensor(pixels, np.int64)):
            rgba = self._target[:, pixel]
            alpha = rgba[3] / 255 if self._model.cutouts else torch.ones_like(rgba[3])
            yield run, _Chunk(points, tiles[run], self._colour(rgba)[0], alpha)

    def _colour(self, rgba: Tensor) -> tuple[Tensor, Tensor | float]:
        """The colours [3, N] of premultiplied texels [4, N], and the weight that alpha gives them."""
        if self._model.cutouts:
            return rgba[:3], 1.0
        alpha = (rgba[3] / 255).clamp(min=LEAST_ALPHA)
        return rgba[:3] / alpha, alpha

    def _look(self, source: int, points: Points) -> tuple[Tensor, Tensor]:
        """A source's colours at the points, and how well it sees them, from 0 to 1."""
        row, occluder, sample = self._table[source], self._occluders[source], self._rig.look_up(source, points)
        columns = (sample.x * row[SCALE_X] + row[SHIFT_X]).clamp(0, occluder.shape[1] - 1).long()
        rows = (sample.y * row[SCALE_Y] + row[SHIFT_Y]).clamp(0, occluder.shape[0] - 1).long()
        hidden = (occluder[rows, columns] - sample.inverse_depth) * (row[PARALLAX] / self._model.hidden_by)
        colour, alpha = self._colour(sample.rgba)
        return colour, sample.inside * alpha * (2 - hidden).clamp(HIDDEN_WEIGHT, 1)

    def _over_angle(self, source: int, points: Points) -> Tensor:
        """1 over the sine of the angle between the target's and the source's ray to each point."""
        u, v, depth = points
        x, y, z = (depth * coordinate for coordinate in self._table[source][CENTRE : CENTRE + 3])
        crossed, theirs = torch.stack([v * z - y, x - u * z, u * y - v * x]), torch.stack([u - x, v - y, 1 - z])
        lengths = _dot(theirs, theirs) * (u * u + v * v + 1) + 1e-12
        return (lengths / (_dot(crossed, crossed) + lengths * LEAST_SINE**2)).sqrt()

    def _change(self, source: int, points: Points, step: float) -> Tensor:
        """The derivative of a source's residuals in inverse depth, as a central difference."""
        sides = (points._replace(inverse_depth=points.inverse_depth + shift) for shift in (step, -step))
        ahead, back = (self._colour(self._rig.look_up(source, side).rgba)[0] for side in sides)
        return (ahead - back) * (self._gains[source] / (2 * step))

    def _colour_terms(self, chunk: _Chunk, step: float) -> Tensor:
        """The pairwise and the blended `_terms` together, as if every pixel were covered."""
        model, count = self._model, len(chunk.tile)
        pairwise = chunk.colour.new_zeros(3 if step else 1, count)
        seen, weights = chunk.colour.new_zeros(2, count)
        blend, blend_change = chunk.colour.new_zeros(2, 3, count)
        for source in range(len(self._table)):
            colour, visible = self._look(source, chunk.points)
            residual = colour * self._gains[source] + self._offsets[source][:, chunk.tile] - chunk.colour
            change = self._change(source, chunk.points, step) if step else None
            visible += HIDDEN_WEIGHT**2
            weight = visible * self._over_angle(source, chunk.points)
            pairwise += visible * _terms(residual, change, model.noise)
            seen += visible
            weights += weight
            blend += weight * residual
            if change is not None:
                blend_change += weight * change
        blended = _terms(blend / weights, blend_change / weights if step else None, model.blend_noise)
        return model.pairwise * pairwise / seen + model.blended * blended
