"""A mesh as one camera sees it, differentiable in its points, and antialiased at occluding contours if asked.

A pixel that a contour cuts holds two surfaces: the one at its centre, and the one beyond the contour. Each is evaluated
at that pixel, and they are mixed by their shares of it. So the picture is continuous as a contour passes a centre.
"""

from functools import cached_property

import torch
from torch import Tensor

from lfopt.lumigraph.torch.contours import SNAP, Welding, edge_ends, find_crossings
from lfopt.lumigraph.torch.nvidia import Nvdiffrast
from lfopt.lumigraph.torch.sampling import pixel_centres, visibility
from lfopt.lumigraph.torch.transforms import PADDING, discrete, is_transformed
from lfopt.lumigraph.torch.triangles import Rasteriser, Triangles
from lfopt.lumigraph.weights import HIDDEN_WEIGHT
from lfopt.scene import Camera

SEEN = 0.25  # the visibility from which a point counts as wholly seen, though with less weight
MIDDLE = 0.2  # the share of the covered pixels, round their median depth, whose mean is the smooth median


def unit(vectors: Tensor) -> Tensor:
    """Vectors [N, 3] at length 1. Zero stays zero, with a finite derivative."""
    length = torch.linalg.vector_norm(vectors, dim=1, keepdim=True)
    return vectors / torch.where(length > 0, length, 1)


class Drawing:
    """Its samples are the H·W pixels, row by row. `mix` turns values at the samples into an image.

    Attributes:
        winner: The face at each pixel's centre, [H, W]; -1 where there is none.
        pixel, inverse_depth: Of each sample. The inverse depth is 0 where the mesh is missed.
    """

    def __init__(self, rasteriser: Rasteriser, points: Tensor, faces: Tensor, camera: Camera) -> None:
        self.camera, self.triangles = camera, Triangles(points[None], faces, camera)
        if is_transformed(points):
            (self.winner,) = discrete(lambda plain: (rasteriser(Triangles(plain[None], faces, camera))[0],), points)
        else:
            self.winner = rasteriser(self.triangles)[0]
        self.inverse_depth = self.triangles.inverse_depth(self.winner[None]).flatten()
        self.pixel = torch.arange(camera.width * camera.height, device=points.device)

    def mix(self, values: Tensor) -> Tensor:
        """The image [H, W, C] of values [samples, C]."""
        return values.reshape(self.camera.height, self.camera.width, -1)

    def mask(self) -> Tensor:
        return self.mix((self.inverse_depth > 0).to(self.inverse_depth.dtype)[:, None])[..., 0].clamp(0, 1)

    def depth(self) -> Tensor:
        covered = self.inverse_depth > 0
        return self.mix((covered / torch.where(covered, self.inverse_depth, 1))[:, None])[..., 0]

    def normals(self, vertex_normals: Tensor) -> Tensor:
        return self.mix(unit(self._interpolate(vertex_normals)))

    def filled(self) -> Tensor:
        """The samples' inverse depths, with the median of the others where the mesh is missed."""
        return torch.where(self.inverse_depth > 0, self.inverse_depth, self._median())

    def _interpolate(self, values: Tensor) -> Tensor:
        """Values [V, C] at the samples, each up to a positive factor; 0 where the mesh is missed."""
        winner = self.winner.flatten().long()
        face, centres = winner.clamp(min=0), pixel_centres(self.pixel[: len(winner)], self.camera.width, values.dtype)
        shares = torch.where(winner[:, None] >= 0, self.triangles.shares_at(face, *centres), 0)
        corners = self.triangles.faces.index_select(0, face).flatten()
        return (shares[..., None] * values.index_select(0, corners).unflatten(0, (-1, 3))).sum(1)

    def _median(self) -> Tensor:
        def median_of(values: Tensor) -> tuple[Tensor]:
            known = values.index_select(0, (values > 0).nonzero()[:, 0])
            return ((known.median() if len(known) else values.new_zeros(()))[None],)

        (median,) = discrete(median_of, self.inverse_depth)
        at_median = self.inverse_depth == median
        mean = (self.inverse_depth * at_median).sum() / at_median.sum()
        return median + (mean - mean.detach())


class AntialiasedDrawing(Drawing):
    """After the pixels, it has one more sample for each crossing: the surface beyond the contour, in the cut pixel."""

    def __init__(self, rasteriser: Rasteriser, points: Tensor, faces: Tensor, camera: Camera, welding: Welding) -> None:
        super().__init__(rasteriser, points, faces, camera)

        def search(plain: Tensor, winner: Tensor, *fields: Tensor) -> tuple[Tensor, ...]:
            found = find_crossings(Triangles(plain[None], faces, camera), winner, Welding(*fields))
            # One entry of padding, as `vmap` cannot reshape empty tensors.
            return tuple(torch.cat([each, each.new_full((1,), PADDING)]) for each in found)

        found = discrete(search, points, self.winner, *welding)
        real = found[0] != PADDING
        self._edge, inner, self._outer = (each.clamp(min=0) for each in found)
        self._along_edge, reach, nearness = self._meet(points, inner, real)

        self._spills = reach > 0.5  # whether the contour cuts the outer pixel, and not the inner one
        self._cut = torch.where(self._spills, self._outer, inner)
        share = torch.where(self._spills, reach - 0.5, 0.5 - reach)
        if isinstance(rasteriser, Nvdiffrast) and points.dtype == torch.float32 and not is_transformed(points):
            theirs = rasteriser.shares(self.triangles, self._cut, inner + self._outer - self._cut)
            share = torch.where((theirs > 0) & ((theirs - share).abs() < SNAP), theirs, share)
        share = torch.where(real, share, 0)
        self._share = share / self._sum_by_pixel(share).clamp(min=1).index_select(0, self._cut)
        self._real = real.to(points.dtype)

        beyond = torch.where(self._spills, nearness, self.inverse_depth.index_select(0, self._outer))
        self.inverse_depth, self.pixel = torch.cat([self.inverse_depth, beyond]), torch.cat([self.pixel, self._cut])

    def _meet(self, points: Tensor, inner: Tensor, real: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Where each edge meets the line from its inner pixel to its outer one.

        Returns the share of the way along the edge, that of the way along the line, and the inverse depth there.
        """
        (x, y), (outer_x, outer_y) = (pixel_centres(at, self.camera.width, points.dtype) for at in (inner, self._outer))

        def from_inner(end: Tensor) -> Tensor:
            right, down = end[:, 0] - x * end[:, 2], end[:, 1] - y * end[:, 2]
            along, across = right * (outer_x - x) + down * (outer_y - y), torch.where(outer_y == y, down, right)
            return torch.stack([along, across, end[:, 2]], 1)

        start, end = map(from_inner, edge_ends(points, self.triangles.faces, self._edge))
        way = start[:, 1:2] / torch.where(real, start[:, 1] - end[:, 1], 1)[:, None]
        along, _, depth = (start + way * (end - start)).unbind(1)
        nearness = 1 / torch.where(real, depth, 1)
        return way, along * nearness, nearness

    def _sum_by_pixel(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.winner.numel(), *values.shape[1:]).index_add(0, self._cut, values)

    def _split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return values[: self.winner.numel()], values[self.winner.numel() :]

    def mix(self, values: Tensor) -> Tensor:
        centre, beyond = self._split(values)
        change = self._share[:, None] * (beyond - centre.index_select(0, self._cut))
        return super().mix(centre + self._sum_by_pixel(change))

    def _interpolate(self, values: Tensor) -> Tensor:
        centre, (start, end) = super()._interpolate(values), edge_ends(values, self.triangles.faces, self._edge)
        on_edge = start + self._along_edge * (end - start)
        return torch.cat([centre, torch.where(self._spills[:, None], on_edge, centre.index_select(0, self._outer))])

    def _median(self) -> Tensor:
        """A smooth one. The true median has the derivative of a single pixel, which says little of a longer move."""
        area = torch.cat([1 - self._sum_by_pixel(self._share), self._share]) * (self.inverse_depth > 0)
        order = self.inverse_depth.detach().argsort(stable=True)
        rank = area.index_select(0, order).cumsum(0) / area.sum().clamp(min=1)
        rank = torch.cat([rank.new_zeros(1), rank]).clamp((1 - MIDDLE) / 2, (1 + MIDDLE) / 2)
        return (rank.diff() * self.inverse_depth.index_select(0, order)).sum() / MIDDLE

    @cached_property
    def _layers(self) -> Tensor:
        """For each pixel: the inverse depth at its centre, that beyond its contours, and the share of the latter."""
        centre, beyond = self._split(self.inverse_depth)
        total, count, share = self._sum_by_pixel(torch.stack([beyond * self._real, self._real, self._share], 1)).T
        return torch.stack([centre, total / count.clamp(min=1), share], 1)

    def visibility(self, x: Tensor, y: Tensor, inverse_depth: Tensor, parallax: Tensor) -> Tensor:
        """The share that this camera sees round each of N points, and the mean visibility above the least, [2, N].

        The four nearest pixels are tested, and their verdicts interpolated: percentage-closer filtering. So there is
        a derivative where the border of what the camera sees moves.
        """
        width, height = self.camera.width, self.camera.height
        x, y = (x - 0.5).clamp(0, width - 1), (y - 0.5).clamp(0, height - 1)
        left, top = x.detach().long().clamp(0, width - 1), y.detach().long().clamp(0, height - 1)
        right, bottom = (left + 1).clamp(max=width - 1), (top + 1).clamp(max=height - 1)
        pixel = torch.stack([row * width + column for row in (top, bottom) for column in (left, right)])
        layers = self._layers.index_select(0, pixel.flatten()).view(2, 2, -1, 3)
        verdicts = visibility((layers[..., :2] - inverse_depth[:, None]) * parallax, HIDDEN_WEIGHT) - HIDDEN_WEIGHT
        centre, beyond = torch.stack([(verdicts / SEEN).clamp(max=1), verdicts], 2).unbind(4)
        mixed = centre + layers[:, :, None, :, 2] * (beyond - centre)
        upper, lower = mixed[:, 0] + (x - left) * (mixed[:, 1] - mixed[:, 0])
        return upper + (y - top) * (lower - upper)
