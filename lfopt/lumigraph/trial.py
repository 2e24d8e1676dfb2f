"""A made-up scene on which a backend is checked against the CPU's, and timed."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lfopt.lumigraph.backend import Array, Backend, ErrorModel, RayDerivatives, RenderingError, Source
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
        self._photos = [backend.upload(camera, _texture(camera, view)) for view, camera in enumerate(self._cameras)]
        self._depths = list(backend.map(self._rasterize, self._cameras))
        self._step = 0.5 / parallax_scale(*self._cameras[:2])
        self._errors = [self._error(view) for view in range(VIEWS)]
        self._comparison = backend.compare_sources(
            self._photos[0], self._depths[0], self._photos[1:], self._depths[1:], _MODEL.noise
        )

    @property
    def jobs(self) -> dict[str, Job]:
        return {"render": self.render, "surface step": self.surface_step, "grid step": self.grid_step}

    def render(self) -> list[np.ndarray]:
        """One view from eight others."""
        camera, backend = self._cameras[0], self._backend
        return [backend.to_numpy(backend.shade(camera, self._rasterize(camera), self._photos[1:9], self._depths[1:9]))]

    def surface_step(self) -> list[np.ndarray]:
        """Every view's depths, and the costs, slopes and curvatures of its pixels."""

        def linearize(view: int) -> tuple[np.ndarray, ...]:
            depths, error = self._backend.to_numpy(self._rasterize(self._cameras[view])).ravel(), self._errors[view]
            pixels = np.arange(len(depths), dtype=np.int32)
            return depths, error.costs(pixels, depths), *error.derivatives(pixels, depths, self._step)[1:]

        return [np.stack(each) for each in zip(*self._backend.map(linearize, range(VIEWS)), strict=True)]

    def grid_step(self) -> list[np.ndarray]:
        """One view's cost against all the others, and its normal equations."""
        vertices, faces, camera = self._mesh.vertices, self._mesh.faces, self._cameras[0]
        fragments = self._backend.rasterize(vertices, faces, camera)
        along_rays = self._comparison.along_rays(fragments.inverse_depth, self._step)
        view = RayDerivatives.of_all_pixels(self._backend, camera, fragments.triangle, *along_rays)
        moments, _ = self._backend.face_moments(vertices, faces, [view])
        return [np.array(self._comparison.cost(fragments.inverse_depth)), *self._by_vertex(moments)]

    def _by_vertex(self, moments: np.ndarray) -> list[np.ndarray]:
        """The gradient and the diagonal, which hardly depend on which face a pixel on an edge is given to."""
        return [np.bincount(self._mesh.faces.ravel(), moments[:, first : first + 3].ravel()) for first in (0, 3)]

    def _rasterize(self, camera: Camera) -> Array:
        return self._backend.rasterize(self._mesh.vertices, self._mesh.faces, camera).inverse_depth

    def _error(self, view: int) -> RenderingError:
        others, camera = [(view + gap) % VIEWS for gap in range(1, SOURCES + 1)], self._cameras[view]
        sources = [Source(self._photos[other], self._depths[other], self._cameras[other]) for other in others]
        one_tile = np.zeros(camera.width * camera.height, np.int32)
        return self._backend.rendering_error(self._photos[view], one_tile, sources, _MODEL)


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
