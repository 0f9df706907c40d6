"""Small systems by dense algebra: their exact variance, and their exact inverse."""

import math
from collections.abc import Iterator
from typing import Protocol

import torch
from torch import Tensor

from torchprior.core.data_term import DataTerm
from torchprior.linalg.cg import Map
from torchprior.linalg.reads import rarely
from torchprior.linalg.tensors import real_dtype, wide_dtype
from torchprior.priors.transform import Transform

_BUDGET = 2**23  # matrix entries held at once


class Parts(Protocol):
    """What makes up the matrix `Q` of a `SignalSystem`."""

    data: DataTerm
    transform: Transform
    theta: Tensor
    penalty: Tensor | None


def variance(q: Parts) -> Tensor:
    """The diagonal of `Q⁻¹`, like the signal; NaN where `Q` is singular.

    For a complex signal, the mean of the variances of the two parts.
    """
    signal = q.data.signal
    parts = [
        root.square().sum(-2).masked_fill(failed[:, None], torch.nan) for root, failed in _roots(q)
    ]
    return torch.cat(parts).reshape(*signal.shape, -1).mean(-1).to(real_dtype(signal))


@torch.no_grad()
def inverse(q: Parts, other: Map) -> Map:
    """`Q⁻¹` for real signals on one axis; `other` for an item whose `Q` is singular to rounding."""
    signal = q.data.signal
    size = q.data.unknowns
    roots, failures = zip(*_roots(q), strict=True)
    root = torch.cat(roots).reshape(*signal.shape, size).to(signal.dtype)
    failed = torch.cat(failures).reshape(*signal.shape[:-1], 1)

    def solve(r: Tensor) -> Tensor:
        # As two factors it stays positive definite, whatever the rounding.
        return torch.einsum("...ji,...j->...i", root, torch.einsum("...ji,...i->...j", root, r))

    if not rarely(failed):
        return solve
    return lambda r: torch.where(failed, other(r), solve(r))


def _roots(q: Parts) -> Iterator[tuple[Tensor, Tensor]]:
    """For a few items at a time, `L⁻¹` with `Q = L Lᵀ`, and whether that factor failed."""
    signal = q.data.signal
    size = q.data.unknowns
    batch = signal.shape[: -q.data.system_ndim]
    eye = torch.eye(size, dtype=wide_dtype(signal), device=signal.device)
    basis = eye
    if signal.is_complex():
        basis = torch.view_as_complex(eye.unflatten(-1, (-1, 2)))
    basis = basis.reshape(size, 1, *signal.shape[len(batch) :])
    rows = q.transform.forward(basis.to(signal.dtype))
    theta = _items(q.theta, (*signal.shape[: -q.data.ndim], *q.transform.rows), len(batch))

    count = math.prod(batch)
    chunk = max(1, _BUDGET // max(size * size, rows.numel()))
    for start in range(0, count, chunk):
        items = slice(start, start + chunk)
        root = _matrix(rows * theta[items].sqrt())
        matrix = _gram(q, basis, items) + root @ root.mT
        if q.penalty is not None:
            matrix = matrix + _matrix(basis * _items(q.penalty, signal.shape, len(batch))[items])
        factor, failed = torch.linalg.cholesky_ex(matrix)
        yield torch.linalg.solve_triangular(factor, eye, upper=False), failed != 0


def _gram(q: Parts, basis: Tensor, items: slice) -> Tensor:
    """`Σ Fᴴ W F` for some items, `(items, n, n)`."""
    data = q.data
    signal = q.data.signal
    batch = signal.ndim - data.system_ndim
    if data.is_diagonal and data.diagonal is not None:
        return _matrix(basis * _items(data.diagonal, signal.shape, batch)[items])
    if data.is_circulant:
        coefficients = data.grid.fft(basis)
        shape = (*signal.shape[:batch], *coefficients.shape[2:])
        return _matrix(data.grid.ifft(_items(data.spectrum, shape, batch)[items] * coefficients))
    # An operator may differ from item to item, so it sees them all, a few columns at a time.
    columns = []
    for part in basis.to(signal.dtype).split(max(1, _BUDGET // signal.numel())):
        images = data.gram(part.reshape(-1, *(1,) * batch, *basis.shape[2:]) + signal)
        columns.append(images.reshape(len(part), -1, *basis.shape[2:])[:, items].clone())
    return _matrix(torch.cat(columns))


def _items(values: Tensor, shape: tuple[int, ...], batch: int) -> Tensor:
    """Expand `values` to `shape`, and merge its `batch` leading axes into one."""
    return values.expand(shape).reshape(-1, *shape[batch:])


def _matrix(images: Tensor) -> Tensor:
    """`(n, items, ...)` as real matrices `(items, n, m)`."""
    parts = images
    if images.is_complex():
        parts = torch.view_as_real(images.resolve_conj())
    return parts.flatten(2).movedim(0, 1).to(wide_dtype(images))
