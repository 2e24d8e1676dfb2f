"""The lines of sight of a batch of views, which all advance a cell at a time. See `stereo.walk`."""

import numpy as np
import torch
from torch import Tensor

from lfopt.interrupts import check_interrupt
from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.scene.tetrahedra import FACET_CORNERS, OUTSIDE, Tetrahedra
from lfopt.stereo.packed_maps import CX, CY, EMPTY, FX, FY, IGNORED, INTERPOLATED, SKEW, START, WIDTH
from lfopt.stereo.walk import ACROSS, DOWN, FAR, ONWARD, Lines

CULL_EVERY = 8  # steps; the host then waits to drop the lines that have ended, which trades waits against idle lines
PIXEL_BYTES, LINE_BYTES, POINT_BYTES = 80, 800, 100  # about what the temporaries of each take


def _turn(a: Tensor, b: Tensor) -> Tensor:
    return a[0] * b[1] - a[1] * b[0]


class Walk:
    def __init__(self, workspace: Workspace, lines: Lines, tetrahedra: Tetrahedra) -> None:
        self._workspace, self._lines, tensor = workspace, lines, workspace.tensor
        self._points, self._twins = tensor(tetrahedra.points.T, np.float64), tensor(tetrahedra.twins, np.int64)
        self._corners = tensor(tetrahedra.corners, np.int64)
        self._leaving, self._excess = torch.zeros_like(self._twins), self._twins.new_zeros(len(tetrahedra.corners))

    def tally(self) -> tuple[np.ndarray, np.ndarray]:
        maps = self._lines.maps
        pixels = max(image.camera.width * image.camera.height for image in maps.images)
        view_bytes = pixels * (PIXEL_BYTES + LINE_BYTES * self._lines.share) + POINT_BYTES * self._points.shape[1]
        for views in self._workspace.chunks(len(maps), int(view_bytes)):
            self._walk(views)
        leaving, excess = self._workspace.download([self._leaving, self._excess])
        return leaving.astype(np.int32), excess

    def _chosen(self, views: slice) -> tuple[Tensor, Tensor]:
        """Each line's place in `views` [N]; and its ray u, v, its three depths and its weight, [6, N]."""
        lines, maps, tensor = self._lines, self._lines.maps, self._workspace.tensor
        starts = np.append(maps.table[:, START], len(maps.kinds)).astype(int)[views.start : views.stop + 1]
        kinds, firsts = tensor(maps.kinds[starts[0] : starts[-1]], np.uint8), tensor(starts - starts[0], np.int64)
        pixel, table = torch.arange(len(kinds), device=kinds.device), tensor(maps.table[views].T, np.float64)
        view = torch.searchsorted(firsts, pixel, right=True) - 1
        place, width = pixel - firsts[view], table[WIDTH].long()[view]
        row, column = (place // width).double(), (place % width).double()
        luck = (ACROSS * column + DOWN * row + ONWARD * (view + views.start).double()) % 1
        pixel = ((kinds != IGNORED) & (luck < lines.share)).nonzero()[:, 0]
        view, kind, (a, b, c, tolerance) = (
            view[pixel],
            kinds[pixel],
            tensor(maps.cells[starts[0] : starts[-1]])[pixel].double().unbind(1),
        )
        v = (row[pixel] + 0.5 - table[CY][view]) / table[FY][view]
        u = (column[pixel] + 0.5 - table[CX][view] - table[SKEW][view] * v) / table[FX][view]
        surface = a * u + b * v + c
        reach = torch.where(kind == INTERPOLATED, lines.interpolated_band * surface, lines.band * tolerance)
        reach = reach.maximum(surface / table[FX][view]).minimum(surface / 2)
        depths = (1 / torch.stack([surface + reach, surface, surface - reach])).where(kind != EMPTY, FAR)
        return view, torch.stack([u, v, *depths, tensor(lines.weights, np.float64)[kind.long()]])

    def _walk(self, views: slice) -> None:
        lines, tensor, count = self._lines, self._workspace.tensor, self._points.shape[1]
        cameras = [image.camera for image in lines.maps.images[views]]
        turns = tensor(np.stack([each.R.T for each in cameras], 2)[..., None], np.float64)
        centres = tensor(np.stack([each.centre - lines.origin for each in cameras], 1)[..., None], np.float64)
        local = (turns * (self._points[:, None] - centres)[:, None]).sum(0).flatten(1)
        view, line = self._chosen(views)
        cell, first = tensor(np.array(lines.homes[views]), np.int64)[view], view * count

        def across(points: Tensor) -> Tensor:
            """The offsets of points [..., N] from their lines, and their depths, [3, ..., N]."""
            x, y, z = local[:, first + points]
            return torch.stack([x - line[0] * z, y - line[1] * z, z])

        # A line leaves its camera's cell by the first facet that surrounds it.
        facets = tensor(FACET_CORNERS[:, [0, 2, 1]].T, np.int64)
        a, b, c = across(self._corners[cell].movedim(1, 0))[:, facets].unbind(1)
        surrounds = (_turn(a, b) >= 0) & (_turn(b, c) >= 0) & (_turn(c, a) >= 0)
        k, going, carried = surrounds.int().argmax(0), surrounds.any(0), line[5].trunc()
        points = self._corners[cell, facets[:, k]]
        triangle, slots = across(points), torch.arange(3, device=cell.device)[:, None]
        for step in range(len(self._corners)):
            if step % CULL_EVERY == 0:
                check_interrupt()
                kept = going.nonzero()[:, 0]
                if not len(kept):
                    return
                state = line, first, cell, k, going, carried, points, triangle
                line, first, cell, k, going, carried, points, triangle = (each[..., kept] for each in state)
            twin = self._twins[4 * cell + k]
            carried, going = self._vote(line[2:], triangle, cell, twin, carried, going)
            # The next cell's fourth corner replaces one of the three, such that they still surround the line.
            twin = twin.clamp(min=0)
            cell, new = twin // 4, self._corners.flatten()[twin]
            offset = across(new)[:, None]
            to_a, to_b, to_c = _turn(offset, triangle) >= 0
            slot = torch.where(to_b & ~to_c, 0, 2 - (to_c & ~to_a).long())
            k = (self._corners[cell] == points.gather(0, slot[None])[0, :, None]).int().argmax(1)
            points, triangle = new.where(slots == slot, points), offset.where(slots == slot, triangle)

    def _vote(
        self, line: Tensor, triangle: Tensor, cell: Tensor, twin: Tensor, carried: Tensor, going: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Tallies the lines that leave a `cell` through a `triangle`. Gives the votes left, and which lines go on."""
        (before, depth, behind, weight), (a, b, c), outside = line, triangle.unbind(1), twin == OUTSIDE
        first, second, third, full = _turn(b, c), _turn(c, a), _turn(a, b), weight.trunc()
        z = (first * a[2] + second * b[2] + third * c[2]) / (first + second + third + 1e-300)
        left = weight * ((depth - z) / torch.where(z < depth, depth - before, behind - depth)).clamp(-1, 1)
        left = left.nan_to_num().trunc().where(triangle[2].amax(0) > before, full)
        change = carried.abs() - full.where(outside, left.abs())
        self._excess.index_add_(0, cell, (carried.where(outside & (depth >= FAR), change) * going).long())
        going = going & ~outside & (left > -full)
        self._leaving.index_add_(0, twin.clamp(min=0), (left.clamp(min=0) * going).long())
        return left, going
