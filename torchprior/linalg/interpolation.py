"""Interpolation at scattered points, as a linear map with an exact transpose."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchprior import kernels
from torchprior.kernels.dispatch import is_compiled
from torchprior.kernels.twins.points import Pieces, table, window_values

# Catmull and Rom's window. Its variable runs from -1 to 1 between the middle two of four samples.
CUBIC: Pieces = tuple(
    tuple(coefficient / 16 for coefficient in piece)
    for piece in ((-1, 1, 1, -1), (3, -1, -11, 9), (-3, -1, 11, 9), (1, 1, -1, -1))
)


class Interpolation:
    """The values of a flat vector at `M` points.

    The kernels work out the weights as they go, so a point takes 8 bytes an axis. PyTorch's form
    keeps a table of all taps, and its transpose, so that neither direction has to scatter.

    Args:
        places: For each axis `(M,)`, in samples.
        lattice: The axes, and the window.
        dtype: The real type to work in.
        origins: `(M,)`, where each point's axes start in the vector; by default at its start.
    """

    def __init__(
        self,
        places: Sequence[Tensor],
        lattice: kernels.Lattice,
        dtype: torch.dtype,
        origins: Tensor | None = None,
    ) -> None:
        taps = len(lattice.pieces)
        entries = max(lattice.size, len(places[0]) * taps ** len(places))
        kind = torch.int32 if entries < 2**31 else torch.int64
        cells = []
        fractions = []
        for place, length in zip(places, lattice.lengths, strict=True):
            cell, fraction = _split(place, taps)
            if lattice.wraps:
                cell = cell % length
            cells.append(cell.clamp(-taps, length).to(kind))
            fractions.append(fraction.to(dtype))
        if origins is None:
            origins = torch.zeros_like(cells[0])
        self._points = origins.to(kind), torch.stack(cells), torch.stack(fractions)
        self._lattice = lattice
        self._ways: dict[bool, tuple[Tensor, Tensor, Tensor]] = {}

    def apply(self, x: Tensor, transpose: bool = False) -> Tensor:
        """Multiply the last axis of `x`, which may be complex."""
        fractions = self._points[-1]
        if is_compiled("interpolate", x, fractions):
            return kernels.interpolate(x, *self._points, tuple(self._lattice), transpose)
        if not self._ways:
            with torch.enable_grad():  # the first call may be one of a solve
                self._ways = self._bags()
        if x.is_complex():
            parts = torch.view_as_real(x.resolve_conj())
        else:
            parts = x.unsqueeze(-1)
        columns = parts.movedim(-2, 0)
        flat = columns.reshape(len(columns), -1)
        if fractions.requires_grad:
            result = self.gather(flat, transpose)
        else:
            result = _Product.apply(flat, self, transpose)
        result = result.reshape(-1, *columns.shape[1:])
        if x.is_complex():
            result = torch.view_as_complex(result.contiguous())
        else:
            result = result[..., 0]
        return result.movedim(0, -1)

    def gather(self, columns: Tensor, transpose: bool) -> Tensor:
        """Multiply real `(size, k)`; with `transpose`, `(rows, k)`."""
        index, starts, weights = self._ways[transpose]
        return functional.embedding_bag(
            index, columns.contiguous(), starts, mode="sum", per_sample_weights=weights
        )

    def _bags(self) -> dict[bool, tuple[Tensor, Tensor, Tensor]]:
        index, weights = table(*self._points, self._lattice)
        rows, taps = index.shape
        index = index.flatten()
        weights = weights.flatten()
        columns, order = index.sort(stable=True)
        starts = torch.arange(rows, dtype=index.dtype, device=index.device)
        places = torch.arange(self._lattice.size, dtype=index.dtype, device=index.device)
        firsts = torch.searchsorted(columns, places).to(index.dtype)
        back = (order // taps).to(index.dtype), firsts, weights[order]
        return {False: (index, starts * taps, weights), True: back}


class _Product(torch.autograd.Function):
    """Its backward pass is the other direction, which is quick and deterministic."""

    @staticmethod
    def forward(columns: Tensor, matrix: Interpolation, transpose: bool) -> Tensor:
        return matrix.gather(columns.detach(), transpose)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Interpolation, bool], output: Tensor) -> None:
        _, ctx.matrix, ctx.transpose = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradient, ctx.matrix, not ctx.transpose), None, None

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[int, ...], columns: Tensor, matrix: Interpolation, transpose: bool
    ) -> tuple[Tensor, int]:
        columns = columns.movedim(in_dims[0], 1)
        result = _Product.apply(columns.flatten(1), matrix, transpose)
        return result.unflatten(1, columns.shape[1:]), 1


def lattice_of(shape: Sequence[int], pieces: Pieces, wraps: bool) -> kernels.Lattice:
    """That of all axes of a flattened array of this `shape`."""
    strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
    return kernels.Lattice(math.prod(shape), wraps, strides, tuple(shape), pieces)


def pieces_of(window: Callable[[np.ndarray], np.ndarray], taps: int, degree: int) -> Pieces:
    """Polynomials that follow a smooth `window` of the distance, as in FINUFFT (Barnett 2019)."""
    nodes = np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))  # Chebyshev's
    distances = [(nodes + taps - 1) / 2 - tap for tap in range(taps)]
    return tuple(tuple(np.polyfit(nodes, window(gaps), degree).tolist()) for gaps in distances)


def cubic(place: Tensor) -> tuple[Tensor, Tensor]:
    """The four nearest whole numbers, and Catmull and Rom's weights for them."""
    first, fraction = _split(place, 4)
    near = first.unsqueeze(-1) + torch.arange(4, device=place.device)
    return near, window_values(fraction, CUBIC)


def _split(place: Tensor, taps: int) -> tuple[Tensor, Tensor]:
    """The first of the `taps` nearest samples, and what is left of `place`, from -1 to 1."""
    start = place - (taps / 2 - 1)
    first = start.detach().floor()
    return first.long(), 2 * (start - first) - 1
