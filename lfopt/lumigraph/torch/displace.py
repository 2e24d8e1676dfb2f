"""Moves many vertices in one render.

A vertex can change only the pixels in the box round its own triangles, at rest and moved. Vertices whose boxes do not
meet form a group, and each changed pixel of the group's render belongs to the vertex that owns its box. The whole mesh
is drawn each time, so this holds on folded meshes too.
"""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from lfopt.jit import kernel
from lfopt.lumigraph.backend import Displaced, Outcome
from lfopt.lumigraph.torch.triangles import Rasteriser, Triangles, extents, image_size, project, render_bytes
from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.scene import Camera


def _reach(points: Tensor, moved: Tensor, faces: Tensor, camera: Camera) -> tuple[np.ndarray, np.ndarray]:
    """The vertices that may change a pixel, and every vertex's box [V, 4]: left, top, right and bottom, inclusive.

    Boxes are rounded outwards, to allow for a rasteriser that snaps vertices. They are clamped into the image, so that
    those of one face's corners overlap even when it is off screen, and two corners never move in the same render.
    """
    size = image_size(camera, points)
    low, high, seen = size.repeat(len(points), 1), points.new_zeros(len(points), 2), points.new_zeros(len(points))
    for vertex in faces.T:
        least, most, shown = extents(torch.cat([points[faces], moved.transpose(0, 1)[vertex]], 1), camera)
        low.scatter_reduce_(0, vertex[:, None].expand(-1, 2), least, "amin")
        high.scatter_reduce_(0, vertex[:, None].expand(-1, 2), most, "amax")
        seen.index_add_(0, vertex, shown.float())
    table = torch.cat([low.minimum(size - 1), high.minimum(size - 1), seen[:, None]], 1).long().cpu().numpy()
    return np.flatnonzero(table[:, 4]), np.ascontiguousarray(table[:, :4])


@kernel
def _is_free(owner: np.ndarray, box: np.ndarray) -> bool:
    for row in range(box[1], box[3] + 1):
        for column in range(box[0], box[2] + 1):
            if owner[row, column] >= 0:
                return False
    return True


@kernel
def _claim(waiting: np.ndarray, boxes: np.ndarray, owner: np.ndarray, chosen: np.ndarray) -> None:
    """Gives each waiting vertex in turn its box, if all of that is free."""
    for vertex in waiting:
        box = boxes[vertex]
        if _is_free(owner, box):
            owner[box[1] : box[3] + 1, box[0] : box[2] + 1] = vertex
            chosen[vertex] = True


def _groups(waiting: np.ndarray, boxes: np.ndarray, camera: Camera) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields each group's members as a mask [V], and the vertex that owns each pixel [H·W], or -1."""
    while len(waiting):
        owner, chosen = np.full((camera.height, camera.width), -1, np.int32), np.zeros(len(boxes), bool)
        _claim(waiting, boxes, owner, chosen)
        yield chosen, owner.ravel()
        waiting = waiting[~chosen[waiting]]


def map_displaced(
    workspace: Workspace,
    rasteriser: Rasteriser,
    vertices: np.ndarray,
    faces: np.ndarray,
    camera: Camera,
    at_rest: Tensor,
    offsets: np.ndarray,
    work: Callable[[Displaced], Outcome],
) -> list[Outcome]:
    """See `Backend.map_displaced`. `at_rest` holds the inverse depths of the mesh as it is."""
    signed = offsets.transpose(1, 0, 2)[:, None] * np.array([1, -1])[:, None, None]
    moved = workspace.tensor(project(vertices + signed, camera)).flatten(0, 1)
    points, corners = workspace.tensor(project(vertices, camera)), workspace.tensor(faces, np.int64)
    bytes_each = render_bytes(camera, len(faces))

    def render(copies: Tensor) -> Tensor:
        triangles = Triangles(copies, corners, camera)
        return triangles.inverse_depth(rasteriser(triangles))

    outcomes = []
    groups = _groups(*_reach(points, moved, corners, camera), camera)
    while batch := list(islice(groups, workspace.room_for(len(moved) * bytes_each))):
        members, owners = zip(*batch, strict=True)
        chosen, owner = workspace.tensor(np.stack(members), bool), workspace.tensor(np.stack(owners), np.int32)
        copies = torch.where(chosen[..., None], moved[:, None], points).flatten(0, 1)
        depths = torch.cat([render(copies[run]) for run in workspace.chunks(len(copies), bytes_each)])
        depths = depths.view(len(moved) // 2, 2, *owner.shape)
        changed = (depths != at_rest.flatten()).flatten(0, 1).any(0)
        group, pixel = (changed & (owner >= 0)).nonzero(as_tuple=True)
        outcomes.append(work(Displaced(owner[group, pixel].long(), pixel, depths[:, :, group, pixel])))
    if not outcomes:  # a mesh out of sight still has a Jacobian, with no entries
        nothing = corners.new_empty(0)
        outcomes.append(work(Displaced(nothing, nothing, points.new_empty(len(moved) // 2, 2, 0))))
    return outcomes
