"""Photon noise, with a sensor's gain, offset and read noise."""

import math
from typing import Self

import torch
from torch import Tensor

from torchprior.linalg.reads import reader, require
from torchprior.linalg.tensors import append_axes, last_axes, nonzero_or_one, safe_sqrt
from torchprior.noise.base import (
    Limits,
    NoiseModel,
    Stabilizer,
    Value,
    against,
    brief,
    check_number,
)
from torchprior.noise.blocks import quantile, weighted_mean
from torchprior.noise.lattice import find_lattice
from torchprior.noise.level import white_std
from torchprior.noise.profile import Fit, Profile, fit_line, fit_power, measure_profile
from torchprior.noise.samples import Samples

# Below this, single photons would stand out of the stabilised noise as if they were features.
_LEAST_STABLE = 0.35
_CLEARLY = 1.0  # in the log likelihood, for the one more parameter of a line
_DARK = 2 * math.sqrt(3 / 8)  # Anscombe's transform of no photons


class PoissonNoise(NoiseModel):
    """Photon counts: a datum of clean value `m` has the variance `gain (m - offset) + read_std²`.

    What is not given is estimated from the one image. Each parameter is a number, or a tensor that
    broadcasts against `y`. An image tells only `read_std² - gain offset`. With neither given, the
    offset is 0 if that leaves a read noise, and otherwise the read noise is.

    Args:
        gain: What one photon adds to a datum; 1 for plain counts.
        read_std: The standard deviation of a datum in the dark.
        offset: Its mean in the dark. The result keeps it, and does not fall below it.
        correlation, channel_correlation, outliers, clip: As for `NoiseModel`.

    Example:
        >>> counts = torch.poisson(torch.full((32, 32), 9.0))
        >>> post = tp.GSBL(tp.LocalDifference(2)).posterior(counts, noise=tp.PoissonNoise(1, 0, 0))
        >>> round(float(post.noise_std.mean()))
        3
    """

    gain: Value | None
    read_std: Value | None
    offset: Value | None
    least_photons = 0.1  # that a fit counts as, or one near zero would make its datum exact

    def __init__(
        self,
        gain: Value | None = None,
        read_std: Value | None = None,
        offset: Value | None = None,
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
        self.keep("gain", check_number("gain", gain))
        self.keep("read_std", check_number("read_std", read_std, may_equal=True))
        self.keep("offset", check_number("offset", offset, least=-math.inf))

    def precision(self, y: Tensor, fit: Tensor) -> Tensor:
        return PoissonNoise.standard_deviation(self, y, fit).square().reciprocal()

    def standard_deviation(self, y: Tensor, fit: Tensor) -> Tensor:
        gain = against(self.gain, y, "gain")
        dark = self._dark_photons(y)
        photons = ((fit - self.lowest(y)) / gain).clamp_min(0)
        return gain * (photons + dark).clamp_min(self.least_photons).sqrt()

    def lowest(self, y: Tensor) -> Tensor:
        return against(self.offset, y, "offset")

    def stabilizer(self, y: Tensor) -> Stabilizer:
        gain = against(self.gain, y, "gain")
        offset = self.lowest(y)
        dark = self._dark_photons(y)
        return Stabilizer(
            lambda values: _anscombe((values - offset) / gain + dark),
            lambda values: offset + gain * (_unbiased_inverse(values) - dark),
            std=lambda mean: _anscombe_std((mean - offset) / gain + dark),
        )

    def estimate(self, samples: Samples) -> Self:
        if samples.y.is_complex():
            raise ValueError(f"Photon counts are real, but {samples.name} is complex.")
        found = self
        if self.gain is None or self.read_std is None or self.offset is None:
            found = self.fitted(samples, measure_profile(samples))
        found._check(samples, self)
        return found

    def fitted(self, samples: Samples, profile: Profile) -> Self:
        """`estimate`, from a profile that is at hand, and without the checks."""
        y = samples.y
        ndim = samples.ndim
        unit = samples.unit()
        gain, read_std, offset = (
            None if value is None else against(value, y, name)
            for name, value in self._parameters_by_name().items()
        )

        def per_system(values: Tensor) -> Tensor:
            return (values / unit).flatten(-ndim).mean(-1, keepdim=True)

        fine = None if gain is None else per_system(gain / samples.variance_factor)
        is_pure = offset is not None and isinstance(self.read_std, float) and self.read_std == 0
        line, root = fit_line(
            profile, fine, per_system(offset) if is_pure and offset is not None else None
        )
        slope, root = (append_axes(parameter, ndim) * unit for parameter in (line.scale, root))
        slope = slope * samples.variance_factor
        # Data without noise give no line, and then a faint one stands in.
        blank = append_axes((profile.weight == 0).all(-1), ndim)
        if samples.noise_free is not None:
            blank = blank | samples.noise_free
        least = y.detach().where(samples.seen, torch.inf).amin(last_axes(ndim), keepdim=True)
        least = least.nan_to_num(posinf=0)  # of a frame with no data
        slope = torch.where(blank, unit * (white_std(samples) / unit).square(), slope)
        if gain is None and offset is None:
            slope, root = _plainest(samples, profile, line, slope, root, blank)
            slope, root = _under_the_data(samples, slope, root)
        slope, root = _whole_photons(samples, slope, torch.where(blank, least - unit, root), blank)
        if gain is None:
            gain = slope

        if offset is None and read_std is None:
            darkest = append_axes(quantile(profile.level, profile.weight > 0, 0), ndim) * unit
            offset = torch.where((root < 0) & (darkest > -0.1 * gain), 0, root)
        elif offset is None and read_std is not None:
            offset = root + read_std * (read_std / gain)
        assert offset is not None
        if read_std is None:
            read_std = gain * safe_sqrt(((offset - root) / gain).clamp_min(0))
        return self.replace(gain=gain, read_std=read_std, offset=offset)

    def averaged(self, count: int) -> Self | None:
        if any(
            isinstance(parameter, Tensor) and parameter.ndim
            for parameter in self._parameters_by_name().values()
        ):
            return None
        gain = None if self.gain is None else self.gain / count
        read_std = None if self.read_std is None else self.read_std / math.sqrt(count)
        return self.replace(gain=gain, read_std=read_std, channel_correlation=None)

    def described(self) -> list[str]:
        parameters = [
            f"{name}={brief(value)}" for name, value in self._parameters_by_name().items()
        ]
        return [*parameters, *super().described()]

    def _parameters_by_name(self) -> dict[str, Value | None]:
        return {"gain": self.gain, "read_std": self.read_std, "offset": self.offset}

    def _dark_photons(self, y: Tensor) -> Tensor:
        """How many photons would be as noisy as the read noise."""
        return (against(self.read_std, y, "read_std") / against(self.gain, y, "gain")).square()

    def _check(self, samples: Samples, given: "PoissonNoise") -> None:
        if not reader().decides or given.is_found:
            return
        y = samples.y
        name = samples.name
        gain = against(self.gain, y, "gain")
        read_std = against(self.read_std, y, "read_std")
        require(
            (gain > 0) & (read_std >= 0) & (gain + read_std + self.lowest(y)).isfinite()
            | ~samples.seen,
            "gain must be positive, read_std zero or more, and all three parameters finite.",
        )
        # Read noise explains a few values below the offset. Without any word on the sensor, only
        # counts that are negative on the whole are refused.
        if given.offset is not None:
            floor = self.lowest(y)
        else:
            floor = self.lowest(y).clamp_min(0)
        reach = 7 * read_std + 1e-3 * gain
        if given.read_std is None:
            reach = reach + 3 * gain
        elif given.offset is None:
            floor = torch.zeros_like(floor)
        holds = (y >= torch.minimum(floor, self.lowest(y).clamp_min(0)) - reach) | ~samples.usable
        if given.offset is not None:
            holds = (y >= floor - reach) | ~samples.usable
        elif given.read_std is None:
            holds = (y >= -reach - 7 * white_std(samples)) | ~samples.usable
        require(
            holds,
            f"{name} holds negative counts: values further below the offset than read noise "
            "explains. If a dark frame was subtracted, give PoissonNoise its read_std and offset. "
            "For signed data use GaussianNoise.",
        )


def _plainest(
    samples: Samples, profile: Profile, line: Fit, slope: Tensor, root: Tensor, blank: Tensor
) -> tuple[Tensor, Tensor]:
    """Few or flat data fix the variance, but not its line. Plain counts are then the guess."""
    y = samples.y.detach()
    ndim = samples.ndim
    unit = samples.unit()
    low = y.where(samples.usable, torch.inf).amin(samples.axes, keepdim=True)
    span = y.where(samples.usable, -torch.inf).amax(samples.axes, keepdim=True) - low
    counts = fit_power(profile, 1)
    is_plain = append_axes(counts.misfit < line.misfit + _CLEARLY, ndim) & (low >= 0) & ~blank
    slope = torch.where(
        is_plain, append_axes(counts.scale, ndim) * unit * samples.variance_factor, slope
    )
    root = root.where(~is_plain, 0)
    # One photon is no more than the data's range. Turn a steeper line about their level.
    level = append_axes(weighted_mean(profile.level, profile.weight), ndim) * unit
    turn = (slope / nonzero_or_one(span)).clamp_min(1).where(~blank, 1)
    return slope / turn, root - (level - root) * (turn - 1)


def _under_the_data(samples: Samples, slope: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """Texture can pass for a steep line. Turn one that reaches zero far above many of the data."""
    y = samples.y.detach()
    usable = samples.usable
    axes = samples.axes
    count = usable.sum(axes, keepdim=True).clamp_min(1)
    # The line's own noise takes a datum at most about three photons below its root.
    below = (usable & (y < root - 3 * slope)).sum(axes, keepdim=True)
    least = y.where(usable, torch.inf).amin(axes, keepdim=True)
    mean = y.where(usable, 0).sum(axes, keepdim=True) / count
    is_wrong = (100 * below > count) & (mean > root)
    turn = torch.where(is_wrong, mean - root, 1) / torch.where(is_wrong, mean - least, 1)
    return slope * turn, torch.where(is_wrong, least, root)


def _whole_photons(
    samples: Samples, gain: Tensor, root: Tensor, blank: Tensor
) -> tuple[Tensor, Tensor]:
    """If the data are whole multiples of about `gain`, their step is the exact gain."""
    least, step, whole = find_lattice(samples)
    whole = whole & ~blank & (gain > 0.75 * step) & (gain < 1.4 * step)
    # No photon is most likely the value 0 or, behind an offset, the least value.
    span = samples.y.amax(samples.axes, keepdim=True) - least
    at_zero = (least >= 0) & (root.abs() < 0.3 * step + 0.1 * least + 0.05 * span * (root > 0))
    at_least = (root - least).abs() < 0.3 * step
    snapped = torch.where(at_zero, 0, torch.where(at_least, least, root))
    return torch.where(whole, step, gain), torch.where(whole, snapped, root)


def _anscombe(photons: Tensor) -> Tensor:
    """`2 √(photons + 3/8)`, continued below zero by its tangent."""
    return 2 * (photons.clamp_min(0) + 3 / 8).sqrt() + (photons - photons.clamp_min(0)) * 2 / _DARK


def _anscombe_std(photons: Tensor) -> Tensor:
    """It falls short of 1 below about three photons. This curve is within 5 % from 0.3 on."""
    return (1 - torch.exp(-1.3 * photons.clamp_min(_LEAST_STABLE))).sqrt()


def _unbiased_inverse(z: Tensor) -> Tensor:
    """Mäkitalo and Foi's closed form (IEEE TIP 20(9), 2011), continued by its tangent."""
    d = z.clamp_min(_DARK)
    root = math.sqrt(1.5)
    photons = d**2 / 4 - 1 / 8 + (root / 4 - (11 / 8 - 5 * root / 8 / d) / d) / d
    return photons + (z - d) * 0.885
