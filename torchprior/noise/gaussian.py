"""Noise that does not depend on the signal."""

import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchprior.linalg.reads import require
from torchprior.linalg.tensors import as_tensor, is_uniform
from torchprior.noise.base import (
    Limits,
    NoiseModel,
    Stabilizer,
    Value,
    against,
    brief,
    check_number,
)
from torchprior.noise.level import white_std
from torchprior.noise.samples import Samples

_CURE = "For noise-free data give a small value, or None to have one estimated."


class GaussianNoise(NoiseModel):
    """Additive noise of variance `std²`. What is not given is estimated.

    Args:
        std: In the data's units; for complex data, of each part. A number, or a tensor that
            broadcasts against `y`.
        correlation, channel_correlation, outliers, clip: As for `NoiseModel`.

    Example:
        >>> layer = tp.GSBL(tp.LocalDifference(2), noise=tp.GaussianNoise())
        >>> round(float(layer.posterior(0.3 * torch.randn(64, 64)).noise.std), 1)
        0.3
    """

    follows_fit = False
    std: Value | None

    def __init__(
        self,
        std: Value | None = None,
        *,
        correlation: Tensor | bool | None = None,
        channel_correlation: Tensor | bool | None = None,
        outliers: bool | None = None,
        clip: Limits | bool | None = None,
    ) -> None:
        super().__init__(
            correlation=correlation,
            channel_correlation=channel_correlation,
            outliers=outliers,
            clip=clip,
        )
        self.keep("std", check_number("std", std))

    def precision(self, y: Tensor, fit: Tensor) -> Tensor:
        return against(self.std, y, "std").square().reciprocal().expand(y.shape)

    def standard_deviation(self, y: Tensor, fit: Tensor) -> Tensor:
        return against(self.std, y, "std")

    def estimate(self, samples: Samples) -> Self:
        if self.std is None:
            return self.replace(std=white_std(samples))
        return self.replace(std=given_std(self.std, samples, "std"))

    def stabilizer(self, y: Tensor) -> Stabilizer:
        std = against(self.std, y, "std")
        return Stabilizer(lambda values: values / std, lambda values: values * std)

    def averaged(self, count: int) -> Self | None:
        if self.std is None:
            return self.replace(channel_correlation=None)
        return None

    def described(self) -> list[str]:
        return [f"std={brief(self.std)}", *super().described()]


def check_level(noise_std: Any, name: str) -> Value | None:
    """A layer's `noise_std` for the data `name`, as a number or a real tensor."""
    if isinstance(noise_std, nn.Module):
        raise TypeError(f"noise_std is a number or a tensor. Pass {noise_std!r} as noise=.")
    if isinstance(noise_std, int | float):
        if not 0 < noise_std < math.inf:
            raise ValueError(
                f"noise_std for {name} must be positive and finite, got {noise_std}. {_CURE}"
            )
        return float(noise_std)
    std = None if noise_std is None else as_tensor(noise_std)
    if std is not None and std.is_complex():
        raise ValueError(f"noise_std for {name} must be real: it holds for both parts.")
    return std


def given_std(value: Value, samples: Samples, name: str) -> Tensor:
    """Check a standard deviation that the user gave, and give it the axes of the data."""
    std = against(value, samples.y, name)
    seen = samples.seen
    axes = samples.axes
    if not is_uniform(std, samples.ndim):
        # Unmeasured samples may hold anything. The largest real level stands in for them.
        largest = torch.where(seen, std, 0).amax(axes, keepdim=True).detach()
        std = torch.where(seen, std, torch.where(seen.sum(axes, keepdim=True) > 0, largest, 1))
    require(
        ((std > 0) & std.isfinite()) | ~seen,
        f"{name} for {samples.name} must be positive and finite at every measured sample. {_CURE}",
    )
    return std
