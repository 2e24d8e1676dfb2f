"""The torch backend, with either rasteriser."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from lfopt.lumigraph.backend import (
    Comparison,
    ErrorModel,
    Fragments,
    JacobianBlocks,
    Lattice,
    Photo,
    PlainView,
    Shading,
    SoftView,
    check_image,
    lattice_slices,
    zoomed,
)
from lfopt.lumigraph.torch import blend, conjugate, gather, nvidia, observation, soft
from lfopt.lumigraph.torch.batches import common_frame, cropped, every_nth, map_alike
from lfopt.lumigraph.torch.lattices import RenderingError
from lfopt.lumigraph.torch.resizing import enlarged
from lfopt.lumigraph.torch.sampling import SAMPLE_BYTES, premultiplied
from lfopt.lumigraph.torch.scanline import scan
from lfopt.lumigraph.torch.sources import SourceComparison
from lfopt.lumigraph.torch.triangles import Rasteriser, draw, project_all, render_bytes
from lfopt.lumigraph.torch.workspace import Workspace, halves_on_full_memory, open_workspace
from lfopt.scene import Camera, Mesh
from lfopt.solver import NormalEquations
from lfopt.solver.triples import TripleConjugateGradient

NVDIFFRAST_DEVICE = "cuda"
LISTING_BYTES = 24  # about what the temporaries of a pixel take while the covered ones are counted
MOST_VIEWS = 16  # of a series in one batch; each may bring its own sources, which lie outside the budget


@halves_on_full_memory
@dataclass
class TorchBackend:
    """See `Backend`."""

    name: str
    workspace: Workspace
    rasteriser: Rasteriser

    def batch_size(self, camera: Camera) -> int:
        return min(self.workspace.room_for(SAMPLE_BYTES * camera.width * camera.height), MOST_VIEWS)

    def upload(self, cameras: Sequence[Camera], images: Sequence[np.ndarray], zoom: int = 1) -> list[Photo]:
        for camera, rgba in zip(cameras, images, strict=True):
            check_image(camera, rgba)
        texels = (enlarged(self.workspace, premultiplied(self.from_numpy(rgba)), zoom) for rgba in images)
        return list(map(Photo, [zoomed(camera, zoom) for camera in cameras], texels))

    def subsample(self, photos: Sequence[Photo], cameras: Sequence[Camera]) -> list[Photo]:
        pairs = zip(photos, cameras, strict=True)
        return [Photo(camera, photo.texels[:, *lattice_slices(photo.camera, camera)]) for photo, camera in pairs]

    def from_numpy(self, array: np.ndarray) -> Tensor:
        return self.workspace.tensor(array, np.float32 if array.dtype.kind == "f" else array.dtype.type)

    def download(self, arrays: Sequence[Tensor]) -> list[np.ndarray]:
        return self.workspace.download(arrays)

    def rasterize(self, mesh: Mesh, cameras: Sequence[Camera]) -> list[Fragments]:
        """Draws all in a frame that holds the largest, and crops each."""
        if not cameras:
            return []
        frame, faces, rasters = common_frame(cameras), self.workspace.tensor(mesh.faces, np.int64), []
        for run in self.workspace.chunks(len(cameras), render_bytes(frame, len(faces))):
            points = project_all(self.workspace, mesh.vertices, cameras[run])
            drawn = draw(self.workspace, self.rasteriser, points, faces, frame)
            for camera, *images in zip(cameras[run], *drawn, strict=True):
                rasters.append(Fragments(*(cropped(image, frame, camera) for image in images)))
        return rasters

    def sample_surface(self, rasters: Sequence[Fragments], most: int) -> list[tuple[np.ndarray, np.ndarray]]:
        def sample(images: list[Tensor]) -> list[tuple[Tensor, Tensor]]:
            depths = torch.stack(images).flatten(1)
            pixel, real = every_nth(depths > 0, (depths > 0).sum(1, keepdim=True) // most + 1, most)
            return list(zip(pixel, depths.gather(1, pixel) * real, strict=True))

        images = [raster.inverse_depth for raster in rasters]
        samples = map_alike(self.workspace, sample, images, lambda it: it.shape, lambda it: LISTING_BYTES * it.numel())
        arrays = self.download([each for pair in samples for each in pair])
        return [(pixel[depth > 0], depth[depth > 0]) for pixel, depth in zip(arrays[::2], arrays[1::2], strict=True)]

    def grow(self, inverse_depths: Sequence[Tensor], zoom: int) -> list[Tensor]:
        def grow(image: Tensor) -> Tensor:
            grown, (height, width) = image.clone(), image.shape
            for lines in (grown, grown.movedim(0, 1)):
                lines[1:-1] = lines[:-2].maximum(lines[1:-1]).maximum(lines[2:])
            return grown[:, None, :, None].expand(-1, zoom, -1, zoom).reshape(zoom * height, zoom * width)

        return list(map(grow, inverse_depths))

    def observe(
        self, mesh: Mesh, cameras: Sequence[Camera], images: Sequence[np.ndarray], rasters: Sequence[Fragments] | None
    ) -> list[np.ndarray]:
        def drawn(run: slice) -> Sequence[Fragments]:
            return rasters[run] if rasters else self.rasterize(mesh, cameras[run])

        return observation.observe(self.workspace, mesh, cameras, images, drawn)

    def shade(self, views: Sequence[PlainView]) -> list[Tensor]:
        return blend.shade(self.workspace, views)

    def shade_softly(self, views: Sequence[SoftView]) -> list[Shading]:
        return soft.shade_softly(self.workspace, views)

    def compare_blend(self, targets: Sequence[Photo], sources: Sequence[Sequence[Photo]], step: float) -> Comparison:
        return blend.BlendComparison(self.workspace, self.rasteriser, targets, sources, step)

    def compare_sources(self, view: PlainView, target: Photo, noise: float, step: float) -> Comparison:
        return SourceComparison(self.workspace, self.rasteriser, view, target, noise, step)

    def rendering_error(
        self, lattices: Sequence[Lattice], rasters: Sequence[Fragments], model: ErrorModel
    ) -> RenderingError:
        return RenderingError(self.workspace, self.rasteriser, lattices, rasters, model)

    def normal_equations(
        self, jacobian: Sequence[JacobianBlocks], residuals: Tensor, vertex_count: int
    ) -> tuple[sparse.csr_array, np.ndarray]:
        return gather.normal_equations(self.workspace, jacobian, residuals, vertex_count)

    def solve(
        self, solver: TripleConjugateGradient, equations: NormalEquations, damping: np.ndarray, guess: np.ndarray | None
    ) -> np.ndarray:
        return conjugate.solve(self.workspace, solver, equations, damping, guess)


def scanline_backend(workspace: Workspace) -> TorchBackend:
    return TorchBackend("torch", workspace, partial(scan, workspace))


def open_torch(name: str, device: str | None) -> TorchBackend:
    """The backend called `torch` or `nvdiffrast`."""
    if name == "torch":
        return scanline_backend(open_workspace(device))
    library = nvidia.import_nvdiffrast()
    workspace = open_workspace(device or NVDIFFRAST_DEVICE)
    return TorchBackend(name, workspace, nvidia.checked_nvdiffrast(library, workspace))
