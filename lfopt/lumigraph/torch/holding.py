"""From the lattices' survey to what is held for a round. See `RenderingError.hold`."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from lfopt.lumigraph.backend import Fragments, Held, Lattice
from lfopt.lumigraph.torch.batches import every_nth, map_alike
from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.lumigraph.weights import (
    GAIN_LIMIT,
    LARGEST_OFFSET,
    LEAST_WEIGHT,
    MEDIAN_STRIDE,
    RIM,
    TILE,
    TILE_TAPS,
    pixels_each,
    tile_grid,
)

PIXEL_BYTES = 64  # about what the temporaries of a pixel take


def hold(
    workspace: Workspace, lattices: Sequence[Lattice], rasters: Sequence[Fragments],
    surveys: Sequence[tuple[Tensor, Tensor]], cutouts: bool, exposure: bool,
) -> list[Held]:  # fmt: skip
    """The host waits once, for the areas."""

    def alike(views: list[int]) -> list[tuple[Tensor, ...]]:
        first = lattices[views[0]]
        parts = [(rasters[view].inverse_depth, lattices[view].target.texels[3], *surveys[view]) for view in views]
        depths, alpha, seen, sums = map(torch.stack, zip(*parts, strict=True))
        weights = _weights(depths, alpha, seen, cutouts) * pixels_each(first)
        fallback = torch.zeros_like(depths) if cutouts else _filled(depths, (depths > 0) & (alpha > 0))
        gains, offsets = torch.ones_like(sums[:, :, 0, :3]), torch.zeros_like(sums[..., :3])
        if exposure:
            gains, offsets = _exposure(sums.unflatten(2, tile_grid(first.target.camera)))
        return list(zip(weights, fallback, gains, offsets, weights.sum((1, 2)), strict=True))

    kinds = [(seen.shape, sums.shape, pixels_each(each)) for each, (seen, sums) in zip(lattices, surveys, strict=True)]
    found = map_alike(
        workspace, alike, range(len(kinds)), kinds.__getitem__, lambda view: PIXEL_BYTES * surveys[view][0].numel()
    )
    areas = torch.stack([each[-1] for each in found]).tolist()
    return [
        Held(weights, fallback, gains, offsets, area)
        for (weights, fallback, gains, offsets, _), area in zip(found, areas, strict=True)
    ]


def _weights(depths: Tensor, alpha: Tensor, seen: Tensor, cutouts: bool) -> Tensor:
    def widened(images: Tensor) -> Tensor:
        return max_pool2d(images[:, None], 2 * RIM + 1, 1, RIM)[:, 0]

    weights, shown, opaque = seen.clamp(0, 1), depths > 0, alpha > 0
    if cutouts:
        weights = weights.maximum((alpha < 255).float()).where(shown & opaque, widened((shown | opaque).float()))
    else:
        weights = weights.where(shown, widened(weights)) * (alpha / 255)
    return weights * (weights > LEAST_WEIGHT)


def _filled(depths: Tensor, covered: Tensor) -> Tensor:
    pixel, real = every_nth(covered.flatten(1), MEDIAN_STRIDE, depths[0].numel() // MEDIAN_STRIDE + 1)
    ordered, count = depths.flatten(1).gather(1, pixel).where(real, torch.inf).sort().values, real.sum(1, keepdim=True)
    median = ordered.gather(1, torch.cat([(count - 1).clamp(min=0), count], 1) // 2).mean(1)
    return depths.where(depths > 0, median[:, None, None]).where(count[..., None] > 0, 0)


def _exposure(sums: Tensor) -> tuple[Tensor, Tensor]:
    """Of sums [B, S, rows, columns, 7]."""
    totals = sums.sum((2, 3)) + 1
    gains = (totals[..., 1:4] / totals[..., 4:]).clamp(1 / GAIN_LIMIT, GAIN_LIMIT)
    sums, (before, own, after) = pad(sums, (0, 0, 1, 1, 1, 1)), TILE_TAPS
    sums = before * sums[:, :, :-2] + own * sums[:, :, 1:-1] + after * sums[:, :, 2:]
    sums = before * sums[:, :, :, :-2] + own * sums[:, :, :, 1:-1] + after * sums[:, :, :, 2:]
    offsets = (sums[..., 1:4] - gains[:, :, None, None] * sums[..., 4:]) / (sums[..., :1] + TILE)
    return gains, (2 * offsets.clamp(-LARGEST_OFFSET, LARGEST_OFFSET)).round().flatten(2, 3) / 2
