"""A dense matrix as an operator."""

from typing import Any

import torch
from torch import Tensor

from torchprior.linalg.tensors import match
from torchprior.operators.base import LinearOperator, as_signal, check_fit, store
from torchprior.operators.region import Region
from torchprior.operators.snapshot import map_tensors
from torchprior.operators.structure import Structure


class Matrix(LinearOperator):
    """A dense matrix on the last axis: `(*batch, n)` to `(*batch, m)`.

    Args:
        matrix: `(m, n)`, real or complex, or `(*batch, m, n)` for one matrix an item.

    Example:
        >>> tp.Matrix(torch.tensor([[1.0, 1, 0], [0, 1, -1]]))(torch.tensor([1.0, 2, 4]))
        tensor([ 3., -2.])
    """

    ndim = 1
    matrix: Tensor

    def __init__(self, matrix: Tensor) -> None:
        super().__init__()
        store(self, "matrix", matrix)
        if self.matrix.ndim < 2:
            raise ValueError(f"A matrix needs shape (m, n), got {tuple(self.matrix.shape)}.")

    def forward(self, x: Tensor) -> Tensor:
        return self._multiply(self.matrix, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._multiply(self.matrix.mH, y)

    def structure(self, x: Tensor) -> Structure:
        matrix = match(self.matrix, x).clone()
        return Structure(
            forward=lambda v: self._multiply(matrix, v),
            adjoint=lambda v: self._multiply(matrix.mH, v),
        )

    def _restricted(self, signal: Region, data: Region) -> LinearOperator | None:
        if signal.is_spatial:
            return None
        return map_tensors(self, lambda _, matrix: signal.cut_batch(matrix, 2, 1))

    def _multiply(self, matrix: Tensor, x: Tensor) -> Tensor:
        x = as_signal(x, 1, self)
        if x.shape[-1] != matrix.shape[-1]:
            raise ValueError(
                f"A matrix of shape {tuple(self.matrix.shape)} needs length {matrix.shape[-1]} "
                f"on the last axis here, but got shape {tuple(x.shape)}."
            )
        check_fit(matrix.shape[:-2], x.shape[:-1], "matrix's batch axes")
        matrix = match(matrix, x)
        dtype = torch.promote_types(matrix.dtype, x.dtype)
        return _Product.apply(matrix.to(dtype), x.to(dtype))


class _Product(torch.autograd.Function):
    """A matrix product that stays in full precision, even in a backward pass under autocast."""

    generate_vmap_rule = True

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def forward(matrix: Tensor, x: Tensor) -> Tensor:
        with torch.autocast(x.device.type, enabled=False):
            return torch.einsum("...mn,...n->...m", matrix, x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor]:
        matrix, x = ctx.saved_tensors
        outer = None
        with torch.autocast(x.device.type, enabled=False):
            back = torch.einsum("...mn,...m->...n", matrix.conj(), gradient).sum_to_size(x.shape)
            if ctx.needs_input_grad[0]:
                if matrix.ndim == 2:
                    formula = "...m,...n->mn"
                else:
                    formula = "...m,...n->...mn"
                outer = torch.einsum(formula, gradient, x.conj()).sum_to_size(matrix.shape)
        return outer, back
