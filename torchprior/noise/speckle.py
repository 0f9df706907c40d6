"""The multiplicative noise of coherent imaging."""

from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from torchprior.linalg.reads import require
from torchprior.linalg.tensors import abs2, append_axes, last_axes, nonzero_or_one, unit_of
from torchprior.noise.base import (
    Limits,
    NoiseModel,
    Stabilizer,
    Value,
    against,
    brief,
    check_number,
)
from torchprior.noise.blocks import Blocks, flatness, measure_blocks, weighted_mean
from torchprior.noise.level import white_std
from torchprior.noise.neighbours import local_mean, over_window
from torchprior.noise.profile import fit_power, measure_profile
from torchprior.noise.samples import Samples

# This root of an intensity is nearly Gaussian, and says more about the scene than its logarithm.
_POWER = 0.5
_OVERSHOOT = 4.0  # of a step past its datum, in the logarithm: enough for noise, not for a target
_LEAST_VARIANCE = 1e-6


class SpeckleNoise(NoiseModel):
    """Speckle: an intensity of clean value `m` has the variance `m² / looks`.

    Complex data are taken as single-look samples, and the result is their clean intensity or
    amplitude. With `complex_signal=True` it is the clean amplitude with the data's phase.

    Args:
        looks: The equivalent number of looks; estimated if not given. A number, or a tensor that
            broadcasts against `y`.
        amplitude: Whether the data, and so the result, are square roots of intensities. `None`
            has it estimated.
        correlation, channel_correlation, outliers, clip: As for `NoiseModel`. The correlation is
            that of the logarithms. A bright point is a target, so outliers are off by default.

    Example:
        >>> intensity = 5 * torch.empty(48, 48).exponential_()
        >>> x = tp.GSBL(tp.LocalDifference(2))(intensity, noise=tp.SpeckleNoise(looks=1))
        >>> round(float(x.mean()))
        5
    """

    looks: Value | None
    amplitude: Tensor | bool | None

    def __init__(
        self,
        looks: Value | None = None,
        amplitude: bool | None = False,
        *,
        correlation: Tensor | bool | None = None,
        channel_correlation: Tensor | bool | None = None,
        outliers: bool | None = False,
        clip: Limits | bool | None = None,
    ) -> None:
        super().__init__(
            correlation=correlation,
            channel_correlation=channel_correlation,
            outliers=outliers,
            clip=clip,
        )
        if not isinstance(amplitude, bool | None):
            raise TypeError(f"amplitude must be True, False or None, got {amplitude!r}.")
        self.keep("looks", check_number("looks", looks))
        self.amplitude = amplitude

    def precision(self, y: Tensor, fit: Tensor) -> Tensor:
        return SpeckleNoise.standard_deviation(self, y, fit).square().reciprocal()

    def standard_deviation(self, y: Tensor, fit: Tensor) -> Tensor:
        looks = against(self.looks, y, "looks")
        is_root = self._exponent(y) == 2
        of_root = (self.mean_ratio(y) ** -2 - 1).clamp_min(0.25 / looks)
        share = torch.where(is_root, of_root, 1 / looks)
        return fit.clamp_min(1e-6 * y.detach().abs().amax()) * share.sqrt()

    def mean_ratio(self, y: Tensor) -> Tensor:
        looks = against(self.looks, y, "looks")
        return torch.where(self._exponent(y) == 2, _moment(looks, 0.5), 1)

    def lowest(self, y: Tensor) -> Tensor:
        return against(0.0, y, "lowest")

    def possible(self, values: Tensor, y: Tensor) -> Tensor:
        return torch.maximum(values, y / 4)

    def stabilizer(self, y: Tensor) -> Stabilizer:
        looks = against(self.looks, y, "looks")
        exponent = self._exponent(y)
        std = torch.polygamma(1, looks).sqrt()
        bias = torch.digamma(looks) - looks.log()
        first = _moment(looks, _POWER)
        second = _moment(looks, 2 * _POWER)
        refined_std = (second / first**2 - 1).clamp_min(_POWER**2 / looks).sqrt() / _POWER / std

        def refine(z: Tensor, fit: Tensor) -> Tensor:
            ratio = (z - fit) * std + bias
            step = ((_POWER * ratio).clamp_max(10).exp() / first - 1) / _POWER
            return fit + torch.minimum(step, ratio.clamp_min(0) + _OVERSHOOT) / std

        return Stabilizer(
            lambda values: (exponent * _logarithm(values) - bias) / std,
            lambda values: (values * std / exponent).exp(),
            refine,
            lambda mean: refined_std,
        )

    def estimate(self, samples: Samples) -> Self:
        y = samples.y
        name = samples.name
        if y.is_complex():
            raise ValueError(
                f"{name} is complex. SpeckleNoise takes complex data only as a single-look image, "
                "with no operator or a Mask."
            )
        require(
            y >= 0,
            f"Speckle multiplies an intensity or an amplitude, but {name} has negative values. "
            "If it is in decibels, convert it with 10 ** (y / 10). "
            "For signed data use GaussianNoise.",
        )
        is_complete = self.looks is not None and self.amplitude is not None
        found = self if is_complete else self.fitted(samples)
        looks = against(found.looks, y, "looks")
        require((looks > 0) & looks.isfinite(), "looks must be positive and finite.")
        return found

    def fitted(self, samples: Samples) -> Self:
        """`estimate`, without the checks."""
        amplitude = self.amplitude
        looks = self.looks
        if samples.output == "grid":
            positive = samples.usable & (samples.y > 0)
            ratio = samples.y / samples.unit() / samples.flat.where(samples.flat > 0, 1)
            flat = torch.ones_like(samples.y)
            logs = replace(samples, y=_logarithm(ratio) * positive, usable=positive, flat=flat)
            blocks = measure_blocks(logs)
            variance = white_std(logs, blocks).square()
            if amplitude is None:
                skew = append_axes(skew_ratio(blocks), samples.ndim)
                amplitude = skew > samples.constants.amplitude_skew
        else:
            variance = append_axes(fit_power(measure_profile(samples), 2).scale, samples.ndim)
            if amplitude is None:
                amplitude = False
        found = self.replace(amplitude=amplitude)
        if looks is not None:
            return found
        variance = (variance * found._exponent(samples.y) ** 2).clamp_min(_LEAST_VARIANCE)
        if samples.output != "grid":
            return found.replace(looks=(1 / variance).clamp_min(1))
        # With heavy tails, the blocks that look flat also hold less than their share of noise.
        fine = variance / samples.variance_factor
        variance = variance * (1 + 0.3 * fine / (3.3 + fine))
        return found.replace(looks=_looks(variance).clamp_min(1))

    def averaged(self, count: int) -> Self | None:
        if self.looks is None:
            return self.replace(channel_correlation=None)
        is_simple = self.amplitude is False and isinstance(self.looks, float)
        if not is_simple:
            return None
        return self.replace(looks=self.looks * count, channel_correlation=None)

    def described(self) -> list[str]:
        parameters = [f"looks={brief(self.looks)}", f"amplitude={brief(self.amplitude)}"]
        return [*parameters, *super().described()]

    def _exponent(self, y: Tensor) -> Tensor:
        """The power that turns a datum into an intensity."""
        return 1 + against(self.amplitude, y, "amplitude")


def skew_ratio(blocks: Blocks) -> Tensor:
    """`-κ₃ / κ₂²` in the flatter blocks, `(*batch,)`."""
    weight = flatness(blocks.second, blocks.usable, 0.8)
    second, third = (weighted_mean(field, weight) for field in (blocks.second, blocks.third))
    return -third / nonzero_or_one(second.square() * blocks.unit[..., 0])


def is_single_look(y: Tensor, ndim: int) -> Tensor:
    """Whether complex images look like speckle: a random phase under a brightness that varies."""
    axes = last_axes(ndim)
    y = y.detach().where(y.isfinite(), 0)
    y = y / unit_of(y, axes)
    count = nonzero_or_one((y != 0).sum(axes))
    phase = y.sgn()
    # Oversampling ties the phases of near neighbours together, so this looks past them. Local
    # sums allow for a smooth phase, and a real image with signs is told by its squares.
    near = over_window(phase * phase.roll(4, -1).conj(), torch.add, axes, 8, 1)
    coherence = abs2(near).sum(axes) / (count * 64.0**ndim)
    is_random = (coherence < 8 / 8.0**ndim) & (phase.square().sum(axes).abs() < 0.2 * count)
    # Plain complex noise has a random phase too, but the same power everywhere.
    power = abs2(y).sqrt()
    power = (power - power.sum(axes, keepdim=True) / append_axes(count, ndim)) * (y != 0)
    likeness = (power * power.roll(4, -1)).sum(axes) / nonzero_or_one(power.square().sum(axes))
    return is_random & (likeness * count.sqrt() > 4) & (count >= 1024) & (ndim > 1)


def _logarithm(values: Tensor) -> Tensor:
    """Zeros, which rounding and padding make, count as far darker than their surroundings."""
    positive = values > 0
    floor = 0.01 * local_mean(values.detach(), positive, min(values.ndim, 1), 2)
    return values.where(positive, floor.clamp_min(torch.finfo(values.dtype).tiny)).log()


def _moment(looks: Tensor, order: float) -> Tensor:
    """The mean of that power of a Gamma variable of mean 1."""
    series = order * (order - 1) / (2 * looks)  # the difference below loses its digits
    exact = (looks + order).lgamma() - looks.lgamma() - order * looks.log()
    return torch.where(looks > 50, series, exact).exp()


def _looks(variance: Tensor) -> Tensor:
    """Invert the trigamma function, which is the variance of a logarithm of speckle."""
    looks = 1 / variance + 0.5 / (1 + variance / 4)
    for _ in range(3):
        trigamma = torch.polygamma(1, looks)
        looks = looks + trigamma * (1 - trigamma / variance) / torch.polygamma(2, looks)
    return looks
