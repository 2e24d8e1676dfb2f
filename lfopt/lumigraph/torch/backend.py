"""The torch backend, with either rasteriser."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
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
)
from lfopt.lumigraph.torch import blend, gather, nvidia, soft
from lfopt.lumigraph.torch.batches import common_frame, cropped
from lfopt.lumigraph.torch.lattices import RenderingError
from lfopt.lumigraph.torch.sampling import SAMPLE_BYTES, premultiplied
from lfopt.lumigraph.torch.scanline import scan
from lfopt.lumigraph.torch.sources import SourceComparison
from lfopt.lumigraph.torch.triangles import Rasteriser, draw, project_all, render_bytes
from lfopt.lumigraph.torch.workspace import Workspace, halves_on_full_memory, open_workspace
from lfopt.scene import Camera, Mesh

NVDIFFRAST_DEVICE = "cuda"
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

    def upload(self, cameras: Sequence[Camera], images: Sequence[np.ndarray]) -> list[Photo]:
        for camera, rgba in zip(cameras, images, strict=True):
            check_image(camera, rgba)
        return list(map(Photo, cameras, (premultiplied(self.from_numpy(rgba)) for rgba in images)))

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


def scanline_backend(workspace: Workspace) -> TorchBackend:
    return TorchBackend("torch", workspace, partial(scan, workspace))


def open_torch(name: str, device: str | None) -> TorchBackend:
    """The backend called `torch` or `nvdiffrast`."""
    if name == "torch":
        return scanline_backend(open_workspace(device))
    library = nvidia.import_nvdiffrast()
    workspace = open_workspace(device or NVDIFFRAST_DEVICE)
    return TorchBackend(name, workspace, nvidia.checked_nvdiffrast(library, workspace))
