"""What lets the renderer run under forward mode and under the transforms of `torch.func`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.nn.utils.rnn import pad_sequence

PADDING = -1

Step = Callable[..., tuple[Tensor, ...]]


def is_transformed(tensor: Tensor) -> bool:
    """Whether it carries a tangent or belongs to a transform. `requires_grad` tells of neither."""
    return torch.func.debug_unwrap(tensor) is not tensor or unpack_dual(tensor).tangent is not None


def discrete(step: Step, *tensors: Tensor) -> tuple[Tensor, ...]:
    """Runs a step that has no derivative on plain tensors, so that it may branch on their values or leave torch.

    Under `vmap` it runs once for each item, and results of unequal lengths are filled up with `PADDING`.
    """
    detached = [tensor.detach() for tensor in tensors]
    return _Discrete.apply(step, *detached) if any(map(is_transformed, detached)) else step(*detached)


class _Discrete(torch.autograd.Function):
    @staticmethod
    def forward(step: Step, *tensors: Tensor) -> tuple[Tensor, ...]:
        return step(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[int | None, ...], step: Step, *tensors: Tensor
    ) -> tuple[tuple[Tensor, ...], int]:
        def item(index: int) -> list[Tensor]:
            pairs = zip(tensors, in_dims[1:], strict=True)
            return [tensor if axis is None else tensor.select(axis, index) for tensor, axis in pairs]

        results = zip(*(discrete(step, *item(index)) for index in range(info.batch_size)), strict=True)
        return tuple(pad_sequence(list(each), batch_first=True, padding_value=PADDING) for each in results), 0
