"""A made-up scene on which a backend is checked against the CPU's, and timed."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lfopt.lumigraph.backend import Backend, Comparison, ErrorModel, Lattice, PlainView, Weighting
from lfopt.lumigraph.cpu import CpuBackend
from lfopt.lumigraph.weights import parallax_scale
from lfopt.scene import Camera, Mesh

FULL_WIDTH = 512  # pixels, at which the trial has about the pixels and vertices of a default round
VIEWS, SOURCES = 16, 5  # enough views for a GPU to batch, each rendered from a few neighbours
LARGEST_DIFFERENCE = 0.01  # relative; nvdiffrast snaps vertices to 1/16 pixel, so a few pixels show another face
_MODEL = ErrorModel(pairwise=0.4, blended=1, noise=10, blend_noise=30, spill=0, gap=0, cutouts=False, hidden_by=1)

Job = Callable[[], list[np.ndarray]]


class Timing(NamedTuple):
    """What a job gave, and its shortest wall time. Its results end on the host, so that time includes the device's."""

    arrays: list[np.ndarray]
    seconds: float

    def difference(self, reference: "Timing") -> float:
        """The largest mean absolute difference of an array, as a share of the reference's mean magnitude."""
        pairs = zip(self.arrays, reference.arrays, strict=True)
        return float(np.max([np.abs(ours - theirs).mean() / np.abs(theirs).mean() for ours, theirs in pairs]))


class TrialScene:
    """A wavy sheet in views `width` pixels wide, set up on a backend. `jobs` are the calls that a fit makes."""

    def __init__(self, backend: Backend, width: int = FULL_WIDTH) -> None:
        self._backend, self._mesh, self._cameras = backend, _sheet(width * 7 // 16), _ring(width)
        photos = backend.upload(self._cameras, [_texture(camera, view) for view, camera in enumerate(self._cameras)])
        rasters, step = backend.rasterize(self._mesh, self._cameras), 0.5 / parallax_scale(*self._cameras[:2])
        ours, *theirs = (raster.inverse_depth for raster in rasters)
        self._view = PlainView(self._cameras[0], ours, photos[1:9], theirs[:8])
        self._grid = backend.compare_sources(
            self._view._replace(sources=photos[1:], occluders=theirs), photos[0], _MODEL.noise, step
        )

        ones = np.ones((self._cameras[0].height, self._cameras[0].width), np.float32)
        lattices = [
            Lattice(photo, photo, np.zeros(ones.size, np.int32), [(view + 1 + gap) % VIEWS for gap in range(SOURCES)])
            for view, photo in enumerate(photos)
        ]
        held: list[np.ndarray] = [ones, 0 * ones, np.ones((SOURCES, 3)), np.zeros((SOURCES, 1, 3))]
        weights, fallback, gains, offsets = map(backend.from_numpy, held)
        even = Weighting(weights, fallback, 0, gains, offsets, step, 0, 1, 2 * step)
        self._surface = backend.rendering_error(lattices, rasters, _MODEL).weighted([even] * VIEWS, contours=True)

    @property
    def jobs(self) -> dict[str, Job]:
        return {"render": self.render, "surface step": self.surface_step, "grid step": self.grid_step}

    def render(self) -> list[np.ndarray]:
        """One view from eight others."""
        (raster,) = self._backend.rasterize(self._mesh, [self._view.camera])
        return self._backend.download(self._backend.shade([self._view._replace(inverse_depth=raster.inverse_depth)]))

    def surface_step(self) -> list[np.ndarray]:
        """Every view against a few others."""
        return self._step(self._surface)

    def grid_step(self) -> list[np.ndarray]:
        """One view against all the others."""
        return self._step(self._grid)

    def _step(self, comparison: Comparison) -> list[np.ndarray]:
        """The costs, and each vertex's gradient and diagonal, which hardly depend on who gets a pixel on an edge."""
        rasters = self._backend.rasterize(self._mesh, comparison.cameras)
        scores, corners = comparison.score(rasters, True), self._mesh.faces.ravel()
        moments = comparison.derivatives(self._mesh, rasters, scores).faces
        return [np.array(scores.costs), *(np.bincount(corners, moments[:, at : at + 3].ravel()) for at in (0, 3))]


def timed(job: Job, repeats: int = 2) -> Timing:
    """The first run, which may compile or load kernels, is not timed."""
    arrays, seconds = job(), []
    for _ in range(repeats):
        began = time.perf_counter()
        job()
        seconds.append(time.perf_counter() - began)
    return Timing(arrays, min(seconds))


def slowdown(backend: Backend) -> float:
    """The time of a surface step on `backend`, over that on the CPU.

    A small trial comes first. A GPU that wins it, overheads and all, wins the full one too; and one that loses by more
    than the ratio of their sizes cannot catch up.
    """

    def ratio(width: int) -> float:
        theirs, ours = (timed(TrialScene(each, width).surface_step, 1).seconds for each in (backend, CpuBackend()))
        return theirs / ours

    shrink = 3
    small = ratio(FULL_WIDTH // shrink)
    return ratio(FULL_WIDTH) if 1 < small < shrink**2 else small


def _sheet(side: int) -> Mesh:
    """`side`² vertices that fill every view."""
    x, y = np.meshgrid(np.linspace(-2.6, 2.6, side), np.linspace(-2.1, 2.1, side))
    cells = np.arange(side * side).reshape(side, side)[:-1, :-1].reshape(-1, 1)
    faces = cells + np.array([0, side, 1, 1, side, side + 1])
    return Mesh(np.stack([x, y, 4 + 0.3 * np.sin(2 * x) * np.cos(3 * y)], -1).reshape(-1, 3), faces.reshape(-1, 3))


def _ring(width: int) -> list[Camera]:
    height = width * 3 // 4
    K = np.array([[width, 0, width / 2], [0, width, height / 2], [0, 0, 1]])
    places = [0.3 * np.array([np.cos(turn), np.sin(turn), 0]) for turn in np.arange(VIEWS) * 2 * np.pi / VIEWS]
    return [Camera.looking_at(place, np.array([0, 0, 4]), np.array([0, 1, 0]), K, width, height) for place in places]


def _texture(camera: Camera, seed: int) -> np.ndarray:
    """Waves that differ from view to view, so that no residual is small."""
    phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, (2, 3))
    across = np.sin(np.arange(camera.width)[:, None] * [0.2, 0.3, 0.4] + phases[0])
    down = np.sin(np.arange(camera.height)[:, None, None] * [0.35, 0.15, 0.25] + phases[1])
    rgba = np.full((camera.height, camera.width, 4), 255, np.uint8)
    rgba[..., :3] = 128 + 50 * across + 50 * down
    return rgba
