"""The mean of each region in each frame of a film that was only denoised.

There `Meter`'s measurement is the mean of the data, so all regions and frames take one pass.
"""

import itertools
from typing import Any

import torch
from torch import Tensor

from torchprior.linalg.tensors import nonzero_or_one, real_part
from torchprior.noise.base import NoiseModel, standard_deviation_of
from torchprior.uncertainty.estimate import Estimate

_OUTLIER = 6.0  # standard deviations
_REACH = 2  # samples, over which the residual is searched for noise that neighbours share


def traces(y: Tensor, mean: Tensor, noise: NoiseModel, labels: Tensor) -> Estimate:
    """`(regions, *batch, L)`, for `labels` that number them from 1 with none left out."""
    ndim, count = labels.ndim, int(labels.max())
    std = standard_deviation_of(noise, y, mean).expand(y.shape)
    y = noise.unbiased(y, mean)
    if (ratio := noise.mean_ratio(y)) is not None:
        y, std = y / ratio, std / ratio
    if noise.outliers is not False:
        y = y.where((y - mean).abs() < _OUTLIER * std, mean)

    def summed(values: Tensor) -> Tensor:
        sums = values.new_zeros((*values.shape[:-ndim], count + 1))
        return sums.index_add(-1, labels.flatten(), values.flatten(-ndim))[..., 1:]

    unit = std.detach().amax()
    std, axes = std / unit, tuple(range(-ndim, 0))
    variance = summed(std.square())
    standard = ((y - mean) / (unit * std)).detach()
    # Noise that neighbours share is stronger than its finest detail, from which it was estimated.
    power = standard.square().mean((-ndim - 1, *axes)).clamp_min(1)[..., None, None]
    for lag in _lags(ndim):
        pairs = summed(std * std.roll(lag, axes) * (labels == labels.roll(lag, axes)))
        variance = variance + 2 * pairs * _correlation(noise, standard, lag)
    sizes = summed(torch.ones_like(labels, dtype=y.dtype))
    return Estimate(
        (summed(y) / sizes).movedim(-1, 0),
        (unit * (power * variance).sqrt() / sizes).movedim(-1, 0),
    )


def _lags(ndim: int) -> list[tuple[int, ...]]:
    """One of each pair of opposite shifts."""
    reach = _REACH if ndim < 3 else 1
    lags = itertools.product(range(-reach, reach + 1), repeat=ndim)
    return [lag for lag in lags if lag > (0,) * ndim]


def _correlation(noise: NoiseModel, residual: Tensor, lag: tuple[int, ...]) -> Tensor:
    """That of the noise at this `lag`, `(*batch, 1 or L, 1)`: the model's, or else the residual's.

    Denoising lowers the latter, so what is left of it is the least that there can be.
    """
    ndim = len(lag)
    axes = tuple(range(-ndim - 1, 0))
    shared = (residual * residual.roll(lag, axes[1:])).mean(axes)
    found = (shared / nonzero_or_one(residual.square().mean(axes))).relu()[..., None, None]
    if not isinstance(kernel := noise.correlation, Tensor):
        return found
    places = [size // 2 + step for size, step in zip(kernel.shape[-ndim:], lag, strict=True)]
    if not all(0 <= place < size for place, size in zip(places, kernel.shape[-ndim:], strict=True)):
        return found
    index: tuple[Any, ...] = (..., *places)
    return torch.maximum(found, real_part(kernel[index]).to(found).unsqueeze(-1))
