"""The level of white noise, by the route that suits the data."""

import torch
from torch import Tensor

from torchprior.linalg.tensors import abs2, append_axes, last_axes, nonzero_or_one
from torchprior.noise import evidence, network
from torchprior.noise.blocks import (
    Blocks,
    block_variance,
    measure_blocks,
    quantile,
    weighted_mean,
)
from torchprior.noise.samples import Samples
from torchprior.noise.spectrum import spectrum_variance

# Noise-free data still need a level. These shares of their variation and of their size keep the
# solve within reach of float32.
_FLOOR_OF_VARIATION, _FLOOR_OF_SIZE = 1e-3, 1e-6
_MEDIAN_SQUARE = 0.455  # of a standard normal value
# A radar's noise looks like even clutter, so any level below that of the data gives the same fit.
_UNDER_CLUTTER = 0.01
_FEWEST, _THINNEST = 64, 6  # samples, in all and along each axis, from which the network is asked


def white_std(samples: Samples, blocks: Blocks | None = None) -> Tensor:
    """The standard deviation for each system, with the axes of `y`. `blocks` saves the work."""
    axes = last_axes(samples.ndim)
    usable = samples.usable
    unit = samples.unit()
    y = samples.y / unit
    count = nonzero_or_one(usable.sum(axes, keepdim=True))
    if samples.output == "grid":
        variance = block_variance(measure_blocks(samples) if blocks is None else blocks)
    elif samples.output is not None:
        shift = torch.fft.ifftshift if samples.output == "centered" else lambda x, _: x
        variance = spectrum_variance(
            shift(y, axes), shift(usable, axes), len(axes), samples.real_signal
        )
    elif samples.frequency is not None:
        variance = spectrum_variance(y, usable, len(axes), False, samples.frequency)
    elif samples.is_scattered:
        variance = _UNDER_CLUTTER * (abs2(y).sum(axes) / count.flatten(-len(axes))[..., 0]) / 2
    elif samples.is_sinogram and y.shape[-1] > 4:
        variance = _along_rows(y, usable, len(axes))
    else:
        variance = _from_misfit(samples)
    variance = append_axes(variance, len(axes)) * samples.variance_factor
    if samples.noise_free is not None:
        variance = variance * ~samples.noise_free

    # The variation is taken about the image of the best constant, so an offset does not move it.
    y = y * usable
    flat = samples.flat * usable
    level = (flat.conj() * y).sum(axes, keepdim=True)
    level = level / nonzero_or_one(abs2(flat).sum(axes, keepdim=True))
    variation = abs2(y - level * flat).sum(axes, keepdim=True) / count
    size = nonzero_or_one(abs2(y).sum(axes, keepdim=True) / count)
    floor = _FLOOR_OF_VARIATION**2 * variation + _FLOOR_OF_SIZE**2 * size
    floor = floor + (samples.least_std / unit).square()
    return unit * torch.maximum(variance, floor).sqrt()


def noise_share(samples: Samples) -> tuple[Tensor | float, Tensor | float]:
    """How much of the finest detail is noise, if that is white, and the doubt about it.

    The doubt is the variance of the logarithm of the level. Both have the axes of `y`. Behind a
    blur the finest detail is all noise, and the network is not asked.
    """
    may_have_texture = samples.output == "grid" and (samples.sharp or samples.coarse)
    is_large = samples.size >= _FEWEST and min(samples.y.shape[-samples.ndim :]) >= _THINNEST
    if not may_have_texture or not is_large:
        return 1.0, 0.0
    answer = network.ask("level", evidence.of_level(samples, measure_blocks(samples)))
    log_ratio, log_miss = (append_axes(part, samples.ndim) for part in level_of(answer))
    return (2 * log_ratio).exp(), 2 * (2 * log_miss).exp()


def level_of(answer: Tensor) -> tuple[Tensor, Tensor]:
    """The logarithm of the level over the plain estimate, and of its mean absolute error."""
    log_ratio = -torch.nn.functional.softplus(2 * answer[..., 0] - 3)
    return log_ratio, -torch.nn.functional.softplus(2 * answer[..., 1] + 2)


def _along_rows(y: Tensor, usable: Tensor, ndim: int) -> Tensor:
    """A projection is smooth but for a few kinks, while the next one may be far from it."""
    squares = abs2(y.diff(4)) / (70 * (1 + y.is_complex()))
    whole = usable.unfold(-1, 5, 1).all(-1) & (squares > 0)
    return quantile(squares.flatten(-ndim), whole.flatten(-ndim), 0.5) / _MEDIAN_SQUARE


def _from_misfit(samples: Samples) -> Tensor:
    usable = samples.usable.flatten(-samples.ndim)
    return weighted_mean(samples.misfit()[1].flatten(-samples.ndim), usable)
