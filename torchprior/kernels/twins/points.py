"""Interpolation at scattered points, by a window that is a product over the axes."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.kernels.dispatch import kernel

# A window, as one polynomial for each tap. Its coefficients start with the highest power.
Pieces = tuple[tuple[float, ...], ...]


class Lattice(NamedTuple):
    """The axes that a point is interpolated along, within a flat vector of this `size`.

    Past its ends an axis `wraps` round, or else repeats its last sample.
    """

    size: int
    wraps: bool
    strides: tuple[int, ...]
    lengths: tuple[int, ...]
    pieces: Pieces


@kernel
def interpolate(
    x: Tensor, origins: Tensor, cells: Tensor, fractions: Tensor, lattice: tuple, transpose: bool
) -> Tensor:
    """The values of `x`, `(*batch, size)`, at `M` points, or the transpose of that map.

    Args:
        x: With `transpose` it is `(*batch, M)`.
        origins: `(M,)`, where each point's lattice starts in the vector.
        cells: `(ndim, M)`, its first tap along each axis. One that wraps starts within the axis.
        fractions: `(ndim, M)`, its place in a cell, from -1 to 1: what the polynomials take.
        lattice: A `Lattice`, as a plain tuple.
        transpose: Whether to spread values from the points.
    """
    index, weights = table(origins, cells, fractions, Lattice(*lattice))
    if not transpose:
        return (x.index_select(-1, index.flatten()).unflatten(-1, index.shape) * weights).sum(-1)
    spread = (x.unsqueeze(-1) * weights).flatten(-2)
    return x.new_zeros((*x.shape[:-1], lattice[0])).index_add(-1, index.flatten(), spread)


def table(
    origins: Tensor, cells: Tensor, fractions: Tensor, lattice: Lattice
) -> tuple[Tensor, Tensor]:
    """The index and the weight of every tap of every point: both `(M, taps ** ndim)`."""
    steps = torch.arange(len(lattice.pieces), dtype=cells.dtype, device=cells.device)
    windows = window_values(fractions, lattice.pieces)
    index = origins.unsqueeze(-1)
    weights = torch.ones_like(index, dtype=fractions.dtype)
    for first, window, stride, length in zip(
        cells, windows, lattice.strides, lattice.lengths, strict=True
    ):
        near = first.unsqueeze(-1) + steps
        if lattice.wraps:
            near = near % length
        offsets = stride * near.clamp(0, length - 1)
        index = (index.unsqueeze(-1) + offsets.unsqueeze(-2)).flatten(-2)
        weights = (weights.unsqueeze(-1) * window.unsqueeze(-2)).flatten(-2)
    return index, weights


def window_values(fractions: Tensor, pieces: Pieces) -> Tensor:
    """Each polynomial at the `fractions`, along a new last axis."""
    columns = []
    for highest, *coefficients in pieces:
        value = torch.full_like(fractions, highest)
        for coefficient in coefficients:
            value = value * fractions + coefficient
        columns.append(value)
    return torch.stack(columns, -1)
