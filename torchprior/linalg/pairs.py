"""A real linear map whose backward pass is its adjoint, so that autograd stores nothing."""

from typing import Any

import torch
from torch import Tensor

from torchprior.linalg.cg import Map


def differentiable(forward: Map, adjoint: Map) -> tuple[Map, Map]:
    """Both maps, which take any leading axes. Gradients reach their input alone."""
    return (
        lambda x: _Apply.apply(x, forward, adjoint),
        lambda y: _Apply.apply(y, adjoint, forward),
    )


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, linear_map: Map, other: Map) -> Tensor:
        return linear_map(x.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Map, Map], output: Tensor) -> None:
        _, ctx.own, ctx.other = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Apply.apply(gradient, ctx.other, ctx.own), None, None

    @staticmethod
    def vmap(
        info: Any, axes: tuple[int, ...], x: Tensor, linear_map: Map, other: Map
    ) -> tuple[Tensor, int]:
        return _Apply.apply(x.movedim(axes[0], 0), linear_map, other), 0
