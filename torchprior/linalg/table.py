"""A sparse matrix for interpolation, kept in both directions so that neither has to scatter."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional


class Table:
    """Row `i` sums `weights[i]` times the entries `index[i]` of a vector of length `size`.

    Both are `(rows, taps)`, and the weights are real. It takes about 16 bytes a tap.
    """

    def __init__(self, index: Tensor, weights: Tensor, size: int) -> None:
        rows, taps = index.shape
        kind = torch.int32 if max(size, rows * taps) < 2**31 else torch.int64
        index, weights = index.flatten().to(kind), weights.flatten()
        starts = torch.arange(rows, dtype=kind, device=index.device) * taps
        columns, order = index.sort(stable=True)
        firsts = torch.searchsorted(columns, torch.arange(size, dtype=kind, device=index.device))
        self._ways = [
            (index, starts, weights),
            ((order // taps).to(kind), firsts.to(kind), weights[order]),
        ]

    def apply(self, x: Tensor, transpose: bool = False) -> Tensor:
        """Multiply the last axis of `x`, which may be complex."""
        parts = torch.view_as_real(x.resolve_conj()) if x.is_complex() else x.unsqueeze(-1)
        columns = parts.movedim(-2, 0)
        flat = columns.reshape(len(columns), -1)
        is_trained = self._ways[0][2].requires_grad
        if is_trained:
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
