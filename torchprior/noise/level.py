"""The level of white noise, by the route that suits the data."""

import torch
from torch import Tensor

from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.reads import rarely, reader
from torchprior.linalg.tensors import abs2, append_axes, hann_window, last_axes, nonzero_or_one
from torchprior.noise.blocks import (
    FLAT_SHARE,
    Blocks,
    block_variance,
    flatness,
    measure_blocks,
    quantile,
    weighted_mean,
)
from torchprior.noise.samples import Samples
from torchprior.noise.spectrum import spectrum_variance
from torchprior.operators.records import FEWEST

# Noise-free data still need a level. These shares of their variation and of their size keep the
# solve within reach of float32.
_FLOOR_OF_VARIATION, _FLOOR_OF_SIZE = 1e-3, 1e-6
_MEDIAN_SQUARE = 0.455  # of a standard normal value
# A radar's noise looks like even clutter, so any level below that of the data gives the same fit.
_UNDER_CLUTTER = 0.01
_LEAST_SHARE = 0.1
_BANDS, _MARGIN = 6, 2.5  # along each axis; on the least of them, which chance lowers
_SMALL = 0.7  # in powers of 2 of the variance


def white_std(samples: Samples, blocks: Blocks | None = None) -> Tensor:
    """The standard deviation for each system, with the axes of `y`. `blocks` saves the work."""
    axes, usable = last_axes(samples.ndim), samples.usable
    unit = samples.unit()
    y, count = samples.y / unit, nonzero_or_one(usable.sum(axes, keepdim=True))
    if samples.output == "grid":
        variance = _on_a_grid(samples, measure_blocks(samples) if blocks is None else blocks)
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
    y, flat = y * usable, samples.flat * usable
    level = (flat.conj() * y).sum(axes, keepdim=True)
    level = level / nonzero_or_one(abs2(flat).sum(axes, keepdim=True))
    variation = abs2(y - level * flat).sum(axes, keepdim=True) / count
    size = nonzero_or_one(abs2(y).sum(axes, keepdim=True) / count)
    floor = _FLOOR_OF_VARIATION**2 * variation + _FLOOR_OF_SIZE**2 * size
    floor = floor + (samples.least_std / unit).square()
    return unit * torch.maximum(variance, floor).sqrt()


def noise_share(samples: Samples) -> Tensor | float:
    """How much of the finest detail of a sharp image is noise, if that is white; like `white_std`.

    White noise has one power in all orders. Where the flattest blocks have more in the middle
    orders than in the high ones, by half its sampling error, the scene reaches the high ones too.
    """
    is_image = samples.output == "grid" and samples.ndim == 2 and min(samples.y.shape[-2:]) > 12
    if not samples.sharp or not is_image or samples.size < FEWEST:
        return 1.0
    blocks = measure_blocks(samples)
    weight = flatness(blocks.texture, blocks.usable, FLAT_SHARE)
    middle, high = (nonzero_or_one(weighted_mean(v, weight)) for v in (blocks.upper, blocks.noise))
    error = (6 / nonzero_or_one((weight * blocks.freedom).sum(-1))).sqrt()
    share = (-samples.constants.texture * ((middle / high).log() - error / 2).relu()).exp()
    bound = _MARGIN * _quietest_band(samples) / high
    return append_axes(torch.minimum(share.clamp_min(_LEAST_SHARE), bound.clamp_min(0.01)), 2)


def _quietest_band(samples: Samples) -> Tensor:
    """White noise has its power in every band, even where stripes fill the others: `(*batch,)`."""
    y, usable = samples.y / samples.unit(), samples.usable
    window = hann_window(y, 2).sqrt()
    power = abs2(FourierGrid(y + 0j, 2).fft((y - y.mean((-2, -1), True)) * window))
    power = power / window.square().mean()
    rows, columns = (size // _BANDS * _BANDS for size in y.shape[-2:])
    bands = power[..., :rows, :columns].unflatten(-1, (_BANDS, -1)).unflatten(-3, (_BANDS, -1))
    least = bands.mean((-3, -1)).amin((-2, -1)) / (1 + y.is_complex())
    return least.where(usable.flatten(-2).all(-1), 1e6)


def _on_a_grid(samples: Samples, blocks: Blocks) -> Tensor:
    variance = block_variance(blocks)
    if not samples.coarse:
        return variance
    # A small correction is within its own sampling error. A large one gets a second opinion.
    kept = nonzero_or_one(block_variance(blocks, samples.constants)) / nonzero_or_one(variance)
    share = (-kept.log2() / _SMALL - 1).clamp(0, 1)
    if reader().decides and rarely(share > 0):
        kept = (kept * nonzero_or_one(_from_misfit(samples)) / nonzero_or_one(variance)).sqrt()
    return variance * kept**share


def _along_rows(y: Tensor, usable: Tensor, ndim: int) -> Tensor:
    """A projection is smooth but for a few kinks, while the next one may be far from it."""
    squares = abs2(y.diff(4)) / (70 * (1 + y.is_complex()))
    whole = usable.unfold(-1, 5, 1).all(-1) & (squares > 0)
    return quantile(squares.flatten(-ndim), whole.flatten(-ndim), 0.5) / _MEDIAN_SQUARE


def _from_misfit(samples: Samples) -> Tensor:
    usable = samples.usable.flatten(-samples.ndim)
    return weighted_mean(samples.misfit()[1].flatten(-samples.ndim), usable)
