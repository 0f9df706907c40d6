"""Circulant approximations of a matrix, for preconditioning."""

import torch
from torch import Tensor

from torchprior.linalg import probes
from torchprior.linalg.cg import Map
from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.tensors import abs2, last_axes, safe_sqrt

_PROBES = 8


def probe_spectrum(matvec: Map, like: Tensor, grid: FourierGrid, ndim: int) -> Tensor:
    """Measure the gain at each frequency of a positive matrix that cannot describe itself.

    The result is exact for a circulant matrix, and never negative for any other. `ndim` trailing
    axes of `like` make up one system.
    """
    power = torch.zeros((), device=like.device)
    for seed in range(_PROBES):
        noise = (probes.uniform(like.shape[-ndim:], seed, like) - 0.5).to(like.dtype)
        flat = grid.ifft(grid.fft(noise).sgn())
        power = power + abs2(grid.fft(matvec(flat.expand_as(like).contiguous())))
    return safe_sqrt(power / _PROBES)


def through_gains(spectrum: Tensor, gains: Tensor, ndim: int) -> Tensor:
    """The spectrum of the circulant matrix nearest to `Σ_c diag(gains_c)ᴴ C diag(gains_c)`.

    It is that of `C`, blurred by the gains' own. `gains` is `(*batch, coils, *shape)`.
    """
    axes = last_axes(ndim)
    power = abs2(torch.fft.fftn(gains, dim=axes, norm="forward")).sum(-ndim - 1, keepdim=True)
    lags = torch.fft.fftn(spectrum, dim=axes) * torch.fft.fftn(power, dim=axes).conj()
    blurred = torch.fft.ifftn(lags, dim=axes).real.squeeze(-ndim - 1)
    return torch.maximum(blurred, 1e-6 * blurred.mean(axes, keepdim=True))


def invert_spectrum(spectrum: Tensor) -> Tensor:
    """The pseudo-inverse."""
    return spectrum.masked_fill(spectrum <= 0, torch.inf).reciprocal()
