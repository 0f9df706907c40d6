"""A sparse matrix for interpolation."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchprior import kernels
from torchprior.kernels.dispatch import is_compiled


class Table:
    """Row `i` sums `weights[i]` times the entries `index[i]` of a vector of length `size`.

    Both are `(rows, taps)`, and the weights are real. It takes 8 bytes a tap. PyTorch's form
    also keeps the transpose, so that neither direction has to scatter.
    """

    def __init__(self, index: Tensor, weights: Tensor, size: int) -> None:
        kind = torch.int32 if max(size, index.numel()) < 2**31 else torch.int64
        self._index = index.to(kind)
        self._weights = weights
        self._size = size
        self._ways: dict[bool, tuple[Tensor, Tensor, Tensor]] = {}

    def apply(self, x: Tensor, transpose: bool = False) -> Tensor:
        """Multiply the last axis of `x`, which may be complex."""
        if is_compiled("interpolate", x, self._weights):
            return kernels.interpolate(x, self._index, self._weights, self._size, transpose)
        if not self._ways:
            with torch.enable_grad():  # the first call may be one of a solve
                self._ways = self._bags()
        parts = torch.view_as_real(x.resolve_conj()) if x.is_complex() else x.unsqueeze(-1)
        columns = parts.movedim(-2, 0)
        flat = columns.reshape(len(columns), -1)
        if self._weights.requires_grad:
            result = self.gather(flat, transpose)
        else:
            result = _Product.apply(flat, self, transpose)
        result = result.reshape(-1, *columns.shape[1:])
        result = torch.view_as_complex(result.contiguous()) if x.is_complex() else result[..., 0]
        return result.movedim(0, -1)

    def gather(self, columns: Tensor, transpose: bool) -> Tensor:
        """Multiply real `(size, k)`; with `transpose`, `(rows, k)`."""
        index, starts, weights = self._ways[transpose]
        return functional.embedding_bag(
            index, columns.contiguous(), starts, mode="sum", per_sample_weights=weights
        )

    def _bags(self) -> dict[bool, tuple[Tensor, Tensor, Tensor]]:
        (rows, taps) = self._index.shape
        index = self._index.flatten()
        weights = self._weights.flatten()
        columns, order = index.sort(stable=True)
        starts, places = (
            torch.arange(n, dtype=index.dtype, device=index.device) for n in (rows, self._size)
        )
        firsts = torch.searchsorted(columns, places).to(index.dtype)
        back = (order // taps).to(index.dtype), firsts, weights[order]
        return {False: (index, starts * taps, weights), True: back}


class _Product(torch.autograd.Function):
    """Its backward pass is the other direction, which is quick and deterministic."""

    @staticmethod
    def forward(columns: Tensor, table: Table, transpose: bool) -> Tensor:
        return table.gather(columns.detach(), transpose)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Table, bool], output: Tensor) -> None:
        _, ctx.table, ctx.transpose = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradient, ctx.table, not ctx.transpose), None, None

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[int, ...], columns: Tensor, table: Table, transpose: bool
    ) -> tuple[Tensor, int]:
        columns = columns.movedim(in_dims[0], 1)
        result = _Product.apply(columns.flatten(1), table, transpose)
        return result.unflatten(1, columns.shape[1:]), 1


def cubic(place: Tensor) -> tuple[Tensor, Tensor]:
    """The four nearest whole numbers, and Catmull and Rom's weights for them."""
    near = place.detach().floor().unsqueeze(-1) + torch.arange(-1, 3, device=place.device)
    gap = (place.unsqueeze(-1) - near).abs()
    inner = 1 + gap.square() * (1.5 * gap - 2.5)
    outer = -0.5 * (gap - 1) * (gap - 2).square()
    return near.long(), torch.where(gap < 1, inner, outer)
