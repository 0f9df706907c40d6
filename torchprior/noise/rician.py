"""The noise of a magnitude, such as that of an MRI scan."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from torchprior.linalg.reads import require
from torchprior.linalg.tensors import append_axes
from torchprior.noise.base import NoiseModel, Stabilizer, Value, against, brief, check_number
from torchprior.noise.gaussian import given_std
from torchprior.noise.level import white_std
from torchprior.noise.profile import fit_law, measure_profile
from torchprior.noise.samples import Samples

_FLOOR = math.sqrt(math.pi / 2)  # the mean in the dark, in standard deviations
_DARK_VARIANCE = 2 - _FLOOR**2
_LEAST_SLOPE = 0.4  # of the mean against the clean value: Newton's steps would be endless at zero


class RicianNoise(NoiseModel):
    """`y = |m + n|`, for a clean value `m` and complex Gaussian noise `n`.

    Where `m` is small the data's mean lies above it, at `1.25 std` in the dark (Gudbjartsson and
    Patz, 1995). The result is `m`, without that floor. This holds for one coil, or for several that
    were combined before the magnitude was taken.

    Args:
        std: That of each part of `n`. A number, or a tensor that broadcasts against `y`. By default
            it is estimated.
        features: The keywords of `NoiseModel`.

    Example:
        >>> air = (torch.randn(32, 32) + 1j * torch.randn(32, 32)).abs()
        >>> x = tp.GSBL(tp.LocalDifference(2))(air, noise=tp.RicianNoise(1.0))
        >>> bool(x.mean() < 0.5 * air.mean())
        True
    """

    std: Value | None

    def __init__(self, std: Value | None = None, **features: Any) -> None:
        super().__init__(**features)
        self.keep("std", check_number("std", std))

    def precision(self, y: Tensor, fit: Tensor) -> Tensor:
        return RicianNoise.standard_deviation(self, y, fit).square().reciprocal()

    def standard_deviation(self, y: Tensor, fit: Tensor) -> Tensor:
        std = against(self.std, y, "std")
        mean, slope = _mean_and_slope(fit.relu() / std)
        return std * _variance(mean).sqrt() / slope

    def unbiased(self, y: Tensor, fit: Tensor) -> Tensor:
        std = against(self.std, y, "std")
        mean, slope = _mean_and_slope(fit.relu() / std)
        return fit.relu() + (y - std * mean) / slope

    def lowest(self, y: Tensor) -> Tensor:
        return against(0.0, y, "lowest")

    def possible(self, values: Tensor, y: Tensor) -> Tensor:
        return values.abs()

    def stabilizer(self, y: Tensor) -> Stabilizer:
        std = against(self.std, y, "std")
        return Stabilizer(
            lambda values: values / std,
            lambda values: values * std,
            lambda values, fit: self.unbiased(values * std, fit * std) / std,
            lambda mean: self.standard_deviation(y, self.unbiased(mean, mean)) / std,
        )

    def estimate(self, samples: Samples) -> Self:
        if samples.y.is_complex():
            raise ValueError(f"Rician noise is that of a magnitude, but {samples.name} is complex.")
        require(samples.y >= 0, f"A magnitude cannot be negative, but {samples.name} is in places.")
        if self.std is not None:
            return self.replace(std=given_std(self.std, samples, "std"))
        return self.fitted(samples)

    def fitted(self, samples: Samples) -> Self:
        """With the level whose variance, which falls in the dark, explains that of the data."""
        profile = measure_profile(samples)
        plain = white_std(samples)
        variance = samples.per_item(plain / samples.unit()).square()
        for _ in range(4):
            shape = _variance(profile.level / variance.sqrt().unsqueeze(-1))
            variance = fit_law(profile, shape.unsqueeze(-2)).scale.squeeze(-1)
        variance = append_axes(variance, samples.ndim) * samples.variance_factor
        return self.replace(std=(samples.unit() * variance.sqrt()).clamp(plain / 2, 2 * plain))

    def described(self) -> list[str]:
        return [f"std={brief(self.std)}", *super().described()]


def _mean_and_slope(clean: Tensor) -> tuple[Tensor, Tensor]:
    """Those of the data at this clean value, in standard deviations."""
    t = clean.square() / 4
    first = torch.special.i0e(t)
    second = torch.special.i1e(t)
    mean = _FLOOR * (first + 2 * t * (first + second))
    return mean, (_FLOOR * clean / 2 * (first + second)).clamp_min(_LEAST_SLOPE)


def _variance(mean: Tensor) -> Tensor:
    """That of data with this mean, within 6 %. The exact form cancels in single precision."""
    return 1 - (1 - _DARK_VARIANCE) * (_FLOOR / mean.clamp_min(_FLOOR)).square()
