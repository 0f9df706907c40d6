"""Random numbers for simulated data. None is read from the device, and no global seed is used."""

import math
import random
from collections.abc import Sequence

import torch
from torch import Tensor

from torchprior.linalg.fourier_grid import FourierGrid
from torchprior.linalg.tensors import append_axes, last_axes


class Chance:
    """Tensors on `device` that depend on the `seeds` alone.

    Attributes:
        host: For choices that Python branches on.
    """

    def __init__(self, device: torch.device, *seeds: int) -> None:
        self.device = device
        self.host = random.Random(hash(seeds))
        self.generator = torch.Generator(device).manual_seed(self.host.getrandbits(62))

    def happens(self, probability: float) -> bool:
        """True with this probability."""
        return self.host.random() < probability

    def number(self, low: float, high: float) -> float:
        """One whose logarithm is uniform."""
        return low * (high / low) ** self.host.random()

    def uniform(self, low: float, high: float, *shape: int) -> Tensor:
        """Between the bounds."""
        return torch.empty(shape, device=self.device).uniform_(low, high, generator=self.generator)

    def between(self, low: float, high: float, *shape: int) -> Tensor:
        """With a uniform logarithm."""
        return self.uniform(math.log(low), math.log(high), *shape).exp_()

    def flags(self, probability: float, *shape: int) -> Tensor:
        """Booleans, true with this probability."""
        return self.uniform(0, 1, *shape) < probability

    def normal(self, *shape: int) -> Tensor:
        """Standard normal."""
        return torch.randn(shape, device=self.device, generator=self.generator)

    def like(self, x: Tensor) -> Tensor:
        """Standard normal; if `x` is complex, in each part."""
        if x.is_complex():
            return torch.view_as_complex(self.normal(*x.shape, 2))
        return self.normal(*x.shape)

    def field(self, shape: Sequence[int], ndim: int, length: Tensor | float) -> Tensor:
        """Gaussian, with variance 1 over its last `ndim` axes, and smooth over `length` samples."""
        field = blurred(self.normal(*shape), ndim, length)
        return field / field.square().mean(last_axes(ndim), keepdim=True).sqrt().clamp_min(1e-12)


def blurred(x: Tensor, ndim: int, sigma: Tensor | float) -> Tensor:
    """`x` under a periodic Gaussian, whose width `sigma` broadcasts against it."""
    grid = FourierGrid(x, ndim)
    return grid.filter(x, grid.gaussian(sigma**2))


def places(shape: Sequence[int], device: torch.device) -> Tensor:
    """The index of each sample, `(*shape, ndim)`."""
    lines = [torch.arange(float(size), device=device) for size in shape]
    return torch.stack(torch.meshgrid(*lines, indexing="ij"), -1)


def per_item(values: Tensor, x: Tensor) -> Tensor:
    """`(items,)`, with the axes of `x`."""
    return append_axes(values, x.ndim - values.ndim)
