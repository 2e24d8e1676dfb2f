"""The renderer for other people's training loops."""

import numpy as np
import torch
from torch import Tensor

from lfopt.errors import InputError
from lfopt.lumigraph.renderer import Blend, Renderer
from lfopt.lumigraph.selection import check_device
from lfopt.lumigraph.torch.backend import open_torch
from lfopt.scalars import plain_arguments
from lfopt.scene import Camera, LightField, Mesh


def _filled(inverse_depth: Tensor) -> Tensor:
    """The pixels that the mesh misses get the median of the others."""
    covered = inverse_depth > 0
    known = inverse_depth.flatten().index_select(0, covered.flatten().nonzero()[:, 0])
    return torch.where(covered, inverse_depth, known.median()) if len(known) else inverse_depth


class DifferentiableRenderer:
    """Renders a light field through a mesh whose vertices are a torch tensor.

    Gradients reach the vertices only, not the cameras or the photos. They follow each pixel's depth within its
    triangle, and do not see silhouettes move. It needs the extra `torch`.

    Args:
        field: The views to blend.
        mesh: Gives the faces and the number of vertices.
        sources: How many of the nearest views are blended.
        occlusion: Whether a source that the mesh hides loses its weight. This costs a rasterisation for each source.
        fill: Whether pixels that the mesh misses lie on a plane at the median depth of the others. Else they are black.
        backend: The rasteriser, `torch` or `nvdiffrast`.
        device: `cpu`, `cuda`, `cuda:N` or `mps`. By default a GPU if there is one.
    """

    @plain_arguments
    def __init__(
        self,
        field: LightField,
        mesh: Mesh,
        *,
        sources: int = Blend.sources,
        occlusion: bool = Blend.occlusion,
        fill: bool = Blend.fill,
        backend: str = "torch",
        device: str | torch.device | None = None,
    ) -> None:
        if backend not in ("torch", "nvdiffrast"):
            raise InputError(f"Gradients need the backend torch or nvdiffrast, not {backend!r}.")
        if not isinstance(sources, int) or sources < 1:
            raise InputError(f"sources must be a whole number from 1, not {sources!r}.")
        device = None if device is None else str(device)
        check_device(backend, device)
        self._field, self._backend = field, open_torch(backend, device)
        self._plain = Renderer(field.views, mesh, Blend(sources, occlusion, fill), self._backend)
        self._faces = self._backend.workspace.tensor(mesh.faces, np.int64)

    @property
    def device(self) -> torch.device:
        """Where the photos are kept and the images made."""
        return self._faces.device

    def __call__(self, vertices: Tensor, camera: Camera, exclude: str | None = None) -> Tensor:
        """The view from `camera`, [H, W, 3] on 0..255, without the view named `exclude`.

        `vertices` are world positions [V, 3], float32 or float64. The image lies on `device` and has their dtype,
        or float32 on `mps`, which has no float64.
        """
        self._check(vertices)
        if exclude is not None:
            self._field.view(exclude)  # a misspelt name would let the target render itself, with no gradient
        if self._backend.workspace.has_float64 or vertices.dtype != torch.float64:
            vertices = vertices.to(self.device)
        blend, views = self._plain.blend, self._plain.sources(camera, exclude)
        inverse_depth = self._inverse_depth(vertices, camera)
        if blend.fill:
            inverse_depth = _filled(inverse_depth)
        occluders = [self._inverse_depth(vertices, view.camera) for view in views] if blend.occlusion else None
        return self._backend.shade(camera, inverse_depth, self._plain.photos(views), occluders)

    def _inverse_depth(self, vertices: Tensor, camera: Camera) -> Tensor:
        centre = vertices.new_tensor(np.linalg.solve(camera.R, -camera.t).tolist())
        to_pixels = vertices.new_tensor((camera.K @ camera.R).tolist())
        # Not a matrix product, which autocast and TF32 would round to three digits.
        points = ((vertices - centre)[:, None] * to_pixels).sum(2)
        if not self._backend.workspace.has_float64:
            points = points.float()  # after centring, as float32 cannot hold a scene in map coordinates
        return self._backend.rasterize_points(points.to(self.device), self._faces, camera).inverse_depth

    def _check(self, vertices: Tensor) -> None:
        shape = self._plain.mesh.vertices.shape
        if not isinstance(vertices, Tensor):
            raise InputError(f"vertices must be a torch tensor, not {type(vertices).__name__}. Use torch.tensor.")
        if vertices.shape != shape or vertices.dtype not in (torch.float32, torch.float64):
            raise InputError(
                f"vertices must be float32 or float64 of the mesh's shape {shape}, "
                f"not {vertices.dtype} {tuple(vertices.shape)}."
            )
        if not vertices.isfinite().all():
            raise InputError("vertices hold NaN or infinity. If an optimiser made them, lower its step size.")
