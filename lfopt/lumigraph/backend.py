"""What the objectives, the Jacobians and the renderer need from a device.

A pixel's colour depends on the mesh through one number, the inverse depth along its ray. So `rasterize` turns a mesh
into inverse depths, and everything else is a function of those. Meshes and normal equations cross this interface as
NumPy and SciPy arrays; an `Array` has the size of an image and stays on the device.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
from scipy import sparse

from lfopt.scene import Camera

Array = Any
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Fragments:
    """The nearest surface at each pixel: `triangle` [H, W] (-1 if none) and `inverse_depth` [H, W] (0 if none)."""

    triangle: Array
    inverse_depth: Array


@dataclass(frozen=True)
class Photo:
    """A photograph on the device, in the backend's own layout."""

    camera: Camera
    texels: Array


@dataclass(frozen=True)
class Displaced:
    """What moving single vertices does to the depth image.

    Entry n says that moving `vertex[n]` alone, forwards (side 0) or backwards (side 1) by its offset d, leaves the flat
    index `pixel[n]` with `inverse_depth[d, side, n]`. Every pair that changes is listed once.
    """

    vertex: Array
    pixel: Array
    inverse_depth: Array


@dataclass(frozen=True)
class JacobianBlocks:
    """Part of a sparse Jacobian: `values[n]` [D, K] is the K residuals of `pixel[n]` by D moves of `vertex[n]`."""

    vertex: Array
    pixel: Array
    values: Array


class Comparison(Protocol):
    """A target photo against its sources, as a function of the target's inverse depths [H, W]."""

    def cost(self, inverse_depth: Array) -> float:
        """Half the sum of the squared (or robustly scored) residuals."""

    def residuals(self, inverse_depth: Array) -> Array:
        """The K residuals of each pixel, [H·W, K], scaled by the root of their weight."""

    def differences(self, inverse_depth: Array, residuals: Array, displaced: Displaced) -> Array:
        """Forward minus backward residuals, [N, D, K], under the weights that hold at `inverse_depth`."""

    def along_rays(self, inverse_depth: Array, step: float) -> tuple[Array, Array]:
        """Each pixel's rᵀr′ and r′ᵀr′ [H, W], with r′ a central difference of ± `step` in inverse depth."""


class Backend(Protocol):
    """A rasteriser and a shader on one device."""

    name: str

    def map(self, work: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        """`work` of every item, in order; side by side where that helps."""

    def to_numpy(self, array: Array) -> np.ndarray: ...

    def from_numpy(self, array: np.ndarray) -> Array: ...

    def upload(self, camera: Camera, rgba: np.ndarray) -> Photo:
        """Moves a uint8 [H, W, 4] image with straight alpha to the device."""

    def rasterize(self, vertices: np.ndarray, faces: np.ndarray, camera: Camera) -> Fragments: ...

    def shade(
        self, camera: Camera, inverse_depth: Array, sources: Sequence[Photo], occluders: Sequence[Array] | None = None
    ) -> Array:
        """The lumigraph blend [H, W, 3] on 0..255, black where `inverse_depth` is 0.

        `occluders`, the proxy's inverse depths in each source, turn on the occlusion test.
        """

    def compare_blend(self, target: Photo, sources: Sequence[Photo]) -> Comparison:
        """The paper's residual (K = 1): the mean absolute channel difference between the blend and the target."""

    def compare_sources(
        self,
        target: Photo,
        inverse_depth: Array,
        sources: Sequence[Photo],
        occluders: Sequence[Array],
        noise: float,
    ) -> Comparison:
        """Signed colour differences to each source (K = 3 a source), under a loss that turns robust at `noise`.

        Visibility and exposure gains are measured once, at the given depths, and then held fixed.
        """

    def map_displaced(
        self,
        vertices: np.ndarray,
        faces: np.ndarray,
        camera: Camera,
        fragments: Fragments,
        offsets: np.ndarray,
        work: Callable[[Displaced], Outcome],
    ) -> list[Outcome]:
        """Moves each vertex alone by ± each of its `offsets` [V, D, 3], and hands batches of vertices to `work`."""

    def normal_equations(
        self, jacobian: Sequence[JacobianBlocks], residuals: Array, vertex_count: int
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """JᵀJ and JᵀR in float64. Unknown D·v + d is move d of vertex v."""

    def face_moments(
        self,
        vertices: np.ndarray,
        faces: np.ndarray,
        camera: Camera,
        fragments: Fragments,
        slope: Array,
        curvature: Array,
    ) -> np.ndarray:
        """Gathers `Comparison.along_rays` by face, [F, 9] in float64.

        With aᵢ the derivative of a pixel's inverse depth by a move of corner i along the face's area normal N (the move
        ε·N/|N|², so that N·move = ε), the columns are Σ slope·aᵢ for i = 0, 1, 2, then Σ curvature·aᵢ·aⱼ for
        ij = 00, 11, 22, 01, 02, 12.
        """
