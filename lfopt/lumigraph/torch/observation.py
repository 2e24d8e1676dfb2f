"""What the views see of each vertex and face. See `Backend.observe`."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from lfopt.lumigraph.backend import Fragments
from lfopt.lumigraph.torch.batches import common_frame, framed
from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.lumigraph.weights import LEAST_ANGLE, METRIC, SEEN_WITHIN, UNSEEN_WEIGHT
from lfopt.scene import Camera, Mesh
from lfopt.threads import SUMMED_PARTS

PIXEL_BYTES, VERTEX_BYTES = 32, 400  # about what the temporaries of each take, in each view


def _local_contrast(rgba: Tensor) -> Tensor:
    rgba = rgba.float()
    squares = ((rgba[1:, 1:] - rgba[:-1, :-1]).square() + (rgba[1:, :-1] - rgba[:-1, 1:]).square()).sum(2) / 12
    return avg_pool2d(pad(pad(squares, (0, 1, 0, 1))[None], (1, 1, 1, 1), "replicate"), 3, 1)[0].sqrt()


def observe(
    workspace: Workspace, mesh: Mesh, cameras: Sequence[Camera], images: Sequence[np.ndarray],
    rasters: Callable[[slice], Sequence[Fragments]],
) -> list[np.ndarray]:  # fmt: skip
    tensor, real, frame = workspace.tensor, np.float64 if workspace.has_float64 else np.float32, common_frame(cameras)
    origin = cameras[0].centre  # so that float32 holds a scene wherever it lies
    vertices, faces = tensor((mesh.vertices - origin).T, real), tensor(mesh.faces.T, np.int64)
    # As in the CPU's partial sums, the first views count even for a vertex outside them. So each has a metric.
    rows = [
        [*(each.centre - origin), *(each.K @ each.R).ravel(), each.focal, each.width, each.height, view < SUMMED_PARTS]
        for view, each in enumerate(cameras)
    ]
    table = tensor(np.array(rows).T[..., None], real)
    sums, pixels = vertices.new_zeros(METRIC + 6, len(mesh.vertices)), faces.new_zeros(len(mesh.faces))
    view_bytes = PIXEL_BYTES * frame.width * frame.height + VERTEX_BYTES * len(mesh.vertices)
    for run in workspace.chunks(len(cameras), view_bytes):
        drawn, (focal, width, height, first) = rasters(run), table[12:, run]
        triangle = framed([each.triangle for each in drawn], frame, -1).long() + 1
        counts = triangle.new_zeros(len(drawn), len(mesh.faces) + 1).scatter_add_(
            1, triangle, torch.ones_like(triangle)
        )[:, 1:]
        shown = counts.new_zeros(len(drawn), len(mesh.vertices))
        for corner in faces:
            shown.index_add_(1, corner, counts)
        rays = vertices[:, None] - table[:3, run]
        across, down, depth = (table[3:12, run].unflatten(0, (3, 3)) * rays).sum(1)
        across, down = across / depth.clamp(min=1e-30), down / depth.clamp(min=1e-30)
        inside = (depth > 0) & (across >= 0) & (across < width) & (down >= 0) & (down < height)
        pixel = (
            down.clamp(min=0).minimum(height - 1).long() * frame.width + across.clamp(min=0).minimum(width - 1).long()
        )
        nearest = framed([each.inverse_depth for each in drawn], frame).gather(1, pixel)
        contrast = framed([_local_contrast(tensor(rgba, np.uint8)) for rgba in images[run]], frame).gather(1, pixel)
        seen = (shown > 0) | (inside & (nearest * depth < 1 + SEEN_WITHIN / focal))
        count, square = seen.to(sums.dtype), rays.square().sum(0).clamp(min=1e-30)
        weight = count.maximum(UNSEEN_WEIGHT * first.maximum(inside.to(sums.dtype)))
        (x, y, z), whole = rays / square.sqrt(), 1 + LEAST_ANGLE**2
        metric = torch.stack([whole - x * x, whole - y * y, whole - z * z, -x * y, -x * z, -y * z])
        sums += torch.cat([torch.stack([count, count * contrast, weight]), metric * (weight * focal**2 / square)]).sum(
            1
        )
        pixels += counts.sum(0)
    return [each.astype(float) for each in workspace.download([sums.movedim(0, 1), pixels])]
