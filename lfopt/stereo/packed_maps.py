"""The depth maps of all views in flat arrays, so that one kernel can look a point up in any of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lfopt.jit import inlined
from lfopt.scene import Camera
from lfopt.stereo.contours.body import Body
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.sky.masks import Sky

# What is known of a pixel, from least to most.
IGNORED = 0  # masked out
EMPTY = 1  # shows no surface at all
INTERPOLATED = 2  # filled in smoothly from the pixels round it
PLANAR = 3  # textureless, and on a plane that measured points support
MEASURED = 4  # matched, and confirmed by other views

# Columns of a view's row in the table: its camera's centre, rotation, intrinsics and size, and its first cell.
CENTRE, ROTATION, FX, SKEW, CX, FY, CY, WIDTH, HEIGHT, START = 0, 3, *range(12, 20)
TOLERANCE = 3  # the column of a cell after the three of its plane

Point = tuple[float, float, float]


@dataclass(frozen=True, eq=False)
class DepthMap:
    """One view of `DepthMaps`, sharing its memory.

    Attributes:
        planes: (a, b, c) [H, W, 3], such that the surface has the inverse depth a·u + b·v + c along the ray (u, v, 1).
        tolerance: How far that inverse depth may be off, [H, W].
        kind: What is known of each pixel, from `IGNORED` to `MEASURED`.
    """

    camera: Camera
    rgba: np.ndarray
    planes: np.ndarray
    tolerance: np.ndarray
    kind: np.ndarray

    def rays(self) -> tuple[np.ndarray, np.ndarray]:
        """u [H, W] and v [H, 1] of the pixels."""
        to_ray = np.linalg.inv(self.camera.K).astype(np.float32)
        x, y = (np.arange(size, dtype=np.float32) + 0.5 for size in (self.camera.width, self.camera.height))
        u = to_ray[0, 0] * x + (to_ray[0, 1] * y[:, None] + to_ray[0, 2])
        return u, to_ray[1, 1] * y[:, None] + to_ray[1, 2]

    def inverse_depth(self) -> np.ndarray:
        u, v = self.rays()
        return self.planes[..., 0] * u + self.planes[..., 1] * v + self.planes[..., 2]

    def set_planes(self, planes: np.ndarray) -> None:
        """One coefficient at a time, since NumPy is slow to copy rows of three."""
        for part in range(3):
            self.planes[..., part] = planes[..., part]

    def points(self, chosen: np.ndarray, most: int) -> np.ndarray:
        """The world points [N, 3] of up to `most` pixels, spread over the mask `chosen`."""
        places = np.flatnonzero(chosen)
        places = places[np.linspace(0, len(places) - 1, min(most, len(places))).astype(int)]
        rows, columns = np.divmod(places, chosen.shape[1])
        (u, v), (a, b, c) = self.rays(), self.planes[rows, columns].T
        depths = 1 / (a * u[rows, columns] + b * v[rows, 0] + c).astype(float)
        return self.camera.unproject(np.column_stack([columns, rows]) + 0.5, depths)


@dataclass(frozen=True, eq=False)
class DepthMaps:
    """`cells` [N, 4] holds every pixel's plane and tolerance, view after view, and `kinds` [N] what is known of it.

    `images` are the views at the size of the maps, and `planes` the scene's, as from `take_planes`. `bodies`
    are the round things whose depths come from their contours. If the views show a `sky`, that is `EMPTY`.
    """

    images: Sequence[PosedImage]
    table: np.ndarray
    cells: np.ndarray
    kinds: np.ndarray
    planes: np.ndarray = field(default_factory=lambda: np.zeros((0, 5)))
    bodies: tuple[Body, ...] = ()
    sky: Sky | None = None

    @classmethod
    def blank(cls, images: Sequence[PosedImage]) -> "DepthMaps":
        cameras = [image.camera for image in images]
        starts = np.cumsum([0, *(camera.width * camera.height for camera in cameras)])
        rows = [
            [*camera.centre, *camera.R.ravel(), *camera.K[0], *camera.K[1, 1:], camera.width, camera.height, start]
            for camera, start in zip(cameras, starts, strict=False)
        ]
        return cls(images, np.array(rows), np.zeros((starts[-1], 4), np.float32), np.zeros(starts[-1], np.uint8))

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, view: int) -> DepthMap:
        image, cells = self.images[view], self.part(self.cells, view)
        kind = self.part(self.kinds, view)
        return DepthMap(image.camera, image.rgba, cells[..., :TOLERANCE], cells[..., TOLERANCE], kind)

    def part(self, values: np.ndarray, view: int) -> np.ndarray:
        """One view's [H, W, ...] of `values` [N, ...], which has an entry for every cell."""
        (height, width), start = self.images[view].rgba.shape[:2], int(self.table[view, START])
        return values[start : start + height * width].reshape(height, width, *values.shape[1:])


@inlined
def pixel_ray(table: np.ndarray, view: int, x: float, y: float) -> tuple[float, float]:
    v = (y - table[view, CY]) / table[view, FY]
    return (x - table[view, CX] - table[view, SKEW] * v) / table[view, FX], v


@inlined
def to_world(table: np.ndarray, view: int, direction: Point) -> Point:
    x, y, z = direction
    return (
        table[view, ROTATION] * x + table[view, ROTATION + 3] * y + table[view, ROTATION + 6] * z,
        table[view, ROTATION + 1] * x + table[view, ROTATION + 4] * y + table[view, ROTATION + 7] * z,
        table[view, ROTATION + 2] * x + table[view, ROTATION + 5] * y + table[view, ROTATION + 8] * z,
    )


@inlined
def point_on_ray(table: np.ndarray, view: int, u: float, v: float, inverse_depth: float) -> Point:
    x, y, z = to_world(table, view, (u, v, 1.0))
    depth = 1 / inverse_depth
    return table[view, CENTRE] + x * depth, table[view, CENTRE + 1] + y * depth, table[view, CENTRE + 2] + z * depth


@inlined
def locate(table: np.ndarray, view: int, point: Point) -> tuple[int, float, float, float]:
    """The cell that a point falls into, or -1, with its ray (u, v) and its inverse depth in that view."""
    x, y, z = point[0] - table[view, CENTRE], point[1] - table[view, CENTRE + 1], point[2] - table[view, CENTRE + 2]
    depth = table[view, ROTATION + 6] * x + table[view, ROTATION + 7] * y + table[view, ROTATION + 8] * z
    if depth <= 0:
        return -1, 0.0, 0.0, 0.0
    inverse_depth = 1 / depth
    u = (table[view, ROTATION] * x + table[view, ROTATION + 1] * y + table[view, ROTATION + 2] * z) * inverse_depth
    v = (table[view, ROTATION + 3] * x + table[view, ROTATION + 4] * y + table[view, ROTATION + 5] * z) * inverse_depth
    column, row = table[view, FX] * u + table[view, SKEW] * v + table[view, CX], table[view, FY] * v + table[view, CY]
    if not (0 <= column < table[view, WIDTH] and 0 <= row < table[view, HEIGHT]):
        return -1, u, v, inverse_depth
    return int(table[view, START]) + int(row) * int(table[view, WIDTH]) + int(column), u, v, inverse_depth


@inlined
def surface_at(cells: np.ndarray, cell: int, u: float, v: float) -> float:
    """The inverse depth of a cell's plane along a ray."""
    return cells[cell, 0] * u + cells[cell, 1] * v + cells[cell, 2]
