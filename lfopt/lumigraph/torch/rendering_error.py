"""The error of views as they are rendered from their sources, a batch of them at a time. See `ErrorModel`."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lfopt.lumigraph.backend import ErrorModel, Photo, Source
from lfopt.lumigraph.torch import sampling
from lfopt.lumigraph.torch.lockstep import batched
from lfopt.lumigraph.torch.sampling import SAMPLE_BYTES, Points, SourceStack, charbonnier_root, squared_length
from lfopt.lumigraph.torch.workspace import Workspace, advises_on_full_memory
from lfopt.lumigraph.weights import HIDDEN_WEIGHT, LEAST_ALPHA, LEAST_SINE, TILE_SUMS, checked_tiles, occluder_table


@advises_on_full_memory
class RenderingError:
    """See `lfopt.lumigraph.backend.RenderingError`. Its images lie on the device, and its small tables on the host."""

    def __init__(
        self, workspace: Workspace, target: Photo, tile_of: np.ndarray, sources: Sequence[Source], model: ErrorModel
    ) -> None:
        self.workspace, self.model, self.camera = workspace, model, target.camera
        self.table, self.tile_of = occluder_table(target.camera, sources), checked_tiles(target.camera, tile_of)
        self.tiles, self.to_ray = int(self.tile_of.max()) + 1, np.linalg.inv(target.camera.K)[:2].ravel()
        self.texels, self.images = target.texels.flatten(1), [source.photo.texels[None] for source in sources]
        self.occluders = [source.occluder.view(-1) for source in sources]  # not copies: their owner updates them
        self.set_exposure(np.ones((len(sources), 3)), np.zeros((len(sources), self.tiles, 3)))

    def survey(self, pixels: np.ndarray, inverse_depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return batched(self._kind("survey"), _surveys, _Request(self, pixels, inverse_depths, 0))

    def set_exposure(self, gains: np.ndarray, offsets: np.ndarray) -> None:
        self.gains, self.offsets = np.array(gains, np.float32), np.array(offsets, np.float32)

    def costs(self, pixels: np.ndarray, inverse_depths: np.ndarray) -> np.ndarray:
        return batched(self._kind("costs"), partial(_errors, 1), _Request(self, pixels, inverse_depths, 0))[0]

    def derivatives(self, pixels: np.ndarray, inverse_depths: np.ndarray, step: float) -> np.ndarray:
        return batched(self._kind("derivatives"), partial(_errors, 3), _Request(self, pixels, inverse_depths, step))

    def _kind(self, call: str) -> tuple[object, ...]:
        return call, self.workspace, self.model, len(self.table)


class _Request(NamedTuple):
    target: RenderingError
    pixels: np.ndarray
    inverse_depths: np.ndarray
    step: float

    def part(self, run: slice) -> "_Request":
        return self._replace(pixels=self.pixels[run], inverse_depths=self.inverse_depths[run])


def _surveys(requests: list[_Request]) -> list[tuple[np.ndarray, np.ndarray]]:
    seen = [np.zeros(len(each.pixels), np.float32) for each in requests]
    sums = [np.zeros((len(each.target.table), each.target.tiles, TILE_SUMS)) for each in requests]
    for places, batch in _batches(requests, SAMPLE_BYTES):
        their_seen, their_sums = (each.cpu().numpy() for each in batch.survey())
        for row, (index, run) in enumerate(places):
            seen[index][run] = their_seen[row, : run.stop - run.start]
            sums[index] += their_sums[row, :, : sums[index].shape[1]]
    return [(visible, total.astype(np.float32)) for visible, total in zip(seen, sums, strict=True)]


def _errors(terms: int, requests: list[_Request]) -> list[np.ndarray]:
    """The costs [1, N] of each request, or with their slopes and curvatures, [3, N]."""
    replies = [np.empty((terms, len(each.pixels)), np.float32) for each in requests]
    for places, batch in _batches(requests, SAMPLE_BYTES * (2 if terms > 1 else 1)):
        errors = batch.errors(derivatives=terms > 1).cpu().numpy()
        for row, (index, run) in enumerate(places):
            replies[index][:, run] = errors[:, row, 0, : run.stop - run.start]
    return replies


def _batches(requests: list[_Request], sample_bytes: int) -> Iterator[tuple[list[tuple[int, slice]], "_Batch"]]:
    """Yields batches that fit the memory budget. With each comes, for every row, its request and slice of pixels."""
    workspace, pixel_bytes = requests[0].target.workspace, sample_bytes * len(requests[0].target.table)
    places = [(i, run) for i, each in enumerate(requests) for run in workspace.chunks(len(each.pixels), pixel_bytes)]
    places.sort(key=lambda place: place[1].stop - place[1].start)  # rows of similar length need little padding
    for some in workspace.padded_chunks([(run.stop - run.start) * pixel_bytes for _, run in places]):
        yield places[some], _Batch([requests[index].part(run) for index, run in places[some]])


def _padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Stacks arrays whose first axes differ in length, with zeros after the shorter."""
    stacked = np.zeros((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), arrays[0].dtype)
    for row, array in zip(stacked, arrays, strict=True):
        row[: len(array)] = array
    return stacked


def _charbonnier(residual: Tensor, change: Tensor | None, noise: float) -> Tensor:
    """The loss [1, ...]; with the residual's derivative `change`, also its slope and curvature, [3, ...]."""
    root = charbonnier_root(residual, noise)
    loss = noise**2 * (root - 1)
    if change is None:
        return loss[None]
    return torch.stack([loss, (residual * change).sum(0) / root, change.square().sum(0) / root])


class _Batch:
    """Pixels of B targets with S sources each, padded to N. Tensors are [B, S or 1, N], after any axis of channels."""

    def __init__(self, requests: Sequence[_Request]) -> None:
        self._targets = [each.target for each in requests]
        self._workspace, self._model = self._targets[0].workspace, self._targets[0].model
        tensor, targets = self._workspace.tensor, self._targets
        self._stack = SourceStack(
            tensor(np.stack([each.table for each in targets])), [image for each in targets for image in each.images]
        )
        self._occluders = [occluder for each in targets for occluder in each.occluders]

        lists = [np.column_stack([each.pixels, each.target.tile_of[each.pixels]]) for each in requests]
        pixel, self._tile = tensor(_padded(lists)[:, None], np.int32).long().unbind(3)
        numbers = [[*each.target.to_ray, each.target.camera.width, len(each.pixels), each.step] for each in requests]
        *to_ray, width, self._count, self._step = tensor(np.array(numbers).T[..., None, None])
        depths = tensor(_padded([each.inverse_depths for each in requests])[:, None])
        self._points = sampling.unproject(to_ray, width.long(), pixel, depths)

        rgba = torch.stack(
            [each.texels.index_select(1, row) for each, row in zip(targets, pixel[:, 0], strict=True)], 1
        )
        self._colour = self._unmasked(rgba[:, :, None])[0]
        self._alpha = rgba[3, :, None] / 255 if self._model.cutouts else 1.0

    def survey(self) -> tuple[Tensor, Tensor]:
        """The summed visibilities [B, N], and the sums over tiles [B, S, T, 7]."""
        colour, visible = self._look()
        visible = visible * (torch.arange(visible.shape[2], device=visible.device) < self._count)
        terms = torch.cat([visible[None], visible * self._colour, visible * colour]).to(self._workspace.sum_type)
        sums = terms.new_zeros(*terms.shape[:3], max(target.tiles for target in self._targets))
        return visible.sum(1), sums.scatter_add_(3, self._tile.expand_as(terms), terms).movedim(0, 3)

    def errors(self, derivatives: bool) -> Tensor:
        """The costs [1, B, 1, N], or with their slopes and curvatures, [3, B, 1, N]."""
        model, (gains, offsets), (colour, visible) = self._model, self._exposure(), self._look()
        residual = offsets.addcmul(colour, gains) - self._colour
        change = self._change() * (gains / (2 * self._step)) if derivatives else None
        visible = visible + HIDDEN_WEIGHT**2

        def mean(values: Tensor, weights: Tensor) -> Tensor:
            return (values * weights).sum(2, keepdim=True) / weights.sum(1, keepdim=True)

        weights = visible * self._inverse_sine()
        blended = _charbonnier(
            mean(residual, weights), None if change is None else mean(change, weights), model.blend_noise
        )
        covered = model.pairwise * mean(_charbonnier(residual, change, model.noise), visible) + model.blended * blended
        covered[0] += model.spill * (1 - self._alpha)
        missed = torch.zeros_like(covered)
        missed[0] = model.blended * _charbonnier(self._colour, None, model.blend_noise)[0] + model.gap * self._alpha
        return covered.where(self._points.inverse_depth > 0, missed)

    def _exposure(self) -> tuple[Tensor, Tensor]:
        """The sources' gains [3, B, S, 1], and their offsets at the pixels."""
        tensor = self._workspace.tensor
        gains = tensor(np.stack([each.gains.T for each in self._targets], 1)[..., None])
        offsets = tensor(_padded([each.offsets.transpose(1, 0, 2) for each in self._targets]).transpose(3, 0, 2, 1))
        return gains, offsets.gather(3, self._tile.expand(*offsets.shape[:3], -1))

    def _unmasked(self, rgba: Tensor) -> tuple[Tensor, Tensor | float]:
        """The colours of premultiplied texels, and the weight that alpha gives them."""
        if self._model.cutouts:
            return rgba[:3], 1.0
        alpha = (rgba[3] / 255).clamp(min=LEAST_ALPHA)
        return rgba[:3] / alpha, alpha

    def _look(self) -> tuple[Tensor, Tensor]:
        """The sources' colours at the points, and how well each sees them, from 0 to 1."""
        sample = self._stack.look_up(self._points)
        parallax = self._stack.occlusion(sample, self._occluders) / self._model.hidden_by
        colour, alpha = self._unmasked(sample.rgba)
        return colour, sample.feather() * alpha * sampling.visibility(parallax, HIDDEN_WEIGHT)

    def _inverse_sine(self) -> Tensor:
        """1 over the sine of the angle between the target's and each source's ray to the points."""
        (theirs, normal), (x, y, _) = self._stack.rays(self._points), self._points
        lengths = squared_length(theirs) * (x * x + y * y + 1) + 1e-12
        return (lengths / (squared_length(normal) + lengths * LEAST_SINE**2)).sqrt()

    def _change(self) -> Tensor:
        """The sources' colours a step nearer, minus those a step farther."""
        x, y, depth = self._points
        sides = Points(x.repeat(1, 1, 2), y.repeat(1, 1, 2), torch.cat([depth + self._step, depth - self._step], 2))
        ahead, back = self._unmasked(self._stack.look_up(sides).rgba)[0].chunk(2, 3)
        return ahead - back
