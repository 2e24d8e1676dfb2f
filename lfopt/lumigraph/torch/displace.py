"""Moves many vertices in one render.

A vertex can change only the pixels in the box round its own triangles, at rest and moved. Vertices whose boxes do not
meet form a group, and each changed pixel of the group's render belongs to the vertex that owns its box. The whole mesh
is drawn each time, so this holds on folded meshes too.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lfopt.jit import kernel
from lfopt.lumigraph.backend import MeshMoves, VertexMoves
from lfopt.lumigraph.torch.batches import listed
from lfopt.lumigraph.torch.triangles import Rasteriser, draw, extents, image_size, project_all, render_bytes
from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.scene import Camera, Mesh

CELLS_A_BOX = 16  # along a usual box's side, in the grid on which the host forms groups; fewer would make more groups


class Displaced(NamedTuple):
    """The pixels that change in R renders, each of one group in one view, padded to N.

    Attributes:
        views, view: Each render's view, on the host and on the device, [R].
        step: The change of an unknown that it stands for, [R].
        vertex, pixel: What moves, or -1 for padding, and the pixel of the frame that it changes, [R, N].
        inverse_depth: That pixel's after each of D moves, forwards and then backwards, [2·D, R, N].
    """

    views: list[int]
    view: Tensor
    step: Tensor
    vertex: Tensor
    pixel: Tensor
    inverse_depth: Tensor


def _reach(points: Tensor, moved: Tensor, faces: Tensor, frame: Camera) -> Tensor:
    """In B views, each vertex's box (left, top, right and bottom, inclusive), and if it may be seen: [B, V, 5].

    Boxes are rounded outwards, to allow for a rasteriser that snaps vertices. They are clamped into the image, so that
    those of one face's corners overlap even when it is off screen, and two corners never move in the same render.
    """
    size, shape = image_size(frame, points), points.shape[:2]
    low, high, seen = size.repeat(*shape, 1), points.new_zeros(*shape, 2), points.new_zeros(*shape, 1)
    for vertex in faces.T:
        star = torch.cat([points[:, faces], moved.transpose(1, 2)[:, vertex]], 2)
        least, most, shown = (each.view(len(points), len(faces), -1) for each in extents(star.flatten(0, 1), frame))
        low.scatter_reduce_(1, vertex[:, None].expand_as(least), least, "amin")
        high.scatter_reduce_(1, vertex[:, None].expand_as(most), most, "amax")
        seen.index_add_(1, vertex, shown.float())
    return torch.cat([low.minimum(size - 1), high.minimum(size - 1), seen], 2).int()


@kernel
def _is_free(taken: np.ndarray, box: np.ndarray, number: int) -> bool:
    for row in range(box[1], box[3] + 1):
        for column in range(box[0], box[2] + 1):
            if taken[row, column] == number:
                return False
    return True


@kernel
def _claim(waiting: np.ndarray, boxes: np.ndarray, number: int, taken: np.ndarray, group: np.ndarray) -> None:
    """Gives each waiting vertex in turn to the group `number`, if no other member has taken part of its box."""
    for vertex in waiting:
        box = boxes[vertex]
        if _is_free(taken, box, number):
            taken[box[1] : box[3] + 1, box[0] : box[2] + 1] = number
            group[vertex] = number


def _groups(reach: np.ndarray) -> np.ndarray:
    """Each vertex's group in one view [V], from 0; or -1 if it changes no pixel."""
    waiting, group = np.flatnonzero(reach[:, 4]), np.full(len(reach), -1, np.int32)
    side = int(np.median(reach[waiting, 2:4] - reach[waiting, :2])) if len(waiting) else 0
    boxes = reach[:, :4] // max(side // CELLS_A_BOX, 1)
    taken = np.full((boxes[:, 3].max() + 1, boxes[:, 2].max() + 1), -1, np.int32)
    while len(waiting):
        _claim(waiting, boxes, int(group.max()) + 1, taken, group)
        waiting = waiting[group[waiting] < 0]
    return group


def _owners(boxes: Tensor, members: Tensor, frame: Camera) -> Tensor:
    """The member [R, V] whose box holds each pixel, or -1, [R, H·W]: running sums of marks at the boxes' corners."""
    (left, top, right, bottom, _), stride = boxes.long().unbind(2), frame.width + 1
    mark = members * torch.arange(1, members.shape[1] + 1, device=boxes.device, dtype=torch.int32)
    corners = [row * stride + column for row in (top, bottom + 1) for column in (left, right + 1)]
    marks = mark.new_zeros(len(mark), (frame.height + 1) * stride)
    marks.scatter_add_(1, torch.cat(corners, 1), torch.cat([mark, -mark, -mark, mark], 1))
    return marks.view(len(mark), -1, stride)[:, :-1, :-1].cumsum(1).cumsum(2).flatten(1) - 1


class _VertexCopies:
    """`counts` are each view's groups. One that sees nothing has an empty group, and so a Jacobian with no entries."""

    def __init__(
        self, workspace: Workspace, mesh: Mesh, cameras: Sequence[Camera], frame: Camera, moves: VertexMoves
    ) -> None:
        signed = moves.offsets.transpose(1, 0, 2)[:, None] * np.array([1, -1])[:, None, None]
        self._frame, self._points = frame, project_all(workspace, mesh.vertices, cameras)
        self._moved = project_all(workspace, mesh.vertices + signed, cameras).flatten(1, 2)
        self._boxes = _reach(self._points, self._moved, workspace.tensor(mesh.faces, np.int64), frame)
        groups = np.stack([_groups(reach) for reach in workspace.download([self._boxes])[0]])
        self._group, self.counts = workspace.tensor(groups, np.int32), groups.max(1).clip(0) + 1
        self.sides, self.steps = self._moved.shape[1], np.full(self.counts.max(), moves.step)

    def __call__(self, view: Tensor, group: Tensor) -> tuple[Tensor, Tensor]:
        """The points [R, 2·D, V, 3], and the owner of each pixel [R, H·W]."""
        members = self._group[view] == group[:, None]
        points = self._moved[view].where(members[:, None, :, None], self._points[view, None])
        return points, _owners(self._boxes[view], members, self._frame)


class _MeshCopies:
    """As `_VertexCopies`. Each unknown is a group, and owns all pixels."""

    def __init__(self, workspace: Workspace, mesh: Mesh, cameras: Sequence[Camera], moves: MeshMoves) -> None:
        self._moved = project_all(workspace, mesh.vertices + np.stack([moves.offsets, -moves.offsets], 1), cameras)
        self.counts, self.sides, self.steps = np.full(len(cameras), len(moves.steps)), 2, np.array(moves.steps)

    def __call__(self, view: Tensor, group: Tensor) -> tuple[Tensor, Tensor]:
        return self._moved[view, group], group[:, None]


def displace(
    workspace: Workspace, rasteriser: Rasteriser, mesh: Mesh, cameras: Sequence[Camera], frame: Camera,
    at_rest: Tensor, counted: Tensor, moves: VertexMoves | MeshMoves,
) -> Iterator[Displaced]:  # fmt: skip
    """What the `moves` do to the inverse depths `at_rest` [B, H·W], in the pixels that are `counted`."""
    copies: _VertexCopies | _MeshCopies
    if isinstance(moves, MeshMoves):
        copies = _MeshCopies(workspace, mesh, cameras, moves)
    else:
        copies = _VertexCopies(workspace, mesh, cameras, frame, moves)
    faces = workspace.tensor(mesh.faces, np.int64)
    renders = np.argwhere(np.arange(copies.counts.max()) < copies.counts[:, None])
    for run in workspace.chunks(len(renders), copies.sides * render_bytes(frame, len(faces))):
        view, group = workspace.tensor(renders[run].T, np.int64)
        points, owner = copies(view, group)
        depths = draw(workspace, rasteriser, points.flatten(0, 1), faces, frame)[1].unflatten(0, (-1, copies.sides))
        changed = (depths != at_rest[view, None]).any(1) & counted[view] & (owner >= 0)
        pixel, step = listed(changed), workspace.tensor(copies.steps[renders[run, 1]])
        moved = depths.transpose(0, 1).gather(2, pixel.expand(copies.sides, -1, -1))
        yield Displaced(renders[run, 0].tolist(), view, step, owner.where(changed, -1).gather(1, pixel), pixel, moved)
