"""The CPU backend: Numba kernels on a pool of threads."""

import numpy as np

from lfopt.lumigraph.backend import Photo
from lfopt.lumigraph.cpu import blend, displace, gather, raster, rendering_error, sampling, soft, sources
from lfopt.scene import Camera
from lfopt.threads import thread_stream


class CpuBackend:
    """See `Backend`."""

    name = "cpu"

    map = staticmethod(thread_stream)
    rasterize = staticmethod(raster.rasterize)
    shade = staticmethod(blend.shade)
    shade_softly = staticmethod(soft.shade_softly)
    compare_blend = staticmethod(blend.BlendComparison)
    compare_sources = staticmethod(sources.SourceComparison)
    rendering_error = staticmethod(rendering_error.RenderingError)
    map_displaced = staticmethod(displace.map_displaced)
    normal_equations = staticmethod(gather.normal_equations)
    face_moments = staticmethod(gather.face_moments)

    def to_numpy(self, array: np.ndarray) -> np.ndarray:
        return array

    def from_numpy(self, array: np.ndarray) -> np.ndarray:
        return array

    def upload(self, camera: Camera, rgba: np.ndarray) -> Photo:
        if rgba.shape != (camera.height, camera.width, 4) or rgba.dtype != np.uint8:
            raise ValueError(f"Expected uint8 {(camera.height, camera.width, 4)}, not {rgba.dtype} {rgba.shape}.")
        return Photo(camera, sampling.pack(rgba))
