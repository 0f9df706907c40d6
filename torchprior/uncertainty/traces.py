"""The mean of each region in each frame of a film that was only denoised.

There `Meter`'s measurement is the mean of the data, so all regions and frames take one pass.
"""

import itertools
from typing import Any

import torch
from torch import Tensor

from torchprior.linalg.tensors import real_part
from torchprior.noise.base import NoiseModel, standard_deviation_of
from torchprior.uncertainty.estimate import Estimate

_OUTLIER = 6.0  # standard deviations
_REACH = 2  # samples, over which the residual is searched for noise that neighbours share


def traces(y: Tensor, mean: Tensor, noise: NoiseModel, labels: Tensor) -> Estimate:
    """`(regions, *batch, L)`, for `labels` that number them from 1 with none left out."""
    ndim = labels.ndim
    count = int(labels.max())
    std = standard_deviation_of(noise, y, mean).expand(y.shape)
    y = noise.unbiased(y, mean)
    if (ratio := noise.mean_ratio(y)) is not None:
        y = y / ratio
        std = std / ratio
    if noise.outliers is not False:
        y = y.where((y - mean).abs() < _OUTLIER * std, mean)

    def summed(values: Tensor) -> Tensor:
        sums = values.new_zeros((*values.shape[:-ndim], count + 1))
        return sums.index_add(-1, labels.flatten(), values.flatten(-ndim))[..., 1:]

    unit = std.detach().amax()
    std = std / unit
    axes = tuple(range(-ndim, 0))
    variance = summed(std.square())
    # The residual has the noise's covariance with the data (Desroziers et al., 2005). Taking the
    # frame before from those removes the scene, and none of that covariance.
    residual = ((y - mean) / (unit * std)).detach()
    news = ((y - y.roll(1, -ndim - 1)) / (unit * std)).detach()

    def covariance(lag: tuple[int, ...]) -> Tensor:
        products = residual * (news.roll(lag, axes) + news.roll([-step for step in lag], axes))
        return products.mean((-ndim - 1, *axes))[..., None, None] / 2

    # Noise that neighbours share is stronger than its finest detail, from which it was estimated.
    variance = variance * covariance((0,) * ndim).clamp_min(1)
    for lag in _lags(ndim):
        pairs = summed(std * std.roll(lag, axes) * (labels == labels.roll(lag, axes)))
        variance = variance + 2 * pairs * _at_least(covariance(lag).relu(), noise, lag)
    sizes = summed(torch.ones_like(labels, dtype=y.dtype))
    return Estimate(
        (summed(y) / sizes).movedim(-1, 0),
        (unit * variance.sqrt() / sizes).movedim(-1, 0),
    )


def _lags(ndim: int) -> list[tuple[int, ...]]:
    """One of each pair of opposite shifts."""
    reach = _REACH if ndim < 3 else 1
    lags = itertools.product(range(-reach, reach + 1), repeat=ndim)
    return [lag for lag in lags if lag > (0,) * ndim]


def _at_least(found: Tensor, noise: NoiseModel, lag: tuple[int, ...]) -> Tensor:
    """`found`, or the correlation of the model at this `lag` if that is more."""
    ndim = len(lag)
    if not isinstance(kernel := noise.correlation, Tensor):
        return found
    places = [size // 2 + step for size, step in zip(kernel.shape[-ndim:], lag, strict=True)]
    if not all(0 <= place < size for place, size in zip(places, kernel.shape[-ndim:], strict=True)):
        return found
    index: tuple[Any, ...] = (..., *places)
    return torch.maximum(found, real_part(kernel[index]).to(found).unsqueeze(-1))
