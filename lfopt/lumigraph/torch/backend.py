"""The torch backend, with either rasteriser."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse
from torch import Tensor

from lfopt.lumigraph.backend import (
    Comparison,
    Displaced,
    ErrorModel,
    Fragments,
    Item,
    JacobianBlocks,
    Mixture,
    Outcome,
    Photo,
    RayDerivatives,
    Shading,
    Source,
)
from lfopt.lumigraph.torch import blend, displace, gather, nvidia, soft
from lfopt.lumigraph.torch.lockstep import batched, lockstep_map
from lfopt.lumigraph.torch.rendering_error import RenderingError
from lfopt.lumigraph.torch.sampling import Warp, premultiplied
from lfopt.lumigraph.torch.scanline import scan
from lfopt.lumigraph.torch.sources import SourceComparison
from lfopt.lumigraph.torch.triangles import Rasteriser, Triangles, project_all, render_bytes
from lfopt.lumigraph.torch.workspace import Workspace, advice_on_full_memory, advises_on_full_memory, open_workspace
from lfopt.scene import Camera, Mesh

NVDIFFRAST_DEVICE = "cuda"


@advises_on_full_memory
@dataclass
class TorchBackend:
    """See `Backend`. Within `map`, the views are rasterised, scored and downloaded in batches; see `lockstep`."""

    name: str
    workspace: Workspace
    rasteriser: Rasteriser

    def map(self, work: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        with advice_on_full_memory():
            yield from lockstep_map(work, items, self.workspace.thread_state)

    def to_numpy(self, array: Tensor) -> np.ndarray:
        return batched(("download", self.workspace, array.dtype), self.workspace.download, array)

    def from_numpy(self, array: np.ndarray) -> Tensor:
        return self.workspace.tensor(array, np.float32 if array.dtype.kind == "f" else array.dtype.type)

    def upload(self, camera: Camera, rgba: np.ndarray) -> Photo:
        if rgba.shape != (camera.height, camera.width, 4) or rgba.dtype != np.uint8:
            raise ValueError(f"Expected uint8 {(camera.height, camera.width, 4)}, not {rgba.dtype} {rgba.shape}.")
        return Photo(camera, premultiplied(self.from_numpy(rgba)))

    def rasterize(self, vertices: np.ndarray, faces: np.ndarray, camera: Camera) -> Fragments:
        kind = "rasterize", id(self), id(vertices), id(faces)
        return batched(kind, partial(self._rasterize_all, vertices, faces), camera)

    def _rasterize_all(self, vertices: np.ndarray, faces: np.ndarray, cameras: list[Camera]) -> list[Fragments]:
        """Draws all in a frame that holds the largest, and crops each."""
        width, height = max(camera.width for camera in cameras), max(camera.height for camera in cameras)
        frame, corners = replace(cameras[0], width=width, height=height), self.workspace.tensor(faces, np.int64)
        drawn = []
        for run in self.workspace.chunks(len(cameras), render_bytes(frame, len(faces))):
            triangles = Triangles(project_all(self.workspace, vertices, cameras[run]), corners, frame)
            winners = self.rasteriser(triangles)
            for camera, *images in zip(cameras[run], winners, triangles.inverse_depth(winners), strict=True):
                drawn.append(Fragments(*(_cropped(image, camera) for image in images)))
        return drawn

    def shade(
        self, camera: Camera, inverse_depth: Tensor, sources: Sequence[Photo], occluders: Sequence[Tensor] | None = None
    ) -> Tensor:
        return blend.shade(Warp(self.workspace, camera, sources, inverse_depth.dtype), inverse_depth, occluders)

    def shade_softly(
        self, camera: Camera, inverse_depth: Tensor, sources: Sequence[Source], mixture: Mixture
    ) -> Shading:
        return soft.shade_softly(self.workspace, camera, inverse_depth, sources, mixture)

    def compare_blend(self, target: Photo, sources: Sequence[Photo]) -> Comparison:
        return blend.BlendComparison(self.workspace, target, sources)

    def compare_sources(
        self, target: Photo, inverse_depth: Tensor, sources: Sequence[Photo], occluders: Sequence[Tensor], noise: float
    ) -> Comparison:
        return SourceComparison(self.workspace, target, inverse_depth, sources, occluders, noise)

    def rendering_error(
        self, target: Photo, tile_of: np.ndarray, sources: Sequence[Source], model: ErrorModel
    ) -> RenderingError:
        return RenderingError(self.workspace, target, tile_of, sources, model)

    def map_displaced(
        self,
        vertices: np.ndarray,
        faces: np.ndarray,
        camera: Camera,
        fragments: Fragments,
        offsets: np.ndarray,
        work: Callable[[Displaced], Outcome],
    ) -> list[Outcome]:
        return displace.map_displaced(
            self.workspace, self.rasteriser, vertices, faces, camera, fragments.inverse_depth, offsets, work
        )

    def normal_equations(
        self, jacobian: Sequence[JacobianBlocks], residuals: Tensor, vertex_count: int
    ) -> tuple[sparse.csr_array, np.ndarray]:
        return gather.normal_equations(self.workspace, jacobian, residuals, vertex_count)

    def face_moments(
        self, vertices: np.ndarray, faces: np.ndarray, views: Sequence[RayDerivatives]
    ) -> tuple[np.ndarray, np.ndarray]:
        return gather.face_moments(self.workspace, Mesh(vertices, faces), views)


def _cropped(image: Tensor, camera: Camera) -> Tensor:
    shape = camera.height, camera.width
    return image if image.shape == shape else image[: shape[0], : shape[1]].contiguous()


def scanline_backend(workspace: Workspace) -> TorchBackend:
    return TorchBackend("torch", workspace, partial(scan, workspace))


def open_torch(name: str, device: str | None) -> TorchBackend:
    """The backend called `torch` or `nvdiffrast`."""
    if name == "torch":
        return scanline_backend(open_workspace(device))
    library = nvidia.import_nvdiffrast()
    workspace = open_workspace(device or NVDIFFRAST_DEVICE)
    return TorchBackend(name, workspace, nvidia.checked_nvdiffrast(library, workspace))
