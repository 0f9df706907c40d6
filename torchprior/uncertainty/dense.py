"""Exact variances of small systems, by dense algebra."""

import math

import torch
from torch import Tensor

from torchprior.core.system import SignalSystem
from torchprior.linalg.tensors import real_dtype, wide_dtype

_BUDGET = 2**23  # matrix entries held at once


def variance(q: SignalSystem) -> Tensor:
    """The diagonal of `Q⁻¹`, like the signal; NaN where `Q` is singular.

    For a complex signal, the mean of the variances of the two parts.
    """
    signal, size = q.data.signal, q.data.unknowns
    batch = signal.shape[: -q.data.system_ndim]
    eye = torch.eye(size, dtype=wide_dtype(signal), device=signal.device)
    basis = torch.view_as_complex(eye.unflatten(-1, (-1, 2))) if signal.is_complex() else eye
    basis = basis.reshape(size, 1, *signal.shape[len(batch) :])
    rows = q.transform.forward(basis.to(signal.dtype))
    theta = _items(q.theta, (*signal.shape[: -q.data.ndim], *q.transform.rows), len(batch))

    parts, count = [], math.prod(batch)
    chunk = max(1, _BUDGET // max(size * size, rows.numel()))
    for start in range(0, count, chunk):
        items = slice(start, start + chunk)
        root = _matrix(rows * theta[items].sqrt())
        matrix = _gram(q, basis, items) + root @ root.mT
        if q.penalty is not None:
            matrix = matrix + _matrix(basis * _items(q.penalty, signal.shape, len(batch))[items])
        factor, failed = torch.linalg.cholesky_ex(matrix)
        diagonal = torch.linalg.solve_triangular(factor, eye, upper=False).square().sum(-2)
        parts.append(torch.where(failed.unsqueeze(-1) == 0, diagonal, torch.nan))
    return torch.cat(parts).reshape(*signal.shape, -1).mean(-1).to(real_dtype(signal))


def _gram(q: SignalSystem, basis: Tensor, items: slice) -> Tensor:
    """`Σ Fᴴ W F` for some items, `(items, n, n)`."""
    data, signal = q.data, q.data.signal
    batch = signal.ndim - data.system_ndim
    if data.is_diagonal and data.diagonal is not None:
        return _matrix(basis * _items(data.diagonal, signal.shape, batch)[items])
    if data.is_circulant:
        coefficients = q.grid.fft(basis)
        shape = (*signal.shape[:batch], *coefficients.shape[2:])
        return _matrix(q.grid.ifft(_items(data.spectrum, shape, batch)[items] * coefficients))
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
    parts = torch.view_as_real(images.resolve_conj()) if images.is_complex() else images
    return parts.flatten(2).movedim(0, 1).to(wide_dtype(images))
