"""Images of several sizes, and lists of several lengths, as one tensor."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from lfopt.lumigraph.backend import Outcome
from lfopt.lumigraph.torch.workspace import Workspace
from lfopt.scene import Camera

View = TypeVar("View")


def common_frame(cameras: Sequence[Camera]) -> Camera:
    """Only its size counts: the least that holds each camera's image in its top left corner."""
    return replace(cameras[0], width=max(each.width for each in cameras), height=max(each.height for each in cameras))


def framed(images: Sequence[Tensor], frame: Camera, empty: int = 0) -> Tensor:
    """B images [..., h, w] in a frame of H × W pixels, as [..., B, H·W]."""

    def padded(image: Tensor) -> Tensor:
        right, below = frame.width - image.shape[-1], frame.height - image.shape[-2]
        return pad(image, (0, right, 0, below), value=empty) if right or below else image

    return torch.stack([padded(image) for image in images], -3).flatten(-2)


def cropped(image: Tensor, frame: Camera, camera: Camera) -> Tensor:
    """One camera's [h, w, ...] of a framed image [H·W, ...]."""
    return image.unflatten(0, (frame.height, frame.width))[: camera.height, : camera.width].contiguous()


def listed(mask: Tensor) -> Tensor:
    """The indices [B, N] at which each row of `mask` holds, in order. The host waits for N, which is at least 1.

    A shorter list is padded with distinct indices at which the mask does not hold.
    """
    return mask.int().argsort(dim=1, descending=True, stable=True)[:, : max(int(mask.sum(1).max()), 1)].contiguous()


def map_alike(
    workspace: Workspace, work: Callable[[list[View]], Sequence[Outcome]], views: Sequence[View],
    kind: Callable[[View], Hashable], bytes_of: Callable[[View], int],
) -> list[Outcome]:  # fmt: skip
    """The outcomes of `views`, in order. `work` gets runs of one `kind` that fit the budget."""
    alike: dict[Hashable, list[int]] = {}
    for place, view in enumerate(views):
        alike.setdefault(kind(view), []).append(place)
    outcomes: dict[int, Outcome] = {}
    for places in alike.values():
        for run in workspace.chunks(len(places), bytes_of(views[places[0]])):
            outcomes.update(zip(places[run], work([views[place] for place in places[run]]), strict=True))
    return [outcomes[place] for place in range(len(views))]


def every_nth(mask: Tensor, stride: Tensor | int, most: int) -> tuple[Tensor, Tensor]:
    """The first `most` of every `stride`th index at which each row of `mask` holds, [B, most], and which are real.

    The host does not wait.
    """
    counts = mask.cumsum(1)
    wanted = (torch.arange(most, device=mask.device) * stride + 1).expand(len(mask), -1).contiguous()
    return torch.searchsorted(counts, wanted).clamp(max=mask.shape[1] - 1), wanted <= counts[:, -1:]
