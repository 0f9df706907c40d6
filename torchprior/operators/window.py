"""The middle of a larger signal."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torchprior.linalg.tensors import last_axes, real_dtype
from torchprior.operators.base import LinearOperator
from torchprior.operators.structure import Structure


class Window(LinearOperator):
    """Crops `(*batch, *whole)` to `(*batch, *shape)`, and keeps the origin at `size // 2`."""

    ndim: int

    def __init__(self, whole: tuple[int, ...], shape: tuple[int, ...]) -> None:
        super().__init__()
        self.whole = whole
        self.shape = shape
        self.ndim = len(shape)
        self._starts = [outer // 2 - inner // 2 for outer, inner in zip(whole, shape, strict=True)]

    def forward(self, x: Tensor) -> Tensor:
        for axis, start, size in zip(last_axes(self.ndim), self._starts, self.shape, strict=True):
            x = x.narrow(axis, start, size)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        sizes = zip(self._starts[::-1], self.whole[::-1], self.shape[::-1], strict=True)
        margins = [
            margin for start, outer, inner in sizes for margin in (start, outer - inner - start)
        ]
        return functional.pad(y, margins)

    def structure(self, x: Tensor) -> Structure:
        share = math.prod(self.shape) / math.prod(self.whole)
        return Structure(
            forward=self.forward,
            adjoint=self.adjoint,
            spectrum=torch.full((), share, dtype=real_dtype(x), device=x.device),
            output="grid",
        )
