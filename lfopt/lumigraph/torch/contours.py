"""Finds where occluding contours pass between the centres of neighbouring pixels.

As in Laine et al. (2020), a steep contour is measured along rows and a shallow one along columns. Their search looks
only at the edges of the face that a pixel shows, and so misses the contours of small or grazing faces, which seldom
hold a pixel's centre. This one starts from the edges instead.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lfopt.lumigraph.torch.scanline import unroll
from lfopt.lumigraph.torch.triangles import Triangles

SNAP = 1 / 16  # pixels; a rasteriser may put a centre that is this near to an edge on the wrong side of it
LEAST_GAP = 1e-5  # of the inverse depth; a smaller step between two surfaces is a seam and not a contour
STEEP = 0.999  # the slope from which an edge is steep; not 1, where rounding would decide for every diagonal


class Welding(NamedTuple):
    """A mesh whose vertices count as one where they coincide. Edge 3f + c lies opposite corner c of face f.

    Attributes:
        place: For each vertex, a number that it shares with those at the same place, [V].
        number: For each edge, one that it shares with those between the same two places, [3F].
        direction: 1 or -1, for the two ways along such an edge, [3F].
    """

    place: Tensor
    number: Tensor
    direction: Tensor


class Crossings(NamedTuple):
    """Pairs of neighbouring pixels with a contour between them, each field [N].

    Attributes:
        edge: The contour's edge, as `Welding` counts them.
        inner, outer: The flat indices of the pixel that shows the edge's surface, and of the one that sees past it.
    """

    edge: Tensor
    inner: Tensor
    outer: Tensor


def places(vertices: np.ndarray) -> np.ndarray:
    """Numbers the distinct places from 0, and gives each vertex's."""
    order = np.lexsort(vertices.T)
    place = np.empty(len(vertices), np.int64)
    place[order] = np.r_[0, np.diff(vertices[order], axis=0).any(1).cumsum()]
    return place


def weld(vertices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of `Welding`."""
    place = places(vertices)
    start, end = (np.roll(place[faces], -shift, 1).ravel() for shift in (1, 2))
    key = np.minimum(start, end) * len(vertices) + np.maximum(start, end)
    return place, np.unique(key, return_inverse=True)[1], np.sign(end - start)


def edge_ends(values: Tensor, faces: Tensor, edge: Tensor) -> tuple[Tensor, Tensor]:
    """The values [V, C] at the two ends of edges [N]."""
    first = edge - edge % 3
    start, end = (faces.flatten().index_select(0, first + (edge + shift) % 3) for shift in (1, 2))
    return values.index_select(0, start), values.index_select(0, end)


def _contour_edges(triangles: Triangles, welding: Welding) -> Tensor:
    """The edges that have faces on one side only in the image: open borders and folds, however the faces are wound."""
    side = triangles.winding.repeat_interleave(3).long() * welding.direction
    total, count = (torch.zeros_like(side).index_add_(0, welding.number, each) for each in (side, side.abs()))
    return ((side != 0) & (total.abs() == count)[welding.number]).nonzero()[:, 0]


def _lines_met(start: Tensor, end: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """For edges with ends (along·z, across·z, z): each one's index, once for each line of pixels that it may cross."""
    ends = torch.stack([start, end])
    across, in_front = (ends[..., 1] / ends[..., 2]).nan_to_num(), (ends[..., 2] > 0).all(0)
    first = torch.where(in_front, across.amin(0) - 0.5, 0).clamp(0, count).floor().long()
    stop = torch.where(in_front, across.amax(0) + 0.5, count).clamp(0, count).ceil().long()
    counts = torch.where((ends[..., 2] > 0).any(0), stop - first, 0)
    item, step = unroll(counts, int(counts.sum()))
    return item, first[item] + step


def _crossings_along(axis: int, triangles: Triangles, winner: Tensor, inverse_depth: Tensor, edge: Tensor) -> Crossings:
    """Those between neighbours in x (axis 0) or in y (axis 1)."""
    height, width = winner.shape
    length, lines, stride, line_stride = (height, width, width, 1) if axis else (width, height, 1, width)
    start, end = edge_ends(triangles.points[0], triangles.faces, edge)
    normal = torch.linalg.cross(start, end) * triangles.winding[edge // 3, None]  # it points into the face
    measured = (normal[:, 0].abs() >= STEEP * normal[:, 1].abs()) != bool(axis)
    start, end = (each[:, [axis, 1 - axis, 2]] for each in (start, end))

    item, line = _lines_met(start, end, lines)
    start, end, across = start[item], end[item], line.to(start.dtype) + 0.5
    before, after = (each[:, 1] - across * each[:, 2] for each in (start, end))
    scaled, _, depth = start.lerp(end, (before / (before - after))[:, None]).unbind(1)
    along = scaled / depth
    met = ((before <= 0) != (after <= 0)) & (depth > 0) & (along > 0) & (along < length)

    # Both pairs of pixels are tried for an edge that all but touches a centre.
    low = torch.stack([along - (0.5 + SNAP), along - (0.5 - SNAP)]).nan_to_num().clamp(-1, length).floor().long()
    attempt, kept = (met & (low >= 0) & (low < length - 1)).nonzero().unbind(1)
    low, item, line, along, across, nearness = (
        low[attempt, kept], item[kept], line[kept], along[kept], across[kept], 1 / depth[kept]
    )  # fmt: skip
    rising = (normal[item, axis] > 0).long()
    inner, outer = (line * line_stride + (low + offset) * stride for offset in (rising, 1 - rising))

    # The edge must stand in front of what the outer pixel shows, and the inner pixel must show the edge's side.
    face = winner.flatten()[outer].long()
    x, y = (across, along) if axis else (along, across)
    behind = torch.where(face >= 0, triangles.inverse_depth_at(face.clamp(min=0), x, y), 0)
    visible = (nearness > behind * (1 + LEAST_GAP)) & (2 * inverse_depth.flatten()[inner] > nearness + behind)

    # Of several edges between two pixels, the outermost is the contour.
    order = visible.nonzero()[:, 0]
    order = order[(along * (2 * rising - 1))[order].argsort(stable=True)]
    pair, by_pair = (2 * outer + rising)[order].sort(stable=True)
    order = order[by_pair]
    order = order[((pair.diff(prepend=pair[:1] - 1) != 0) & measured[item[order]]).nonzero()[:, 0]]
    return Crossings(edge[item[order]], inner[order], outer[order])


def find_crossings(triangles: Triangles, winner: Tensor, welding: Welding) -> Crossings:
    """For one copy of a mesh, and the faces [H, W] that it shows."""
    edge, inverse_depth = _contour_edges(triangles, welding), triangles.inverse_depth(winner[None])
    found = [_crossings_along(axis, triangles, winner, inverse_depth, edge) for axis in (0, 1)]
    return Crossings(*map(torch.cat, zip(*found, strict=True)))
