"""A z-buffered rasteriser in torch operations: triangles become spans, and spans become pixels."""

import torch
from torch import Tensor

from lfopt.lumigraph.torch.triangles import Triangles
from lfopt.lumigraph.torch.workspace import Workspace

SPAN_BYTES = 256  # about what the temporaries of one row of a triangle take
FRAGMENT_BYTES = 128  # and those of one pixel of such a row


def unroll(counts: Tensor, total: int) -> tuple[Tensor, Tensor]:
    """For items that hold `counts` elements, `total` in all: each element's item, and its place in it."""
    item = torch.repeat_interleave(counts, output_size=total)
    return item, torch.arange(total, device=counts.device) - (counts.cumsum(0) - counts).index_select(0, item)


def _widened_edges(triangles: Triangles) -> Tensor:
    """Moves each edge outwards by more than its rounding error, which is large if both its ends are far away."""
    along_x, along_y, constant = triangles.edges.unbind(2)
    start, end = triangles.corners.roll(-1, 1).abs(), triangles.corners.roll(-2, 1).abs()
    precision = torch.finfo(constant.dtype)
    cancelled = start[..., 0] * end[..., 1] + start[..., 1] * end[..., 0]
    slack = triangles.overlap * (along_x.abs() + along_y.abs()) + 2 * precision.eps * cancelled
    return torch.stack([torch.where(along_x == 0, precision.tiny, along_x), along_y, constant + slack], 2)


def _spans(edges: Tensor, row: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """The first column and the length of what triangles [N, 3, 3] cover in a row of their boxes."""
    along_x, along_y, constant = edges.unbind(2)
    crossing = -(along_y * (row[:, None] + 0.5) + constant) / along_x
    first = (torch.where(along_x > 0, crossing, 0).amax(1) - 0.5).ceil().clamp(min=0).minimum(width)
    stop = (torch.where(along_x < 0, crossing, torch.inf).amin(1) + 0.5).floor().minimum(width)
    return first.long(), (stop - first).nan_to_num().clamp(min=0).long()


@torch.no_grad()
def scan(workspace: Workspace, triangles: Triangles) -> Tensor:
    """See `Rasteriser`. Of two faces at one depth, the earlier wins."""
    copies, face_count = len(triangles.points), len(triangles.faces)
    width, height, dtype = triangles.camera.width, triangles.camera.height, triangles.points.dtype
    nearest = triangles.points.new_zeros(copies * height * width)
    winner = torch.full_like(nearest, face_count, dtype=torch.int32)
    edges = _widened_edges(triangles)

    heights = torch.where(triangles.size[:, 0] > 0, triangles.size[:, 1], 0).long()
    # Last chunk first, so that a face that wins a pixel always has a lower number than the one it replaces.
    for some, span_count in reversed(workspace.uneven_chunks(heights, SPAN_BYTES)):
        item, row = unroll(heights[some], span_count)
        triangle = item + some.start
        column, lengths = _spans(edges[triangle], row.to(dtype), triangles.size[triangle, 0])
        left, top = triangles.origin[triangle].long().unbind(1)
        column, row = column + left, row + top
        row_start, face = (triangle // face_count * height + row) * width, (triangle % face_count).int()
        for run, fragment_count in reversed(workspace.uneven_chunks(lengths, FRAGMENT_BYTES)):
            span, step = unroll(lengths[run], fragment_count)
            x = column[run].index_select(0, span) + step
            y = (row[run].to(dtype) + 0.5).index_select(0, span)
            pixel = row_start[run].index_select(0, span) + x
            value = triangles.inverse_depth_at(triangle[run].index_select(0, span), x.to(dtype) + 0.5, y)
            nearest.scatter_reduce_(0, pixel, value, "amax")
            wins = value == nearest.index_select(0, pixel)
            winner.scatter_reduce_(0, pixel, torch.where(wins, face[run].index_select(0, span), face_count), "amin")
    return torch.where(winner < face_count, winner, -1).view(copies, height, width)
