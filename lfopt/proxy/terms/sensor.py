"""The sensor term: how far the mesh lies from the depths that a sensor beside the camera measured.

A sensor's error is shared by neighbouring pixels and by views, so it does not average out as noise would. So each round
first takes out the bias that sharp texture reveals, and a pixel that is then off by the stated error costs only a share
of the usual photometric error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, sparse

from lfopt.lumigraph.backend import Backend, Fragments, download_rasters, lattice_slices
from lfopt.lumigraph.cpu.gather import RayDerivatives, face_moments
from lfopt.meshing.assembly import Assembly
from lfopt.proxy.problem import Rows, Term
from lfopt.proxy.unknowns import Iterate
from lfopt.scene import Camera, Mesh
from lfopt.stereo.masks import OPAQUE
from lfopt.stereo.posed_image import PosedImage
from lfopt.stereo.sensor import FEWEST_MATCHES, SensedSurface
from lfopt.threads import thread_map

MOST_PIXELS = 500_000  # that a round compares; ten for each vertex of the default budget
OUTLIER = 20.0  # stated errors, beyond which sensor and mesh show two different things, and the cost rises no more
SHARP_CONTRAST = 6.0  # grey levels a pixel, well above a camera's noise; there the pictures place the mesh
STEREO_ERROR = 0.25  # pixels of parallax, to which they place it
# The median gap between a map and the mesh at such pixels, in their joint errors. Up to the first the map counts in
# full, and from the second not at all.
BELIEVED, DISBELIEVED = 1.0, 2.0
STEREO_BIAS = 0.05  # pixels of parallax; the part of stereo's error that a mean over many pixels does not remove
BIAS_WINDOW = 0.15  # of a picture's longer side, over which a sensor's bias changes little
LEAST_SHARP = 0.02  # the share of sharp pixels in that window from which they tell most of that bias


@dataclass(frozen=True, eq=False)
class Readings:
    """What one view's sensor says at N pixels of `camera`.

    Attributes:
        parallax: The pixels by which a unit of inverse depth moves the view in its sources, at full size.
        pixels: Their flat indices [N], as int32.
        inverse_depth, error: What it measured there, and how far that may be off, [N].
        weights: What each counts for, [N].
        is_sharp: Whether the picture has sharp texture there, [N].
    """

    camera: Camera
    parallax: float
    pixels: np.ndarray
    inverse_depth: np.ndarray
    error: np.ndarray
    weights: np.ndarray
    is_sharp: np.ndarray

    def share_of_variance(self, stereo_error: float) -> np.ndarray:
        """The sensor's part in the variance of a gap, if the mesh is off by so many pixels of parallax, [N]."""
        return 1 - 1 / (1 + (self.error * self.parallax / stereo_error) ** 2)

    def gaps(self, raster: Fragments) -> np.ndarray:
        """From the sensor to the mesh in stated errors, [N]. NaN where the mesh misses a pixel."""
        drawn = raster.inverse_depth.ravel()[self.pixels]
        return np.where(drawn > 0, (drawn - self.inverse_depth) / self.error, np.nan)


class SensorTerm(Term):
    """One residual for each reading, its gap r, under Cauchy's loss ½·log(1 + r²), which is cut off at `OUTLIER`.

    `rasters` are the mesh `start` in the readings' cameras. A reading that a mesh misses keeps the gap that it had at
    the start, so that uncovering it gains nothing; one that the start misses never counts.
    """

    def __init__(self, backend: Backend, views: Sequence[Readings], start: Mesh, rasters: Sequence[Fragments]) -> None:
        self._backend, self._views = backend, views
        self._start = self._latest = start, rasters
        self._first_gaps = [view.gaps(raster) for view, raster in zip(views, rasters, strict=True)]

    def _drawn(self, mesh: Mesh) -> Sequence[Fragments]:
        """The latest are kept, since the solver linearises where it last asked for a cost."""
        for known, rasters in (self._start, self._latest):
            if np.array_equal(known.vertices, mesh.vertices) and np.array_equal(known.faces, mesh.faces):
                return rasters
        self._latest = mesh, _rasters(self._backend, mesh, self._views)
        return self._latest[1]

    def cost(self, mesh: Mesh) -> float:
        def cost(view: Readings, first: np.ndarray, raster: Fragments) -> float:
            gaps = view.gaps(raster)
            squares = np.minimum(np.where(np.isnan(gaps), first, gaps) ** 2, OUTLIER**2)
            return float(np.sum(view.weights * np.log1p(squares), where=~np.isnan(first))) / 2

        return sum(map(cost, self._views, self._first_gaps, self._drawn(mesh)))

    def _along_rays(self, mesh: Mesh) -> list[RayDerivatives]:
        """Of the readings that pull on the mesh. The weights are the loss's, for reweighted least squares."""

        def derivatives(view: Readings, first: np.ndarray, raster: Fragments) -> RayDerivatives:
            gaps = view.gaps(raster)
            pulls = (np.abs(gaps) < OUTLIER) & ~np.isnan(first)
            gaps, error = gaps[pulls], view.error[pulls]
            weights = view.weights[pulls] / (1 + gaps**2)
            arrays = (values.astype(np.float32) for values in (weights, gaps / error, error**-2))
            return RayDerivatives(view.camera, raster.triangle, view.pixels[pulls], *arrays)

        return list(map(derivatives, self._views, self._first_gaps, self._drawn(mesh)))

    def add_to(self, assembly: Assembly, at: Iterate) -> None:
        assembly.add_to_faces(face_moments(at.mesh.vertices, at.mesh.faces, self._along_rays(at.mesh))[0])

    def gains(self, mesh: Mesh) -> np.ndarray:
        """See `Derivatives.gains`."""
        return face_moments(mesh.vertices, mesh.faces, self._along_rays(mesh))[1]

    def rows(self, at: Iterate) -> Rows:
        residuals, by_vertices = zip(*(_rows(at.mesh, view) for view in self._along_rays(at.mesh)), strict=True)
        return Rows(np.concatenate(residuals), at.unknowns.pull_back(sparse.vstack(by_vertices, "csr")))


def _rows(mesh: Mesh, view: RayDerivatives) -> tuple[np.ndarray, sparse.csr_array]:
    """A ray is a sum of its face's corners, as seen from the camera, and the inverse depth is the sum of the shares."""
    camera, corners = view.camera, mesh.faces[view.triangle.ravel()[view.pixels]]
    rays = camera.unproject(camera.pixel_centres().reshape(-1, 2)[view.pixels], 1.0) - camera.centre
    inverse = np.linalg.inv(mesh.vertices[corners] - camera.centre)
    roots = np.sqrt(view.weights.astype(float) * view.curvature)
    blocks = -np.einsum("n,nx,nxc,ny->ncy", roots, rays, inverse, inverse.sum(2)).reshape(-1, 1, 3)
    entries = blocks, corners.ravel(), np.arange(0, corners.size + 1, 3)
    return roots * view.slope / view.curvature, sparse.bsr_array(entries, (len(corners), mesh.vertices.size)).tocsr()


def sensor_term(
    backend: Backend, mesh: Mesh, surfaces: Sequence[SensedSurface | None], images: Sequence[PosedImage],
    scored: Sequence[PosedImage], parallaxes: Sequence[float], worth: float,
) -> SensorTerm | None:  # fmt: skip
    """The term for a round that starts at `mesh`, if any view has a sensor that the pictures bear out.

    Args:
        surfaces, images, scored: For each view, what its sensor measured, its picture, and a lattice of that.
        parallaxes: Each view's, as in `Readings`.
        worth: The weight for each pixel of a picture.
    """
    chosen = [(view, surface) for view, surface in enumerate(surfaces) if surface]
    if not chosen or not worth:
        return None
    thinning = math.ceil(math.sqrt(sum(scored[view].rgba[..., 0].size for view, _ in chosen) / MOST_PIXELS))

    def read(view: int, surface: SensedSurface) -> Readings:
        lattice = scored[view].lattice(thinning)
        rows, columns = lattice_slices(images[view].camera, lattice.camera)
        inverse_depth, error = surface.at(lattice.camera).reshape(2, -1)
        pixels = np.flatnonzero(np.isfinite(error) & (lattice.rgba[..., 3].ravel() >= OPAQUE)).astype(np.int32)
        weights = np.full(len(pixels), worth * rows.step * columns.step)
        is_sharp = _contrast(images[view].rgba, rows, columns).ravel()[pixels] > SHARP_CONTRAST
        values = inverse_depth[pixels], error[pixels], weights, is_sharp
        return Readings(lattice.camera, parallaxes[view], pixels, *values)

    views = thread_map(lambda pair: read(*pair), chosen)
    rasters = _rasters(backend, mesh, views)
    beliefs = _beliefs(list(map(_disagreements, views, rasters)))
    kept = [index for index, view in enumerate(views) if beliefs[index] and len(view.pixels)]
    if not kept:
        return None
    views = [replace(views[index], weights=beliefs[index] * views[index].weights) for index in kept]
    rasters = [rasters[index] for index in kept]
    return SensorTerm(backend, _calibrated(views, rasters), mesh, rasters)


def _rasters(backend: Backend, mesh: Mesh, views: Sequence[Readings]) -> list[Fragments]:
    return download_rasters(backend, backend.rasterize(mesh, [view.camera for view in views]))


def _contrast(rgba: np.ndarray, rows: slice, columns: slice) -> np.ndarray:
    """The largest change of a colour from pixel to pixel, by central differences, on a lattice."""
    y, x = np.mgrid[rows, columns]

    def colour(down: int, right: int) -> np.ndarray:
        return rgba[(y + down).clip(0, len(rgba) - 1), (x + right).clip(0, rgba.shape[1] - 1), :3].astype(np.int16)

    return np.maximum(np.abs(colour(1, 0) - colour(-1, 0)), np.abs(colour(0, 1) - colour(0, -1))).max(-1) / 2


def _disagreements(view: Readings, raster: Fragments) -> np.ndarray:
    """The gaps where the pictures place the mesh, in the joint error of sensor and stereo."""
    gaps = np.abs(view.gaps(raster)) * np.sqrt(view.share_of_variance(STEREO_ERROR))
    return gaps[view.is_sharp & ~np.isnan(gaps)]


def _beliefs(disagreements: Sequence[np.ndarray]) -> list[float]:
    """How much each view's sensor counts, on 0..1. One with too little texture to tell goes by all views together."""

    def belief(gaps: np.ndarray, otherwise: float) -> float:
        if len(gaps) < FEWEST_MATCHES:
            return otherwise
        return float(np.interp(np.median(gaps), (BELIEVED, DISBELIEVED), (1, 0)))

    overall = belief(np.concatenate(disagreements), 1.0)
    return [belief(gaps, overall) for gaps in disagreements]


def _calibrated(views: Sequence[Readings], rasters: Sequence[Fragments]) -> list[Readings]:
    """Without the bias that sharp texture reveals: one part that all views share, and a smooth one in each.

    That holds as far as stereo is the finer of the two. So far, the sharp pixels themselves are left to the pictures.
    """
    gaps = [view.gaps(raster) for view, raster in zip(views, rasters, strict=True)]
    telling = np.concatenate([each[view.is_sharp & ~np.isnan(each)] for view, each in zip(views, gaps, strict=True)])
    shared = float(np.median(telling)) if len(telling) >= FEWEST_MATCHES else 0.0

    def calibrated(view: Readings, gaps: np.ndarray) -> Readings:
        def nearby(values: np.ndarray) -> np.ndarray:
            image = np.zeros((view.camera.height, view.camera.width))
            image.flat[view.pixels] = values
            window = 2 * round(BIAS_WINDOW * max(image.shape) / 2) + 1
            return ndimage.uniform_filter(ndimage.uniform_filter(image, window), window).ravel()[view.pixels]

        tells = view.is_sharp & (np.abs(gaps - shared) < 1)
        bias = shared + nearby(np.where(tells, gaps - shared, 0)) / (nearby(tells) + LEAST_SHARP)
        finer = view.share_of_variance(STEREO_BIAS)
        weights = view.weights * (1 - finer * view.is_sharp)
        return replace(view, inverse_depth=view.inverse_depth + finer * bias * view.error, weights=weights)

    return thread_map(lambda pair: calibrated(*pair), zip(views, gaps, strict=True))
