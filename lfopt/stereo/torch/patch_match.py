"""PatchMatch in all views at once.

On the CPU a pixel inherits from the neighbours that the sweep has just left, so all pixels of an antidiagonal are
independent. Here every `PHASES`th antidiagonal of every view advances together. Two phases would be the checkerboard of
Galliani et al. (2015), and as many as there are antidiagonals would be the CPU's own order.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lfopt.interrupts import check_interrupt
from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.stereo import patch_match as cpu
from lfopt.stereo.patch_match import Match, PatchMatch
from lfopt.stereo.torch.patch_cost import PatchCost, Patches

PHASES = 8  # the pixels that a plane can travel in one sweep; the launches grow in proportion, and the work does not


def random_numbers(seed: Tensor) -> Tensor:
    """The CPU's three numbers [3, N] for each seed. torch has only signed words, whose shifts need a mask."""
    word = seed * (0x9E3779B97F4A7C15 - 2**64)
    word = (word ^ word >> 30 & 2**34 - 1) * (0xBF58476D1CE4E5B9 - 2**64)
    word = (word ^ word >> 27 & 2**37 - 1) * (0x94D049BB133111EB - 2**64)
    return torch.stack([word << bits >> 48 for bits in (0, 16, 32)]) / 32768


def _inverse_depth(planes: Tensor, u: Tensor, v: Tensor) -> Tensor:
    return planes[0] * u + planes[1] * v + planes[2]


class Searches:
    """The planes [3, C] of the cells of all lattices, view after view."""

    def __init__(self, workspace: Workspace, searches: Sequence[PatchMatch]) -> None:
        self._workspace, self._cost = workspace, PatchCost(workspace, searches)
        self._shapes, self._alternating = [search.wanted.shape for search in searches], searches[0].setup.alternating
        self._starts = np.cumsum([0, *map(np.prod, self._shapes)])
        self._lattices = workspace.tensor(np.c_[self._starts[:-1], self._shapes].T, np.int64)
        self._planes = workspace.tensor(np.concatenate([search.start.reshape(-1, 3) for search in searches]).T)
        wanted = workspace.tensor(np.concatenate([search.wanted.ravel() for search in searches]), bool).nonzero()[:, 0]
        _, column, row = self._places(wanted)
        self._phases = [wanted[(column + row) % PHASES == phase] for phase in range(PHASES)]

    def sweep(self, sweep: int, reach: float) -> None:
        for cells in self._phases[:: 1 - 2 * (sweep % 2)]:
            self._fill(self._planes, cells, partial(self._improved, sweep, reach))

    def assess(self) -> list[Match]:
        found = torch.cat([self._planes, torch.zeros_like(self._planes[:2])])
        self._fill(found, torch.cat(self._phases), self._assessed)
        parts = np.split(found.T.contiguous().cpu().numpy(), self._starts[1:-1])
        maps = [part.reshape(*shape, -1) for part, shape in zip(parts, self._shapes, strict=True)]
        return [Match(each[..., :3], each[..., 3].astype(np.uint8), each[..., 4]) for each in maps]

    def _fill(self, values: Tensor, cells: Tensor, work: Callable[[Tensor], Tensor]) -> None:
        """Nothing is stored until all batches are done, so their size has no bearing on the result."""

        def batch(run: slice) -> Tensor:
            check_interrupt()
            return work(cells[run])

        if len(cells):
            values[:, cells] = torch.cat(
                [batch(run) for run in self._workspace.chunks(len(cells), self._cost.pixel_bytes)], 1
            )

    def _places(self, cells: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The view, column and row of each cell."""
        view = torch.searchsorted(self._lattices[0], cells, right=True) - 1
        start, _, width = self._lattices[:, view]
        return view, (cells - start) % width, (cells - start) // width

    def _improved(self, sweep: int, reach: float, cells: Tensor) -> Tensor:
        """The best of each cell's plane and its proposals, which are the CPU's."""
        view, column, row = self._places(cells)
        patches, setup, is_source = self._cost.cut(view, column, row), self._cost.setup(view), self._cost.is_source
        (start, height, width), u, v = self._lattices[:, view], patches.u, patches.v

        def plane_at(right: Tensor | int, down: Tensor | int) -> Tensor:
            x, y = (column + right).clamp(min=0).minimum(width - 1), (row + down).clamp(min=0).minimum(height - 1)
            return self._planes[:, start + y * width + x]

        def proposal(trial: int) -> Tensor:
            if trial in (cpu.ROW_NEIGHBOUR, cpu.COLUMN_NEIGHBOUR):
                return plane_at(-heading, 0) if trial == cpu.ROW_NEIGHBOUR else plane_at(0, -heading)
            first, second, third = random_numbers(seed + trial)
            if trial == cpu.FAR:
                return plane_at((first * cpu.FAR_NEIGHBOUR).long(), (second * cpu.FAR_NEIGHBOUR).long())
            a, b, depth = best[0], best[1], _inverse_depth(best, u, v)
            if trial == cpu.RANDOM:
                depth = setup.low + (setup.high - setup.low) * torch.where(seed & 8 > 0, first.abs(), first * first)
                a, b = second * second.abs() * depth * setup.slant, third * third.abs() * depth * setup.slant
            elif trial == cpu.SHIFTED:
                depth = depth + first * first.abs() * reach * setup.pixel
            else:
                turn = first * reach * depth * setup.slant * cpu.TURN
                a, b = a + second * turn, b + third * turn
            return torch.stack([a, b, depth - a * u - b * v])

        heading, step = 1 - 2 * (sweep % 2), setup.u_by_x * setup.stride
        seed, sides = 8 * ((sweep * height + row) * width + column), [(-1, 0), (1, 0), (0, -1), (0, 1)]
        beside = torch.stack([torch.stack([u + x * step, v + y * step]) for x, y in sides], 1)
        neighbours = _inverse_depth(torch.stack([plane_at(x, y) for x, y in sides], 1), *beside)
        best, least = self._planes[:, cells], torch.full_like(u, torch.inf)
        for trial in range(-1, cpu.PROPOSALS):
            if self._alternating and trial == (cpu.RANDOM if sweep % 2 else cpu.TURNED):
                continue
            plane = proposal(trial) if trial >= 0 else best
            depth = _inverse_depth(plane, u, v)
            gap, tilt = (depth - _inverse_depth(best, u, v)).abs(), (plane[:2] - best[:2]).abs().sum(0)
            worthy = (plane[:2].square().sum(0) <= (cpu.STEEPEST_SLANT * depth) ** 2) & (depth >= setup.low)
            if trial in (cpu.ROW_NEIGHBOUR, cpu.COLUMN_NEIGHBOUR):
                worthy &= gap + 4 * setup.u_by_x * tilt >= setup.pixel * cpu.SAME_PLANE
            elif trial in (cpu.FAR, cpu.RANDOM):
                worthy &= gap >= setup.pixel if trial == cpu.FAR else least >= cpu.SETTLED_COST
            roughness = (_inverse_depth(plane, *beside) - neighbours).abs().minimum(setup.pixel).mean(0) / setup.pixel
            cost = setup.smoothness * roughness
            # The host waits here, which costs less than matching the planes that cannot win.
            tried = (worthy & (depth <= setup.high) & (cost < least)).nonzero()[:, 0]
            if len(tried):
                some = Patches._make(each.index_select(0, tried) for each in patches)
                used = is_source[:, some.view]
                matching = (self._cost(some, plane[:, tried]) * used).sum(0) / used.sum(0)
                cost += torch.full_like(u, torch.inf).index_put_((tried,), matching)
                best, least = torch.where(cost < least, plane, best), cost.minimum(least)
        return best

    def _assessed(self, cells: Tensor) -> Tensor:
        """The polished plane, the support and the sharpness, [5, N]."""
        patches = self._cost.cut(*self._places(cells))
        setup, (a, b, c) = self._cost.setup(patches.view), self._planes[:, cells]
        behind, at, before = (self._cost(patches, torch.stack([a, b, c + side * setup.pixel])) for side in (-1, 0, 1))
        good = at <= cpu.GOOD_COST
        rise, slope = (((before + behind) / 2 - at) * good).sum(0), ((before - behind) / 2 * good).sum(0)
        shift = (-slope / (2 * rise.clamp(min=0) + cpu.POLISH_DAMPING)).clamp(-cpu.LONGEST_POLISH, cpu.LONGEST_POLISH)
        depth, support = a * patches.u + b * patches.v + c, good.sum(0).float()
        c = c + (depth + shift * setup.pixel).clamp(setup.low, setup.high) - depth
        return torch.stack([a, b, c, support, rise / support.clamp(min=1)])
