"""The CPU backend: Numba kernels on a pool of threads."""

from collections.abc import Sequence

import numpy as np

from lfopt.lumigraph.backend import Comparison, Fragments, Photo, PlainView, Shading, SoftView, check_image, zoomed
from lfopt.lumigraph.cpu import blend, gather, lattices, observation, raster, sampling, soft, sources
from lfopt.lumigraph.cpu.resizing import enlarged
from lfopt.lumigraph.cpu.targets import Targets, WholeView
from lfopt.scene import Camera, Mesh
from lfopt.solver.triples import TripleConjugateGradient
from lfopt.threads import thread_map


class CpuBackend:
    """See `Backend`. Views go to the threads, or else the rows of one view do."""

    name = "cpu"

    observe = staticmethod(observation.observe)
    rendering_error = staticmethod(lattices.RenderingError)
    solve = staticmethod(TripleConjugateGradient.solve)
    normal_equations = staticmethod(gather.normal_equations)

    def batch_size(self, camera: Camera) -> int:
        return 1

    def upload(self, cameras: Sequence[Camera], images: Sequence[np.ndarray], zoom: int = 1) -> list[Photo]:
        for camera, rgba in zip(cameras, images, strict=True):
            check_image(camera, rgba)

        def packed(rgba: np.ndarray) -> np.ndarray:
            return enlarged(sampling.pack(rgba), zoom)

        return list(map(Photo, [zoomed(camera, zoom) for camera in cameras], thread_map(packed, images)))

    def subsample(self, photos: Sequence[Photo], cameras: Sequence[Camera]) -> list[Photo]:
        return thread_map(lambda pair: sampling.subsampled(*pair), zip(photos, cameras, strict=True))

    def from_numpy(self, array: np.ndarray) -> np.ndarray:
        return array

    def download(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        return list(arrays)

    def rasterize(self, mesh: Mesh, cameras: Sequence[Camera]) -> list[Fragments]:
        return thread_map(lambda camera: raster.rasterize(mesh.vertices, mesh.faces, camera), cameras)

    def sample_surface(self, rasters: Sequence[Fragments], most: int) -> list[tuple[np.ndarray, np.ndarray]]:
        def sample(shown: Fragments) -> tuple[np.ndarray, np.ndarray]:
            covered = np.flatnonzero(shown.inverse_depth)
            pixels = covered[:: len(covered) // most + 1].copy()
            return pixels, shown.inverse_depth.take(pixels)

        return thread_map(sample, rasters)

    def grow(self, inverse_depths: Sequence[np.ndarray], zoom: int) -> list[np.ndarray]:
        return thread_map(lambda each: sources.grow(each, zoom), inverse_depths)

    def shade(self, views: Sequence[PlainView]) -> list[np.ndarray]:
        return [blend.shade(*view) for view in views]

    def shade_softly(self, views: Sequence[SoftView]) -> list[Shading]:
        return thread_map(lambda view: soft.shade_softly(*view), views)

    def compare_blend(self, targets: Sequence[Photo], sources: Sequence[Sequence[Photo]], step: float) -> Comparison:
        pairs = zip(targets, sources, strict=True)
        return Targets([WholeView(ours.camera, blend.BlendError(ours, theirs), step) for ours, theirs in pairs])

    def compare_sources(self, view: PlainView, target: Photo, noise: float, step: float) -> Comparison:
        return Targets([WholeView(view.camera, sources.SourceError(view, target, noise), step)])
