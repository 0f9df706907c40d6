"""Fourier transforms and convolutions."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchprior.kernels.dispatch import kernel


class Axis(NamedTuple):
    """One axis of `dft`: sample `j` lies at `j - before`, and output `k` at `k - after`."""

    size: int  # of the transform
    length: int  # of the output
    before: int = 0
    after: int = 0


@kernel
def dft(x: Tensor, axes: tuple[Axis, ...], inverse: bool, scale: float) -> Tensor:
    """`scale Σ x exp(∓2πi jk / size)` over the last axes of a complex `x`, padded with zeros."""
    dims = tuple(range(-len(axes), 0))
    margins = [margin for dim in dims[::-1] for margin in (0, axes[dim].size - x.shape[dim])]
    x = _rolled(functional.pad(x, margins) if any(margins) else x, [-a.before for a in axes])
    norm = "forward" if inverse else "backward"
    x = (torch.fft.ifftn if inverse else torch.fft.fftn)(x, dim=dims, norm=norm)
    x = _cropped(_rolled(x, [a.after for a in axes]), [a.length for a in axes])
    return x if scale == 1 else scale * x


@kernel
def rfft(x: Tensor, ndim: int, paired: float) -> Tensor:
    """The unitary FFT of a real `x`. Columns that have a mirror image are times `paired`."""
    return _paired(
        torch.fft.rfftn(x, dim=tuple(range(-ndim, 0)), norm="ortho"), x.shape[-1], paired
    )


@kernel
def irfft(x: Tensor, shape: tuple[int, ...], paired: float) -> Tensor:
    """The inverse of `rfft`, if `paired` is the reciprocal of its own."""
    dims = tuple(range(-len(shape), 0))
    return torch.fft.irfftn(_paired(x, shape[-1], paired), shape, dims, norm="ortho")


@kernel
def convolve(
    x: Tensor,
    response: Tensor,
    sizes: tuple[int, ...],
    lengths: tuple[int, ...],
    gains: Tensor | None,
) -> Tensor:
    """Pad `x` with zeros to `sizes`, filter it periodically, and crop it to `lengths`.

    For a real `x`, `response` is on the half grid. With `gains`, `(*batch, coils, *shape)`, the
    result is `Σ_c conj(gains_c) convolve(gains_c x)`.
    """
    ndim = len(sizes)
    if gains is not None:
        images = gains * x.unsqueeze(-ndim - 1)
        images = convolve(images, response.unsqueeze(-ndim - 1), sizes, lengths, None)
        return (gains.conj() * images).sum(-ndim - 1)
    dims = tuple(range(-ndim, 0))
    if not x.is_complex():
        return _cropped(
            torch.fft.irfftn(torch.fft.rfftn(x, sizes, dims) * response, sizes, dims), lengths
        )
    dims = filtered_axes(x.shape, response.shape, sizes)
    transformed_sizes = [sizes[dim] for dim in dims]
    return _cropped(
        torch.fft.ifftn(torch.fft.fftn(x, transformed_sizes, dims) * response, dim=dims), lengths
    )


@kernel
def filter_lines(x: Tensor, response: Tensor, axis: int, ndim: int) -> Tensor:
    """A real periodic filter along one negative `axis` of signals with `ndim` axes.

    `response` is `(size, 1, ...)`, on the full grid.
    """
    if x.is_complex():
        return torch.fft.ifft(torch.fft.fft(x, dim=axis) * response, dim=axis)
    size = x.shape[axis]
    half = response.narrow(axis, 0, size // 2 + 1)
    return torch.fft.irfft(torch.fft.rfft(x, dim=axis) * half, size, dim=axis)


@kernel
def multiply(x: Tensor, factor: Tensor, ndim: int, base: Tensor | None) -> Tensor:
    """`base + factor x`, for Fourier coefficients `x` on `ndim` axes."""
    if base is None:
        return factor * x
    return torch.addcmul(base, factor, x)


@kernel
def symmetrize(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Remove, in place, what no real signal of `shape` has in its half spectrum `x`."""
    axes = tuple(range(-len(shape), -1))
    stride = shape[-1] if shape[-1] % 2 else shape[-1] // 2
    line = x[..., ::stride]
    if axes:
        x[..., ::stride] = (line + line.flip(axes).roll((1,) * len(axes), axes).conj()) / 2
    return x


def filtered_axes(
    shape: Sequence[int], response: Sequence[int], sizes: Sequence[int]
) -> tuple[int, ...]:
    """Those that need a transform. Whole lines of Fourier samples need none along them."""
    dims = range(-len(sizes), 0)
    return tuple(dim for dim in dims if response[dim] > 1 or shape[dim] != sizes[dim]) or (-1,)


def _paired(x: Tensor, size: int, factor: float) -> Tensor:
    if factor == 1:
        return x
    parts = x[..., :1], factor * x[..., 1 : math.ceil(size / 2)], x[..., math.ceil(size / 2) :]
    return torch.cat(parts, -1)


def _rolled(x: Tensor, shifts: Sequence[int]) -> Tensor:
    if not any(shifts):
        return x
    return x.roll(shifts, tuple(range(-len(shifts), 0)))


def _cropped(x: Tensor, lengths: Sequence[int]) -> Tensor:
    for dim, length in enumerate(lengths, -len(lengths)):
        x = x.narrow(dim, 0, length)
    return x
