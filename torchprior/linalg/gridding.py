"""The Fourier transform at any frequencies: an FFT on a finer grid, then interpolation.

The window is Kaiser and Bessel's, with the shape that Beatty, Nishimura and Pauly (2005) give.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from torchprior import kernels
from torchprior.kernels.twins.points import Pieces
from torchprior.linalg.filter import Filter
from torchprior.linalg.fourier_grid import FourierGrid, fast_length
from torchprior.linalg.interpolation import Interpolation, lattice_of, pieces_of
from torchprior.linalg.tensors import append_axes, complex_dtype, last_axes, wide_dtype


def _sharpness(taps: int) -> float:
    return math.pi * math.sqrt((0.75 * taps) ** 2 - 0.8)


def _window(taps: int) -> Pieces:
    """To about 1e-6 of its peak."""
    beta = _sharpness(taps)

    def window(distance: np.ndarray) -> np.ndarray:
        return np.i0(beta * np.sqrt(1 - (2 * distance / taps) ** 2)) / math.exp(beta)

    return pieces_of(window, taps, degree=8)


_WINDOWS = {taps: _window(taps) for taps in (4, 5)}


class Gridding:
    """`Σ_j x[j] exp(-i p · (j - n // 2))` for each row `p` of `points`, `(M, ndim)`.

    With five taps an axis the error is about 1e-4 of the result, and with four 1e-3. The maps work
    in the real type `dtype`. If the signal is `real`, half the grid is enough, and the adjoint
    may give only its real part.
    """

    def __init__(
        self,
        points: Tensor,
        shape: tuple[int, ...],
        dtype: torch.dtype,
        taps: int = 5,
        real: bool = False,
    ) -> None:
        self.points = points.to(wide_dtype(points))
        self.shape = shape
        self._axes = last_axes(len(shape))
        self._fine = tuple(fast_length(max(2 * size, taps)) for size in shape)
        beta = _sharpness(taps)
        places = []
        scale = self.points.new_ones(())
        # The part of the fine grid that is kept: its length, and its cells before the origin.
        points = self.points
        self._kept = [(fine, 0) for fine in self._fine]
        self._signs = None
        if real and self._fine[-1] > 4 * taps:
            signs = torch.where(points.detach()[:, -1:] % (2 * math.pi) > math.pi, -1, 1)
            points = points * signs
            self._signs = torch.cat([signs.abs(), signs], -1).to(dtype)
            self._kept[-1] = self._fine[-1] // 2 + 2 * (taps // 2 + 1) + 1, taps // 2 + 1
        for along, size, fine, (_, before) in zip(
            points.unbind(-1), shape, self._fine, self._kept, strict=True
        ):
            # From a quarter turn below zero, where no rounding takes a kept point round the end.
            turns = (along / (2 * math.pi) + 0.25) % 1 - 0.25
            place = turns * fine + before
            places.append(place)
            # The window's own transform, which the signal is divided by.
            offset = torch.arange(size, dtype=place.dtype, device=place.device) - size // 2
            root = (beta**2 - (math.pi * taps * offset / fine).square()).sqrt()
            scale = append_axes(scale, 1) * root * math.exp(beta) / (taps * root.sinh())
        self._lengths = tuple(length for length, _ in self._kept)
        lattice = lattice_of(self._lengths, _WINDOWS[taps], wraps=True)
        self._interpolation = Interpolation(places, lattice, dtype)
        self._scale = scale.to(dtype)

    def forward(self, x: Tensor) -> Tensor:
        """`(*batch, *shape)` to `(*batch, M)`."""
        x = (x * self._scale).to(complex_dtype(self._scale))
        # The origin moves to index 0, and the padding lies opposite to it.
        parts = zip(self.shape, self._fine, self._kept, strict=True)
        axes = tuple(
            kernels.Axis(fine, length, size // 2, at) for size, fine, (length, at) in parts
        )
        return self._mirrored(
            self._interpolation.apply(kernels.dft(x, axes, False, 1.0).flatten(-len(axes)))
        )

    def adjoint(self, y: Tensor) -> Tensor:
        """`(*batch, M)` to `(*batch, *shape)`."""
        x = self._interpolation.apply(
            self._mirrored(y.to(complex_dtype(self._scale))), transpose=True
        )
        parts = zip(self.shape, self._fine, self._kept, strict=True)
        axes = tuple(kernels.Axis(fine, size, at, size // 2) for size, fine, (_, at) in parts)
        x = kernels.dft(x.unflatten(-1, self._lengths), axes, True, 1.0)
        return (x if self._signs is None else x.real) * self._scale

    def _mirrored(self, y: Tensor) -> Tensor:
        """The conjugate, at the points that were moved to their mirror images."""
        if self._signs is None:
            return y
        return torch.view_as_complex(
            (torch.view_as_real(y.resolve_conj()) * self._signs).contiguous()
        )

    def density_weights(self) -> Tensor:
        """`(M,)`: about the share of a grid cell that each point has to itself (Pipe and Menon)."""
        apply = self._interpolation.apply
        weights = torch.ones_like(self.points[:, 0], dtype=self._scale.dtype)
        for _ in range(8):
            weights = weights / apply(apply(weights, transpose=True))
        mass = apply(weights.new_ones(math.prod(self._fine)))
        return weights * mass.square() * math.prod(self.shape) / math.prod(self._fine)

    def lags(self, weights: Tensor) -> Tensor:
        """The kernel of the convolution `Fᴴ diag(weights) F`, on twice the grid, lag 0 first."""
        sides = [(size // 2, size // 2 - size) for size in self.shape]
        blocks = []
        for shift in itertools.product(*sides):
            angle = self.points @ torch.stack(
                [self.points.new_full((), offset) for offset in shift]
            )
            blocks.append(self.adjoint(weights * torch.exp(1j * angle)))
        for axis in self._axes[::-1]:
            blocks = [torch.cat(blocks[k : k + 2], axis) for k in range(0, len(blocks), 2)]
        return blocks[0]


def nearest_circulant(lags: Tensor, ndim: int) -> Tensor:
    """The spectrum of the circulant matrix nearest to the convolution `lags` (T. Chan, 1988)."""
    axes = last_axes(ndim)
    for axis in axes:
        ahead, behind = lags.chunk(2, axis)
        share = torch.arange(ahead.shape[axis], device=lags.device) / ahead.shape[axis]
        lags = ahead + (behind - ahead) * append_axes(share, -axis - 1)
    spectrum = torch.fft.fftn(lags, dim=axes).real
    return torch.maximum(spectrum, 1e-6 * spectrum.mean(axes, keepdim=True))  # the window's error


def convolution(lags: Tensor, ndim: int) -> Filter:
    """Filters a signal, padded with zeros to the grid of `lags`, and cuts the result to size."""
    sizes = tuple(lags.shape[-ndim:])
    return Filter(math.prod(sizes) ** 0.5 * FourierGrid(lags, ndim).fft(lags).real, sizes)
