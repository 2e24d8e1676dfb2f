"""What the objectives, the Jacobians and the renderer need from a device.

A pixel's colour depends on the mesh through one number, the inverse depth along its ray. So `rasterize` turns a mesh
into inverse depths, and everything else is a function of those. Meshes and normal equations cross this interface as
NumPy and SciPy arrays; an `Array` has the size of an image and stays on the device.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import sparse

from lfopt.lumigraph.blends import SoftBlend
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


@dataclass(frozen=True)
class RayDerivatives:
    """The derivatives of one view's error by the inverse depths of N of its pixels.

    Attributes:
        triangle: The face that each pixel of the view shows, [H, W].
        pixels: The flat indices [N], as int32.
        weights, slope, curvature: Each one's weight, and its error's slope and Gauss-Newton curvature, [N].
        grazing: A pixel's weight is divided by 1 + `grazing` times the squared gradient of its face's inverse depth.
        noise: The curvature that noise alone gives a pixel.
    """

    camera: Camera
    triangle: Array
    pixels: Array
    weights: Array
    slope: Array
    curvature: Array
    grazing: float = 0.0
    noise: float = 0.0

    @classmethod
    def of_all_pixels(
        cls, backend: "Backend", camera: Camera, triangle: Array, slope: Array, curvature: Array
    ) -> "RayDerivatives":
        """From the images [H, W] of `Comparison.along_rays`."""
        count = camera.width * camera.height
        pixels, weights = map(backend.from_numpy, (np.arange(count, dtype=np.int32), np.ones(count, np.float32)))
        return cls(camera, triangle, pixels, weights, slope.reshape(count), curvature.reshape(count))


class Comparison(Protocol):
    """A target photo against its sources, as a function of the target's inverse depths [H, W]."""

    def cost(self, inverse_depth: Array) -> float:
        """Half the sum of the squared residuals, or the sum of their Charbonnier losses."""

    def residuals(self, inverse_depth: Array) -> Array:
        """The K residuals of each pixel, [H·W, K], scaled by the root of their weight."""

    def differences(self, inverse_depth: Array, residuals: Array, displaced: Displaced) -> Array:
        """Forward minus backward residuals, [N, D, K], under the weights that hold at `inverse_depth`."""

    def along_rays(self, inverse_depth: Array, step: float) -> tuple[Array, Array]:
        """Each pixel's rᵀr′ and r′ᵀr′ [H, W], with r′ a central difference of ± `step` in inverse depth."""


@dataclass(frozen=True)
class ErrorModel:
    """What a covered pixel costs, with the Charbonnier loss L(r, c) = c²·(√(1 + |r|²/c²) − 1) of a difference r:

        pairwise · Σ v̂ₛ·L(rₛ, noise) + blended · L(Σ ŵₛ·rₛ, blend_noise) + spill · (1 − α)

    rₛ is source s, times its gain and plus its offset, less the target. v̂ are the sources' visibilities plus
    HIDDEN_WEIGHT², and ŵ those over √(sin² + LEAST_SINE²) of their angles to the target's ray. Each is scaled to a sum
    of 1, so hiding a point from its sources gains nothing. An uncovered pixel costs
    blended · L(target, blend_noise) + gap · α.

    A visibility is the source's feather, as in `weights`, times a factor that falls from 1 to HIDDEN_WEIGHT as the
    proxy comes in front of the point by between `hidden_by` and twice that.

    Attributes:
        cutouts: Whether α is the target's alpha, and colours are premultiplied. Else α is 1, and a source's alpha, at
            least LEAST_ALPHA of 1, is a factor of its visibility.
        hidden_by: A source begins to fade where the proxy lies this many pixels of parallax in front of the point.
    """

    pairwise: float
    blended: float
    noise: float
    blend_noise: float
    spill: float
    gap: float
    cutouts: bool
    hidden_by: float


@dataclass(frozen=True)
class Source:
    """A photo, and the proxy's inverse depths `occluder` [h, w] as a camera at its place sees them."""

    photo: Photo
    occluder: Array
    occluder_camera: Camera


@dataclass(frozen=True)
class Mixture:
    """How one view's S sources are mixed: each one's `fades` [S] on 0..1, `weights` [S] and `gains` [S, 3].

    `parallax` is the pixels by which a point typically moves in them for a unit of inverse depth.
    """

    blend: SoftBlend
    fades: np.ndarray
    weights: np.ndarray
    gains: np.ndarray
    parallax: float


class Shading(NamedTuple):
    """Premultiplied `colour` [H, W, 3] on 0..255, its `alpha` [H, W], and `trust` [H, W], 0 where no source sees."""

    colour: Array
    alpha: Array
    trust: Array


class RenderingError(Protocol):
    """The `ErrorModel` of a target, for lists of N flat pixel indices at any inverse depths. Both are NumPy arrays,
    and so are the results. Pixels are grouped into tiles, `tile_of` [H·W], each with its own offsets."""

    def survey(self, pixels: np.ndarray, inverse_depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's summed visibility [N]; and for each source and tile [S, T, 7] the sum of the visibilities, then
        of those times the target's colours, then times the source's."""

    def set_exposure(self, gains: np.ndarray, offsets: np.ndarray) -> None:
        """Holds the sources' `gains` [S, 3] and `offsets` [S, T, 3], which are whole half grey levels within ±63."""

    def costs(self, pixels: np.ndarray, inverse_depths: np.ndarray) -> np.ndarray:
        """[N]. An inverse depth of 0 stands for an uncovered pixel."""

    def derivatives(self, pixels: np.ndarray, inverse_depths: np.ndarray, step: float) -> np.ndarray:
        """The cost, and its slope and Gauss-Newton curvature in inverse depth, [3, N], with the colours differenced
        over ± `step`, which is positive, and the weights held."""


class Backend(Protocol):
    """A rasteriser and a shader on one device."""

    name: str

    def map(self, work: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        """`work` of every item, in order. Items may run concurrently."""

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

    def shade_softly(
        self, camera: Camera, inverse_depth: Array, sources: Sequence[Source], mixture: Mixture
    ) -> Shading:
        """The soft blend, in three steps. Each clamps its reads to the image's edge.

        Layers: each pixel has its own inverse depth ρ, and near an occluding contour also that of the other side,
        nearest + farthest − ρ over a window, weighted by that side's share of the window. An empty pixel takes the
        window's nearest.

        Blend: in each layer the sources' colours are regressed on their directions, weighted by feather · visibility /
        angle, and read off at the target's direction. That cancels the first order of an error of depth, and of
        gloss. A layer's weight grows with the number of sources that see it, and falls with their colours' spread.

        Filter: the difference to the mean of 3 × 3 pixels is added or removed, as `SoftBlend` says.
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
        """Signed colour differences to each source (K = 3 a source), under a Charbonnier loss of scale `noise`.

        Visibility and exposure gains are measured once, at the given depths, and then held fixed.
        """

    def rendering_error(
        self, target: Photo, tile_of: np.ndarray, sources: Sequence[Source], model: ErrorModel
    ) -> RenderingError:
        """The target's error as it is rendered from one source or more, with gains of 1 and no offsets at first."""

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
        self, vertices: np.ndarray, faces: np.ndarray, views: Sequence[RayDerivatives]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Sums the weighted derivatives of the views by face, in float64: the moments [F, 9] and the gains [F].

        With aᵢ the derivative of a pixel's inverse depth by a move of corner i along the face's area normal N (the move
        ε·N/|N|², so that N·move = ε), the moments are Σ slope·aᵢ for i = 0, 1, 2, then Σ curvature·aᵢ·aⱼ for
        ij = 00, 11, 22, 01, 02, 12. The gain, Σ slope² / (curvature + noise), is twice the error that would go if each
        pixel could move alone.
        """
