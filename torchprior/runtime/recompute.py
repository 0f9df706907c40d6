"""Gradients that keep no solver state: the backward pass runs the forward one again."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

Function = Callable[[Sequence[Tensor]], Sequence[Tensor]]
# From the inputs and the gradients of the outputs, those of the inputs that require one.
Backward = Callable[[Sequence[Tensor], Sequence[Tensor | None]], Sequence[Tensor]]


def recomputed(forward: Function, backward: Backward, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
    """`forward(inputs)`, whose gradient `backward` gives."""
    if not torch.is_grad_enabled() or not any(tensor.requires_grad for tensor in inputs):
        return forward(inputs)
    return _Recomputed.apply(forward, backward, *inputs)


def gradients(
    function: Function, inputs: Sequence[Tensor], given: Sequence[Tensor | None]
) -> list[Tensor]:
    """A `Backward`, by autograd through `function`."""
    leaves = [tensor.detach().requires_grad_(tensor.requires_grad) for tensor in inputs]
    wanted = [leaf for leaf in leaves if leaf.requires_grad]
    # In this thread, a trace sees the kernels of the backward pass too.
    with torch.enable_grad(), torch.autograd.set_multithreading_enabled(False):
        pairs = zip(function(leaves), given, strict=False)
        used = [(out, grad) for out, grad in pairs if grad is not None and out.requires_grad]
        if not used:
            return [torch.zeros_like(leaf) for leaf in wanted]
        outputs, grads = zip(*used, strict=True)
        found = torch.autograd.grad(outputs, wanted, grads, materialize_grads=True)
    return [part.detach() for part in found]  # in older versions its zeros require a gradient


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, forward: Function, backward: Backward, *inputs: Tensor) -> Any:
        ctx.gradients = backward
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return tuple(forward(inputs))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *given: Tensor | None) -> Any:
        inputs = ctx.saved_tensors  # a checkpoint unpacks them only once
        found = iter(ctx.gradients(inputs, given))
        return None, None, *(next(found) if v.requires_grad else None for v in inputs)
