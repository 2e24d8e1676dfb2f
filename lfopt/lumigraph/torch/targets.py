"""A `Comparison` on a device. Its targets lie in one frame, and each step serves them all."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from lfopt.lumigraph.backend import Derivatives, Fragments, JacobianBlocks, MeshMoves, Outcome, Scores, VertexMoves
from lfopt.lumigraph.torch.batches import cropped, framed, listed
from lfopt.lumigraph.torch.displace import Displaced, displace
from lfopt.lumigraph.torch.gather import MOMENT_BYTES, MeshSums, Shown
from lfopt.lumigraph.torch.sampling import IMAGE_BYTES, Chunk, Warp
from lfopt.lumigraph.torch.triangles import Rasteriser
from lfopt.lumigraph.torch.workspace import halves_on_full_memory
from lfopt.scene import Mesh

VERTEX_BYTES = 64  # about what the temporaries take for a vertex in one view
STAR_BYTES = 1024  # and for a face, in finding what the moves of its corners reach
MOVERS = 4  # about how many vertices can change a pixel: its face's corners, and near an edge some more


@halves_on_full_memory
class Targets(ABC):
    """What all kinds of error share. A kind says what the pixels of a `Chunk` cost.

    Attributes:
        weights: What each pixel of the frame counts for, [B, H·W]. By default 1 inside each target.
        channels: The residuals of a pixel.
        grazing, noise: As in `Weighting`, [B].
    """

    channels = 1

    def __init__(self, warp: Warp, rasteriser: Rasteriser, weights: Tensor | None = None) -> None:
        self.workspace, self.cameras, self._warp, self._rasteriser = warp.workspace, warp.cameras, warp, rasteriser
        self.weights = self._inside(slice(None)).float() if weights is None else weights
        self.grazing = self.noise = self.weights.new_zeros(len(self.cameras))
        self._counted = listed(self.weights > 0)

    @abstractmethod
    def _errors(self, chunk: Chunk, differentiate: bool) -> Tensor:
        """The weighted costs [1, R, 1, N]; or with the slopes and curvatures, not weighted, [3, R, 1, N]."""

    def _residuals(self, chunk: Chunk, inverse_depths: Tensor) -> Tensor:
        """[M, K, R, 1, N] at other inverse depths [M, R, 1, N], under the weights that hold at the chunk's own."""
        costs = [self._errors(chunk.moved_to(depths), False) for depths in inverse_depths]
        return (2 * torch.stack(costs)).clamp(min=0).sqrt()

    def _occluded_by(self, rasters: Sequence[Fragments]) -> Warp:
        return self._warp

    def _add_contours(self, sums: MeshSums, shown: Shown, warp: Warp, views: slice, depths: Tensor) -> None:
        return

    def _depths(self, rasters: Sequence[Fragments]) -> Tensor:
        return framed([raster.inverse_depth for raster in rasters], self._warp.frame)

    def _inside(self, views: slice, before: int = 0, after: int = 0) -> Tensor:
        """Which pixels of the frame lie in the targets, [B, H·W], less so many first and last rows and columns."""
        frame, sizes = self._warp.frame, np.array([(each.height, each.width) for each in self.cameras[views]])
        height, width = self.workspace.tensor(sizes.T[..., None, None] - after, np.int64)
        row, column = (torch.arange(count, device=height.device) for count in (frame.height, frame.width))
        return ((row[:, None] >= before) & (row[:, None] < height) & (column >= before) & (column < width)).flatten(1)

    def _score(self, warp: Warp, views: slice, rasters: Sequence[Fragments], differentiate: bool) -> Scores:
        pixel, looks = self._counted[views], 2 if differentiate else 1
        depths = self._depths(rasters).gather(1, pixel)
        errors = warp.map(lambda chunk: self._errors(chunk, differentiate), views, pixel, depths, looks)
        (costs,) = self.workspace.download([errors[0].sum(1, dtype=self.workspace.sum_type)])
        return Scores(costs.tolist(), errors[1:] if differentiate else None)

    def score(self, rasters: Sequence[Fragments], differentiate: bool) -> Scores:
        return self._score(self._occluded_by(rasters), slice(None), rasters, differentiate)

    def sampled_costs(self, sample: slice, rasters: Sequence[Fragments], occluders: Sequence[Fragments]) -> list[float]:
        return self._score(self._occluded_by(occluders), sample, rasters, False).costs

    def derivatives(self, mesh: Mesh, rasters: Sequence[Fragments], scores: Scores) -> Derivatives:
        sums, warp, longest = MeshSums(self.workspace, mesh), self._occluded_by(rasters), self._counted.shape[1]
        view_bytes = IMAGE_BYTES * self.weights.shape[1] + MOMENT_BYTES * longest + VERTEX_BYTES * len(mesh.vertices)
        for views in self.workspace.chunks(len(rasters), view_bytes):
            shown = Shown(sums, self.cameras[views], warp.frame, rasters[views])
            held = self.grazing[views, None], self.noise[views, None]
            for run in self.workspace.chunks(longest, MOMENT_BYTES):
                pixel, (slope, curvature) = self._counted[views, run], scores.along_rays[:, views, run]
                sums.add_rays(shown, pixel, self.weights[views].gather(1, pixel), slope, curvature, *held)
            self._add_contours(sums, shown, warp, views, self._depths(rasters[views]))
        return sums.download()

    def residuals(self, rasters: Sequence[Fragments]) -> list[Tensor]:
        return self._residual_images(self._occluded_by(rasters), slice(None), self._depths(rasters))

    def _residual_images(self, warp: Warp, views: slice, depths: Tensor) -> list[Tensor]:
        residuals = warp.map(lambda it: self._residuals(it, it.points.inverse_depth[None])[0], views, None, depths)
        pairs = zip(residuals.movedim(0, 2), self.cameras[views], strict=True)
        return [cropped(image, warp.frame, camera).flatten(0, 1) for image, camera in pairs]

    def map_jacobians(
        self, mesh: Mesh, rasters: Sequence[Fragments], moves: VertexMoves | MeshMoves,
        use: Callable[[list[JacobianBlocks], Tensor], Outcome],
    ) -> list[Outcome]:  # fmt: skip
        columns = len(moves.steps) if isinstance(moves, MeshMoves) else MOVERS * moves.offsets.shape[1]
        view_bytes = (IMAGE_BYTES + 16 * columns * (self.channels + 2)) * self.weights.shape[1]
        view_bytes += STAR_BYTES * len(mesh.faces) + VERTEX_BYTES * moves.offsets.size // 3
        warp, runs = self._occluded_by(rasters), self.workspace.chunks(len(rasters), view_bytes)
        return [use(*self._jacobian(warp, mesh, run, self._depths(rasters[run]), moves)) for run in runs]

    def _jacobian(
        self, warp: Warp, mesh: Mesh, views: slice, at_rest: Tensor, moves: VertexMoves | MeshMoves
    ) -> tuple[list[JacobianBlocks], Tensor]:
        """Of a run of targets, with their residuals."""
        place = self._inside(views).flatten().cumsum(0).view_as(at_rest) - 1  # of each pixel among the residuals

        def block(moved: Displaced) -> JacobianBlocks:
            def differences(chunk: Chunk) -> Tensor:
                sides = self._residuals(chunk, chunk.part(moved.inverse_depth))
                return (sides[::2] - sides[1::2]).flatten(0, 1)

            pixel, targets = (moved.view[:, None], moved.pixel), [views.start + view for view in moved.views]
            values = warp.map(differences, targets, moved.pixel, at_rest[pixel], 2) / (2 * moved.step[:, None])
            real = (moved.vertex >= 0).nonzero(as_tuple=True)
            by_moves = values.movedim(0, 2)[real].unflatten(1, (-1, self.channels))
            return JacobianBlocks(moved.vertex[real], place[pixel][real], by_moves)

        seen = mesh, self.cameras[views], warp.frame, at_rest, self.weights[views] > 0
        blocks = list(map(block, displace(self.workspace, self._rasteriser, *seen, moves)))
        return blocks, torch.cat(self._residual_images(warp, views, at_rest))
