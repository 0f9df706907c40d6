"""Noise that is correlated in space: its kernel, its spectrum and the filter that whitens it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchprior.linalg.reads import require
from torchprior.linalg.tensors import (
    append_axes,
    broadcasts_to,
    last_axes,
    match,
    prepend_axes,
    real_dtype,
)
from torchprior.noise.samples import Samples
from torchprior.operators import borders


def checked_kernel(kernel: Tensor, samples: Samples) -> Tensor:
    """A model's `correlation`, with the precision and the axes of the data."""
    y = samples.y
    ndim = samples.ndim
    if samples.output != "grid":
        raise ValueError(
            f"correlation is for data on a grid, and {samples.name} does not lie on one."
        )
    is_odd = kernel.ndim >= ndim and all(size % 2 for size in kernel.shape[-ndim:])
    fits = is_odd and broadcasts_to(kernel.shape[:-ndim], y.shape[:-ndim])
    if kernel.is_complex() or not fits:
        raise ValueError(
            f"correlation must be real, (*batch, *lags), with an odd number of lags on each of "
            f"{ndim} axes; got shape {tuple(kernel.shape)} for data of shape {tuple(y.shape)}."
        )
    kernel = prepend_axes(match(kernel, y), y.ndim)
    centre = append_axes(at_lag_zero(kernel, ndim), ndim)
    is_peaked = (kernel.abs() <= 1.001 * centre) & (centre > 0) & centre.isfinite()
    require(is_peaked, "correlation must be finite, and have its positive peak at the centre.")
    return kernel / centre


def neighbour_correlation(kernel: Tensor | bool | None, samples: Samples) -> Tensor:
    """The largest between two different samples of each system, with the axes of the data."""
    if not isinstance(kernel, Tensor):
        return torch.zeros_like(samples.unit())
    kernel = checked_kernel(kernel, samples)
    return (kernel - impulse_like(kernel, samples.ndim)).abs().amax(samples.axes, keepdim=True)


def spectrum_of(kernel: Tensor, shape: Sequence[int]) -> Tensor:
    """The power of noise with the correlation `kernel` at each frequency, in FFT order."""
    return torch.fft.fftn(borders.wrap(kernel, tuple(shape)), dim=last_axes(len(shape))).real


def whitening(
    spectrum: Tensor, processed: Tensor, blurred: bool, floor: float, ndim: int
) -> Tensor:
    """The power of the filter that whitens noise of this `spectrum`. White noise gets 1."""
    spectrum = spectrum.clamp_min(0)
    axes = last_axes(ndim)
    raised = spectrum + floor * (spectrum - 1).abs().mean(axes, keepdim=True)
    # Denoising is decided at low frequencies, where the peak is. Deblurring is decided higher up,
    # and gets the geometric mean of the peak and the mean.
    level = spectrum.amax(axes, keepdim=True) ** (0.5 if blurred else 1)
    return 1 / torch.where(processed, level, raised)


def at_lag_zero(kernel: Tensor, ndim: int) -> Tensor:
    """The middle of the last `ndim` axes."""
    for _ in range(ndim):
        kernel = kernel.select(-1, kernel.shape[-1] // 2)
    return kernel


def impulse_like(kernel: Tensor, ndim: int) -> Tensor:
    """The correlation of white noise, with the lags of `kernel`."""
    result = torch.ones((), dtype=real_dtype(kernel), device=kernel.device)
    for size in kernel.shape[-ndim:]:
        result = append_axes(result, 1) * (torch.arange(size, device=kernel.device) == size // 2)
    return result
