"""Several views of one moment: a stereo pair, a quilt for a Looking Glass display, or a regular grid.

The cameras are parallel, and their sensors are shifted to agree at the depth of the screen. Cameras turned inwards
would add vertical parallax, which the eyes cannot fuse.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lfopt.errors import InputError
from lfopt.formats.cameras import grid_camera, intrinsics
from lfopt.scene import Camera, CameraGrid

# Between neighbouring views, from the nearest point to the farthest, as a share of the picture's width.
STEREO_PARALLAX, DENSE_PARALLAX = 1 / 30, 1 / 170
LEAST_RELIEF = 0.4  # of the screen's inverse depth: a flatter scene is not exaggerated to fill that parallax
QUILT_PIXELS = 3360**2  # by default; the size of the Looking Glass Portrait's quilts
PORTRAIT_QUILT = "_qs8x6a0.75"
MOST_VIEWS = 33 * 33  # all are held in memory at once
WIDEST_TILE = 10  # its width over its height, or the inverse; more is taken for a mistake

_QUILT_NAME = re.compile(r"_qs(\d{1,9})x(\d{1,9})(?:a(\d*\.?\d+))?$", re.IGNORECASE)
_GRID_SIZE = re.compile(r"(\d{1,9})(?:\s*[x×]\s*(\d{1,9}))?", re.IGNORECASE)


@dataclass(frozen=True)
class Multiview:
    """`columns` × `rows` pictures.

    Attributes:
        kind: In a `grid` the cameras stand as the pictures lie. In a `stereo` pair and a `quilt` they stand in one row.
        aspect: A picture's width over its height, where it is not to be the view's own.
    """

    kind: str
    columns: int
    rows: int
    aspect: float | None = None

    def __post_init__(self) -> None:
        if not 2 <= self.count <= MOST_VIEWS:
            raise InputError(f"A {self.kind} must have 2 to {MOST_VIEWS:,} views, not {self.columns} × {self.rows}.")
        if self.aspect is not None and not 1 / WIDEST_TILE <= self.aspect <= WIDEST_TILE:
            raise InputError(f"A quilt's aspect must be from {1 / WIDEST_TILE} to {WIDEST_TILE}, not {self.aspect:g}.")

    @property
    def count(self) -> int:
        return self.columns * self.rows

    def middle_camera(self, camera: Camera, width: int | None) -> Camera:
        """`camera` as one of the pictures: cropped to the aspect, with square pixels about a central axis."""
        aspect = self.aspect or camera.width / camera.height
        cropped = min(camera.width, aspect * camera.height)
        width = width or round(math.sqrt(QUILT_PIXELS / self.count * aspect) if self.kind == "quilt" else cropped)
        height, focal = max(1, round(width / aspect)), camera.focal * width / cropped
        return replace(camera, K=intrinsics(focal, focal, width / 2, height / 2), width=width, height=height)

    def rig(self, baseline: float, focus: float) -> CameraGrid:
        return CameraGrid(*self._stands, baseline, focus)

    def comfortable_baseline(self, middle: Camera, focus: float, near: float, far: float, reach: float) -> float:
        """The step between views that gives an easy parallax, and keeps all of them within the capture's `reach`."""
        parallax = middle.width * (STEREO_PARALLAX if self.kind == "stereo" else DENSE_PARALLAX)
        easy = parallax / (middle.focal * max(1 / near - 1 / far, LEAST_RELIEF / focus))
        return min(easy, reach / (max(self._stands) - 1)) or easy

    def tiled(self, pictures: Sequence[np.ndarray]) -> np.ndarray:
        """One picture of all. It begins at the bottom left with the leftmost view, as a quilt must."""
        rows = [np.hstack(pictures[first : first + self.columns]) for first in range(0, self.count, self.columns)]
        return np.vstack(rows[::-1])

    @property
    def _stands(self) -> tuple[int, int]:
        """The rows and columns of cameras."""
        return (self.rows, self.columns) if self.kind == "grid" else (1, self.count)


STEREO = Multiview("stereo", 2, 1)


def named_quilt(stem: str) -> Multiview | None:
    """The quilt that a name such as `fern_qs8x6a0.75` stands for, to Looking Glass's software."""
    found = _QUILT_NAME.search(stem)
    return found and Multiview("quilt", int(found[1]), int(found[2]), float(found[3]) if found[3] else None)


def sized_grid(size: str) -> Multiview:
    """The grid of `9x5` (columns first), or of `9` both ways."""
    found = _GRID_SIZE.fullmatch(size.strip())
    if found is None:
        raise InputError(f"A grid takes columns and rows, such as 9x9, not {size!r}.")
    return Multiview("grid", int(found[1]), int(found[2] or found[1]))


def rig_cameras(middle: Camera, rig: CameraGrid) -> list[Camera]:
    """The cameras of `rig` about `middle`, row after row from the top left."""
    steps = [(x - (rig.columns - 1) / 2, y - (rig.rows - 1) / 2) for y, x in np.ndindex(rig.rows, rig.columns)]
    cameras = [grid_camera(middle, rig, right, down) for right, down in steps]
    return [replace(camera, R=middle.R, t=middle.t + camera.t) for camera in cameras]
