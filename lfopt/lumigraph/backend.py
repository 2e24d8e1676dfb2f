"""What the objectives and the renderer need from a device. Every operation takes a batch of views.

A pixel's colour depends on the mesh through one number, the inverse depth along its ray. So `rasterize` turns a mesh
into inverse depths, and everything else is a function of those. Meshes and normal equations cross this interface as
NumPy and SciPy arrays; an `Array` has the size of an image and stays on the device.

A batch may have any length. The CPU shares it among its threads, and a GPU cuts it into runs that fit its memory.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy import sparse

from lfopt.lumigraph.blends import SoftBlend
from lfopt.scene import Camera, Mesh
from lfopt.solver import NormalEquations
from lfopt.solver.triples import TripleConjugateGradient

Array = Any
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


class VertexMoves(NamedTuple):
    """Unknown D·v + d, changed by ± `step`, moves vertex v alone by ± `offsets[v, d]`."""

    offsets: np.ndarray
    step: float


class MeshMoves(NamedTuple):
    """Unknown k, changed by ± `steps[k]`, moves all vertices by ± `offsets[k]` [V, 3]."""

    offsets: np.ndarray
    steps: Sequence[float]


@dataclass(frozen=True)
class JacobianBlocks:
    """Part of a sparse Jacobian: `values[n]` [D, K] is the K residuals of `pixel[n]` by D moves of `vertex[n]`.

    Pixels are counted through a run of targets. Under `MeshMoves`, D is 1 and `vertex` is the unknown.
    """

    vertex: Array
    pixel: Array
    values: Array


class Scores(NamedTuple):
    """Each target's cost, and what the backend keeps for `Comparison.derivatives`."""

    costs: list[float]
    along_rays: Array


class Derivatives(NamedTuple):
    """Sums over the pixels of all targets, in float64.

    Attributes:
        faces: With aᵢ the derivative of a pixel's inverse depth by a move of corner i along the face's area normal N
            (the move ε·N/|N|², so that N·move = ε): Σ slope·aᵢ for i = 0, 1, 2, then Σ curvature·aᵢ·aⱼ for
            ij = 00, 11, 22, 01, 02, 12, [F, 9].
        contours: For moves of the occluding contours, each vertex's gradient and then its Hessian, [V, 9].
        gains: Σ slope² / (curvature + noise), which is twice the error that would go from each face if each of its
            pixels could move alone, [F].
    """

    faces: np.ndarray
    contours: np.ndarray
    gains: np.ndarray


class Comparison(Protocol):
    """Targets against their sources, as a function of a mesh's `rasters` in the targets' `cameras`."""

    cameras: Sequence[Camera]

    def score(self, rasters: Sequence[Fragments], differentiate: bool) -> Scores:
        """Only scores that were made with `differentiate` may go to `derivatives`."""

    def sampled_costs(self, sample: slice, rasters: Sequence[Fragments], occluders: Sequence[Fragments]) -> list[float]:
        """The costs of a `sample` of the targets at their `rasters`, with another mesh, in all of them, to occlude."""

    def derivatives(self, mesh: Mesh, rasters: Sequence[Fragments], scores: Scores) -> Derivatives:
        """By central differences along the rays inside the faces, and across the rays at occluding contours."""

    def residuals(self, rasters: Sequence[Fragments]) -> list[Array]:
        """The K residuals of each pixel of each target, [H·W, K], scaled by the root of their weight."""

    def map_jacobians(
        self, mesh: Mesh, rasters: Sequence[Fragments], moves: VertexMoves | MeshMoves,
        use: Callable[[list[JacobianBlocks], Array], Outcome],
    ) -> Iterable[Outcome]:  # fmt: skip
        """For each run of targets in turn, `use` of its Jacobian and its residuals, which are then let go.

        The Jacobian is the central difference of the residuals, under the weights that hold at `rasters`.
        """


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


class Lattice(NamedTuple):
    """A view that is rendered from others, and is a source to others.

    Attributes:
        photo: What the others read. The mesh's raster in `target` tells what it hides there.
        target: The pixels of the photo that are scored, as from `Backend.subsample`.
        tile_of: Each such pixel's tile, [H·W]. A tile has its own offsets of exposure.
        sources: The places of S other lattices in the batch; one or more.
    """

    photo: Photo
    target: Photo
    tile_of: np.ndarray
    sources: Sequence[int]


@dataclass(frozen=True)
class Weighting:
    """What is held for a lattice during a round.

    Attributes:
        weights: What each pixel counts for, [H, W]. They are held, so that hiding a pixel gains nothing.
        fallback: The inverse depths [H, W] that count where the mesh misses a pixel; 0 in empty space.
        gap: What such a pixel costs besides, so that a mesh grows to cover the pictures.
        gains, offsets: Of the sources, [S, 3], and [S, T, 3] in whole half grey levels within ±63.
        step: That of the central differences along the rays, in inverse depth.
        grazing: A pixel's derivatives are divided by 1 + this times the squared gradient of its face's inverse depth.
        noise: The curvature that noise alone gives a pixel.
        jump: The step in inverse depth, beyond what their slopes explain, that makes an occluding contour between two
            pixels. The border of the mesh is one too.
        sky: 1 at the pixels [H, W] that show it, else 0. They cost nothing if missed, and the `gap` besides if covered.
            All lattices of a batch have it, or none.
    """

    weights: Array
    fallback: Array
    gap: float
    gains: Array
    offsets: Array
    step: float
    grazing: float
    noise: float
    jump: float
    sky: Array | None = None


class Held(NamedTuple):
    """The arrays of a `Weighting`, and the `area` that is the sum of its weights."""

    weights: Array
    fallback: Array
    gains: Array
    offsets: Array
    area: float


class RenderingError(Protocol):
    """The `ErrorModel` of a batch of lattices, before their pixels have weights."""

    def survey(self) -> Iterable[tuple[Array, Array]]:
        """What each lattice's sources see of its pixels that show the mesh and are not transparent.

        First each pixel's summed visibility, [H, W]. Then for each source and tile [S, T, 7] the sum of the
        visibilities, of those times the target's colours, and of those times the source's.
        """

    def hold(self, exposure: bool) -> list[Held]:
        """From the survey of lattices with `square_tiles`. Without `exposure`, gains are 1 and offsets 0.

        A pixel weighs as much as its sources see it, up to 1, for each pixel of the photo that it stands for. So does a
        rim that a silhouette may move into. The fallback is the median inverse depth, but for cut-outs.
        """

    def weighted(self, weightings: Sequence[Weighting], contours: bool) -> Comparison:
        """A pixel's one residual is the root of twice its weighted cost. `contours` gives those their derivatives."""


@dataclass(frozen=True)
class Source:
    """A photo, and the proxy's inverse depths `occluder` [h, w] as a camera at its place sees them."""

    photo: Photo
    occluder: Array
    occluder_camera: Camera


@dataclass(frozen=True)
class Mixture:
    """How one view's S sources are mixed: each one's `fades` [S] on 0..1, `weights` [S] and `gains` [S, 3].

    `parallax` is the pixels by which a point typically moves in them for a unit of inverse depth. A point at the
    inverse depth `sky` is read only where a source shows no mesh at all. If there is a sky, gains do not darken
    what is blown out.
    """

    blend: SoftBlend
    fades: np.ndarray
    weights: np.ndarray
    gains: np.ndarray
    parallax: float
    sky: float = 0.0


class Shading(NamedTuple):
    """Premultiplied `colour` [H, W, 3] on 0..255, its `alpha` [H, W], and `trust` [H, W], 0 where no source sees."""

    colour: Array
    alpha: Array
    trust: Array


class PlainView(NamedTuple):
    """A view for the plain blend. `occluders`, the proxy's inverse depths in each source, turn on that test."""

    camera: Camera
    inverse_depth: Array
    sources: Sequence[Photo]
    occluders: Sequence[Array] | None = None


class SoftView(NamedTuple):
    """A view for the soft blend."""

    camera: Camera
    inverse_depth: Array
    sources: Sequence[Source]
    mixture: Mixture


class Backend(Protocol):
    """A rasteriser and a shader on one device."""

    name: str

    def batch_size(self, camera: Camera) -> int:
        """How many such views of a long series are best asked for at once."""

    def upload(self, cameras: Sequence[Camera], images: Sequence[np.ndarray], zoom: int = 1) -> list[Photo]:
        """Moves uint8 [H, W, 4] images with straight alpha to the device, and enlarges them there by `zoom`."""

    def subsample(self, photos: Sequence[Photo], cameras: Sequence[Camera]) -> list[Photo]:
        """The pixels of each photo that lie on a lattice, whose camera is given."""

    def from_numpy(self, array: np.ndarray) -> Array: ...

    def download(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        """The host waits once for all of one type. On the CPU they are not copies."""

    def rasterize(self, mesh: Mesh, cameras: Sequence[Camera]) -> list[Fragments]: ...

    def sample_surface(self, rasters: Sequence[Fragments], most: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """The flat indices and inverse depths of every nth covered pixel, with n = covered // `most` + 1."""

    def grow(self, inverse_depths: Sequence[Array], zoom: int) -> list[Array]:
        """Occluders: foregrounds grown by a pixel, since blur mixes their colours into what lies beside them.

        Nothing grows into the image's border. Each pixel is then repeated `zoom` times along each axis.
        """

    def observe(
        self, mesh: Mesh, cameras: Sequence[Camera], images: Sequence[np.ndarray], rasters: Sequence[Fragments] | None
    ) -> list[np.ndarray]:
        """Sums over the views in float64: each vertex's columns from `COUNT` on, [V, 9], and each face's pixels, [F].

        `images` are as in `upload`. Without `rasters`, the mesh is drawn a few views at a time.
        """

    def shade(self, views: Sequence[PlainView]) -> list[Array]:
        """The lumigraph blends [H, W, 3] on 0..255, black where the inverse depth is 0."""

    def shade_softly(self, views: Sequence[SoftView]) -> list[Shading]:
        """The soft blend, in three steps. Each clamps its reads to the image's edge.

        Layers: each pixel has its own inverse depth ρ, and near an occluding contour also that of the other side,
        nearest + farthest − ρ over a window, weighted by that side's share of the window. An empty pixel takes the
        window's nearest.

        Blend: in each layer the sources' colours are regressed on their directions, weighted by feather · visibility /
        angle, and read off at the target's direction. That cancels the first order of an error of depth, and of
        gloss. A layer's weight grows with the number of sources that see it, and falls with their colours' spread.

        Filter: the difference to the mean of 3 × 3 pixels is added or removed, as `SoftBlend` says.
        """

    def compare_blend(self, targets: Sequence[Photo], sources: Sequence[Sequence[Photo]], step: float) -> Comparison:
        """The paper's residual (K = 1): the mean absolute channel difference between the blend and the target.

        All targets have as many sources. `step` is that of the central differences along the rays, in inverse depth.
        """

    def compare_sources(self, view: PlainView, target: Photo, noise: float, step: float) -> Comparison:
        """One target's signed colour differences to each source (K = 3 a source), under a Charbonnier loss.

        `noise` is its scale. Visibility and exposure gains are measured once, at the view's depths, and then held.
        """

    def rendering_error(
        self, lattices: Sequence[Lattice], rasters: Sequence[Fragments], model: ErrorModel
    ) -> RenderingError:
        """`rasters` are the mesh at the start, in each lattice's `target`."""

    def normal_equations(
        self, jacobian: Sequence[JacobianBlocks], residuals: Array, vertex_count: int
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """JᵀJ and JᵀR in float64. Unknown D·v + d is move d of vertex v."""

    def solve(
        self, solver: TripleConjugateGradient, equations: NormalEquations, damping: np.ndarray, guess: np.ndarray | None
    ) -> np.ndarray:
        """What that `solver` gives, to rounding."""


def download_rasters(backend: Backend, rasters: Sequence[Fragments]) -> list[Fragments]:
    """As NumPy arrays."""
    arrays = backend.download([image for each in rasters for image in (each.triangle, each.inverse_depth)])
    return list(map(Fragments, arrays[::2], arrays[1::2]))


def zoomed(camera: Camera, zoom: int) -> Camera:
    return camera if zoom == 1 else camera.resized(zoom * camera.width, zoom * camera.height)


def check_image(camera: Camera, rgba: np.ndarray) -> None:
    if rgba.shape != (camera.height, camera.width, 4) or rgba.dtype != np.uint8:
        raise ValueError(f"Expected uint8 {(camera.height, camera.width, 4)}, not {rgba.dtype} {rgba.shape}.")


def lattice_slices(whole: Camera, lattice: Camera) -> tuple[slice, slice]:
    """The rows and the columns of `whole` whose centres are those of the lattice's pixels."""
    to_whole = whole.K @ np.linalg.inv(lattice.K)
    stride, (left, top, _) = round(to_whole[0, 0]), (to_whole @ [0.5, 0.5, 1]).astype(int).tolist()
    return slice(top, top + stride * lattice.height, stride), slice(left, left + stride * lattice.width, stride)
