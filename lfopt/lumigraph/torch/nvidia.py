"""The rasteriser that calls nvdiffrast (Laine et al. 2020), and the check that it agrees with ours."""

from functools import cache
from importlib import import_module
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from lfopt.errors import InputError, LfoptError
from lfopt.lumigraph.cpu.raster import rasterize
from lfopt.lumigraph.torch.triangles import Triangles, project
from lfopt.lumigraph.torch.workspace import GPU_MEMORY, Workspace
from lfopt.scene import Camera

INSTALL = (
    "pip install setuptools wheel ninja && "
    "pip install --no-build-isolation git+https://github.com/NVlabs/nvdiffrast.git\n"
    "That compiles it, which needs the CUDA toolkit (nvcc) of the version that torch was built for, and a C++ "
    "compiler: on Windows, Visual Studio's build tools."
)
WAY_OUT = "Or use the backend torch, which needs no nvdiffrast."
MOST_FACES = 1 << 24  # nvdiffrast returns a face's number as a float32, which holds no more exactly
NEAREST = 1e-3  # of the median depth: a nearer clipping plane would cost the z-buffer too much precision
CHANNELS = 5  # enough to tell a pixel and its four neighbours apart
# About what nvdiffrast 0.3 allocates for each image of a batch, outside torch. It keeps that until the next call.
BUFFER_BYTES, BUFFER_BYTES_A_PIXEL, BUFFER_BYTES_A_FACE = 2 << 20, 14, 96
BUFFER_SHARE = 0.5  # of the budget at most; the rest is left for the tensors
LEAST_AGREEMENT = 0.995  # share of the test picture's pixels; nvdiffrast snaps vertices, so some on edges differ


def import_nvdiffrast() -> ModuleType:
    try:
        return import_module("nvdiffrast.torch")
    except Exception as error:  # a build for another torch can fail in any way
        raise InputError(
            f"nvdiffrast cannot be imported ({error}). It is licensed for research and evaluation only. "
            f"Install it with: {INSTALL}\n{WAY_OUT}"
        ) from error


def clip_positions(points: Tensor, camera: Camera) -> Tensor:
    """OpenGL's clip space [B, V, 4], with the far plane at infinity. Image y is NDC y, so no row is flipped."""
    points = points.float()
    # A sort, since CUDA has no deterministic median along an axis.
    median = points[..., 2].detach().abs().sort(1).values[:, (points.shape[1] - 1) // 2]
    unit = median.clamp(min=torch.finfo(torch.float32).tiny)
    x, y, depth = (points / unit[:, None, None]).unbind(2)
    near = (depth.detach().amin(1, keepdim=True) / 2).clamp(min=NEAREST)
    return torch.stack([x * (2 / camera.width) - depth, y * (2 / camera.height) - depth, depth - 2 * near, depth], 2)


def _geometry(triangles: Triangles) -> tuple[Tensor, Tensor]:
    """nvdiffrast's `pos` and `tri`."""
    return clip_positions(triangles.points, triangles.camera).contiguous(), triangles.faces.int().contiguous()


class Nvdiffrast:
    """See `Rasteriser`. Its buffers are what the workspace counts as `held`."""

    def __init__(self, library: ModuleType, workspace: Workspace) -> None:
        self._library, self._workspace, self._context, self._most_pixels, self._most_faces = (
            library,
            workspace,
            None,
            0,
            0,
        )

    def raw(self, triangles: Triangles) -> Tensor:
        """nvdiffrast's (u, v, z/w, face + 1), float32 [B, H, W, 4]."""
        if len(triangles.faces) > MOST_FACES:
            raise InputError(f"nvdiffrast draws at most {MOST_FACES:,} faces. Simplify the mesh. {WAY_OUT}")
        (positions, faces), size = _geometry(triangles), (triangles.camera.height, triangles.camera.width)
        parts = positions.detach().split(self._make_room(len(positions), size[0] * size[1], len(faces)))
        try:
            images = [self._library.rasterize(self._context, part, faces, size, grad_db=False)[0] for part in parts]
        except RuntimeError:
            self._workspace.held = 0  # after a failed allocation, a context believes in buffers that it has freed
            raise
        return torch.cat(images) if len(images) > 1 else images[0]

    def _make_room(self, count: int, pixels: int, faces: int) -> int:
        """How many of `count` images one call may draw."""
        workspace = self._workspace
        if self._context is None or not workspace.held:
            self._context = None  # frees the old buffers first
            self._context = self._library.RasterizeCudaContext(workspace.device)
            self._most_pixels = self._most_faces = 0
        # A context sizes each image's buffers for the most that it has ever drawn.
        self._most_pixels, self._most_faces = max(self._most_pixels, pixels), max(self._most_faces, faces)
        each = BUFFER_BYTES + BUFFER_BYTES_A_PIXEL * self._most_pixels + BUFFER_BYTES_A_FACE * self._most_faces
        count = min(count, max(int(BUFFER_SHARE * workspace.memory) // each, 1))
        workspace.held = min(count * each, int(BUFFER_SHARE * workspace.memory))
        return count

    def shares(self, triangles: Triangles, pixel: Tensor, neighbour: Tensor) -> Tensor:
        """The share of each listed pixel that `antialias` gives to its neighbour, differentiable in the points.

        It is read off a pattern in which a pixel and its four neighbours each light a channel of their own.
        """
        width, height = triangles.camera.width, triangles.camera.height
        index = torch.arange(width * height, device=pixel.device)
        channel = (index % width + 2 * (index // width)) % CHANNELS
        pattern = (channel[:, None] == torch.arange(CHANNELS, device=pixel.device)).float().view(1, height, width, -1)
        mixed = self._library.antialias(pattern, self.raw(triangles), *_geometry(triangles))
        return mixed.flatten().index_select(0, pixel * CHANNELS + channel[neighbour])

    def __call__(self, triangles: Triangles) -> Tensor:
        return self.raw(triangles)[..., 3].int() - 1


def _agreement(rasteriser: Nvdiffrast, workspace: Workspace) -> float:
    """The least share of pixels with the CPU's face, for a batch of two small meshes.

    The camera is off-centre and not square. The faces have both windings, cut through each other, and cross the
    near plane.
    """
    camera = Camera(np.array([[210, 0, 140], [0, 190, 85], [0, 0, 1]]), np.eye(3), np.zeros(3), 250, 187)
    corners = [
        [[-1.1, -0.7, 2.0], [1.3, -0.5, 3.1], [-0.2, 0.9, 1.6]],
        [[-1.4, 0.3, 3.3], [0.7, 0.6, 1.4], [0.4, -0.6, 1.7]],
        [[-3.0, 0.9, 5.0], [2.5, 1.2, 6.0], [0.3, 0.4, -1.0]],
    ]
    meshes, faces = np.reshape(corners, (1, 9, 3)) * [[[1, 1, 1]], [[-0.8, -1, 1.2]]], np.arange(9).reshape(3, 3)
    triangles = Triangles(workspace.tensor(project(meshes, camera)), workspace.tensor(faces, np.int64), camera)
    return min(
        float((theirs == rasterize(vertices, faces, camera).triangle).mean())
        for theirs, vertices in zip(rasteriser(triangles).cpu().numpy(), meshes, strict=True)
    )


def checked_nvdiffrast(library: ModuleType, workspace: Workspace) -> Nvdiffrast:
    """The rasteriser on a device, once it has drawn a test picture correctly."""
    _check(library, workspace.device)
    return Nvdiffrast(library, workspace)


@cache
def _check(library: ModuleType, device: torch.device) -> None:
    workspace = Workspace(device, GPU_MEMORY, torch.float32)
    try:
        agreement = _agreement(Nvdiffrast(library, workspace), workspace)
    except Exception as error:  # before version 0.4 it runs a compiler here, and loads what that made
        raise InputError(
            f"nvdiffrast does not start on {workspace.device} ({error}). "
            f"Build it again for this torch and GPU with: {INSTALL}\n{WAY_OUT}"
        ) from error
    if agreement < LEAST_AGREEMENT:
        raise LfoptError(
            f"nvdiffrast on {workspace.device} fails the self-check: it agrees with the CPU rasteriser on "
            f"{agreement:.1%} of a test picture, and must on {LEAST_AGREEMENT:.1%}. "
            f"Install version 0.3.4 or later with: {INSTALL}\n{WAY_OUT}"
        )
