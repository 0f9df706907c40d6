"""Models of quantitative MRI. Each gives one image for each of its settings."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchprior.linalg.reads import all_true, can_read
from torchprior.linalg.tensors import append_axes, as_tensor, inexact, match, mix, nonzero_or_one
from torchprior.noise.base import NoiseModel
from torchprior.noise.rician import RicianNoise
from torchprior.operators.base import check_ndim, store
from torchprior.operators.nonlinear import Bounds, Nonlinear

Numbers = Tensor | Sequence[float]
_CANDIDATES = 48  # time constants, among which the first guess is chosen


class PixelModel(Nonlinear):
    """One that gives `(..., T, *shape)` from `(..., L, *shape)`, pixel by pixel."""

    is_pointwise = True
    takes_batches = True
    count: int  # `T`

    def __init__(self, bounds: Sequence[Bounds], ndim: int) -> None:
        super().__init__(None, None, bounds=bounds)
        self.ndim = check_ndim(ndim)

    def placed(self, ndim: int, has_axis: bool) -> "PixelModel":
        copy = super().placed(ndim, has_axis)
        copy.ndim = ndim
        return copy

    def first_guess(self, images: Tensor) -> Tensor:
        if images.ndim <= self.ndim or images.shape[-self.ndim - 1] != self.count:
            raise ValueError(
                f"This {type(self).__name__} gives {self.count} images, before the prior's "
                f"{self.ndim} axes; but the data have shape {tuple(images.shape)}."
            )
        return super().first_guess(images)

    def split(self, x: Tensor) -> tuple[Tensor, ...]:
        """The maps, each with an axis of length 1 for `T`."""
        if x.ndim <= self.ndim or x.shape[-self.ndim - 1] != len(self.names):
            raise ValueError(
                f"{type(self).__name__} takes the maps {self.names}, before {self.ndim} axes; "
                f"got shape {tuple(x.shape)}. Check ndim."
            )
        return x.split(1, -self.ndim - 1)


class Curve(PixelModel):
    """An amplitude times a `curve` in time, which has one time constant.

    The constant lies between a fifth of the least gap of the `times`, and 50 times the last.
    """

    times: Tensor

    def __init__(self, times: Numbers, ndim: int, least_amplitude: float | None = 0.0) -> None:
        values = as_settings(times, "times", 2)
        distinct = values.detach().unique()
        if len(distinct) < 2 or distinct[0] < 0:
            raise ValueError(f"times must not be negative, nor all alike; got {values.tolist()}.")
        self.reach = float(distinct.diff().min()) / 5, 50 * float(distinct[-1])
        super().__init__([(least_amplitude, None), self.reach], ndim)
        store(self, "times", values)
        self.count = len(values)

    def curve(self, constant: Tensor, ndim: int) -> Tensor:
        """`(..., T, *shape)` for time constants `(..., 1, *shape)`."""
        raise NotImplementedError

    def images(self, x: Tensor) -> Tensor:
        amplitude, constant = self.split(x)
        return amplitude * self.curve(constant, self.ndim)

    def guess(self, images: Tensor) -> Tensor:
        """The candidate whose curve is most like each pixel's."""
        axis = -self.ndim - 1
        low, high = torch.tensor(self.reach).log10().tolist()
        candidates = torch.logspace(low, high, _CANDIDATES + 2).to(images)[1:-1]
        curves = self.curve(candidates[:, None], 0)
        norms = nonzero_or_one(curves.norm(dim=-1))
        overlaps = mix(curves / norms[:, None], images, self.ndim)
        best = overlaps.abs().argmax(axis, keepdim=True)
        return torch.cat([overlaps.gather(axis, best) / norms[best], candidates[best]], axis)


class ExponentialDecay(Curve):
    """`y_t = amplitude · exp(-t / T)`: maps of T2, of T2*, or with b-values for times, of 1 / ADC.

    The maps are `(amplitude, T)`, in the units of the data and of the times. Data that are nowhere
    negative are taken as magnitudes, with Rician noise. Complex images, as behind `coil_operator`,
    each get the smooth phase of their linear reconstruction.

    Args:
        times: `(T,)`, the echo times.
        ndim: How many axes a map has, when the model is called outside a layer.

    Example:
        >>> ExponentialDecay([0.01, 0.02, 0.04])(torch.ones(2, 8, 8)).shape
        torch.Size([3, 8, 8])
    """

    names = ("amplitude", "time_constant")
    is_magnitude = True

    def __init__(self, times: Numbers, *, ndim: int = 2) -> None:
        super().__init__(times, ndim)

    def curve(self, constant: Tensor, ndim: int) -> Tensor:
        return torch.exp(-append_axes(match(self.times, constant), ndim) / constant)

    def noise_for(self, y: Tensor) -> NoiseModel | None:
        return noise_of_magnitudes(y)


class InversionRecovery(Curve):
    """`y = amplitude · |1 - 2 exp(-TI / T1) + exp(-TR / T1)|`, after a perfect inversion.

    The maps are `(amplitude, T1)`. Noise and phase are treated as in `ExponentialDecay`.

    Args:
        times: `(T,)`, the inversion times `TI`.
        repetition_times: `TR`, one for all or one for each; by default so long that its term is 0.
        magnitude: Whether the data have lost their sign. Complex data count as such.
        ndim: How many axes a map has, when the model is called outside a layer.

    Example:
        >>> maps = torch.ones(2, 1, 1)  # the amplitude, and T1 in s
        >>> tp.InversionRecovery([0, 0.693, 9])(maps).flatten().round(decimals=2)
        tensor([1., 0., 1.])
    """

    names = ("amplitude", "t1")
    repetition_times: Tensor | None

    def __init__(
        self,
        times: Numbers,
        repetition_times: Numbers | float | None = None,
        *,
        magnitude: bool = True,
        ndim: int = 2,
    ) -> None:
        super().__init__(times, ndim)
        self.is_magnitude = magnitude
        repetitions = None
        if repetition_times is not None:
            repetitions = as_settings(
                as_tensor(repetition_times).reshape(-1), "repetition_times", 1
            )
            if len(repetitions) not in (1, self.count) or (repetitions < self.times).any():
                raise ValueError(
                    f"repetition_times must be one or {self.count} times, none shorter than its "
                    f"inversion time; got {repetitions.tolist()}."
                )
        self.register_buffer("repetition_times", repetitions)

    def curve(self, constant: Tensor, ndim: int) -> Tensor:
        def decay(times: Tensor) -> Tensor:
            return torch.exp(-append_axes(match(times, constant), ndim) / constant)

        signed = 1 - 2 * decay(self.times)
        if self.repetition_times is not None:
            signed = signed + decay(self.repetition_times)
        return signed.abs() if self.is_magnitude else signed

    def noise_for(self, y: Tensor) -> NoiseModel | None:
        if not self.is_magnitude:
            return None
        return noise_of_magnitudes(y)


class DiffusionTensor(PixelModel):
    """`y = amplitude · exp(-b gᵀ D g)` (Basser, Mattiello and LeBihan, 1994).

    The maps are the amplitude, and `D`'s entries 00, 11, 22, 01, 02 and 12, in the inverse of the
    unit of `b`. Noise and phase are treated as in `ExponentialDecay`.

    Args:
        b_values: `(T,)`, such as in s/mm².
        directions: `g`, `(T, 3)`, along the axes that `D` is to have. They are scaled to length 1.
        ndim: How many axes a map has, when the model is called outside a layer.

    Example:
        >>> model = tp.DiffusionTensor([0] + [1000] * 6, torch.randn(7, 3))  # b in s/mm²
        >>> maps = torch.tensor([1, 1e-3, 1e-3, 1e-3, 0, 0, 0]).reshape(7, 1, 1)
        >>> round(float(model(maps)[1]), 3)  # exp(-1), in any direction
        0.368
    """

    names = ("amplitude", "d00", "d11", "d22", "d01", "d02", "d12")
    is_magnitude = True
    design: Tensor

    def __init__(
        self, b_values: Numbers, directions: Tensor | Sequence[Numbers], *, ndim: int = 2
    ) -> None:
        b = as_settings(b_values, "b_values", 7)
        g = inexact(as_tensor(directions)).to(b)
        if g.shape != (len(b), 3):
            raise ValueError(f"directions must be ({len(b)}, 3), got {tuple(g.shape)}.")
        i, j, k = torch.nn.functional.normalize(g.nan_to_num(), dim=-1).unbind(-1)
        design = b[:, None] * torch.stack(
            [i * i, j * j, k * k, 2 * i * j, 2 * i * k, 2 * j * k], -1
        )
        whole = torch.cat([b.max().expand(len(b), 1), design], -1)
        if torch.linalg.matrix_rank(whole, rtol=1e-3) < 7:
            raise ValueError("A tensor needs six independent directions, and two b-values.")
        most = 10 / float(b.max())  # beyond it no signal is left to measure
        super().__init__([(0, None), *[(0, most)] * 3, *[(-most / 2, most / 2)] * 3], ndim)
        store(self, "design", design)
        self.count = len(b)

    def images(self, x: Tensor) -> Tensor:
        amplitude, *entries = self.split(x)
        exponent = mix(match(self.design, x), torch.cat(entries, -self.ndim - 1), self.ndim)
        return amplitude * torch.exp(-exponent)

    def guess(self, images: Tensor) -> Tensor:
        """By least squares on the logarithm."""
        axis = -self.ndim - 1
        design = match(self.design, images)
        floor = 0.02 * images.amax(axis, keepdim=True).abs() + torch.finfo(images.dtype).tiny
        columns = torch.cat([torch.ones_like(design[:, :1]), -design], -1)
        sizes = columns.norm(dim=0)
        inverse = torch.linalg.pinv(columns / sizes) / sizes[:, None]
        logs, entries = mix(inverse, images.maximum(floor).log(), self.ndim).split([1, 6], axis)
        return torch.cat([logs.exp(), entries], axis)

    def noise_for(self, y: Tensor) -> NoiseModel | None:
        return noise_of_magnitudes(y)

    def diffusivity(self, maps: Tensor) -> Tensor:
        """The mean diffusivity, a third of the trace: `(..., *shape)`."""
        return maps.narrow(-self.ndim - 1, 1, 3).mean(-self.ndim - 1)

    def anisotropy(self, maps: Tensor) -> Tensor:
        """The fractional anisotropy, from 0 to 1 (Basser and Pierpaoli, 1996): `(..., *shape)`."""
        axis = -self.ndim - 1
        _, diagonal, others = maps.split([1, 3, 3], axis)
        shared = 2 * others.square().sum(axis)
        uneven = (diagonal - diagonal.mean(axis, keepdim=True)).square().sum(axis) + shared
        whole = diagonal.square().sum(axis) + shared
        return (1.5 * uneven / nonzero_or_one(whole)).sqrt().clamp_max(1)


def as_settings(given: Numbers, name: str, least: int) -> Tensor:
    """One finite number for each image."""
    values = inexact(as_tensor(given))
    if (
        values.ndim != 1
        or len(values) < least
        or (can_read(values) and not values.isfinite().all())
    ):
        raise ValueError(f"{name} must be {least} or more finite numbers in a row; got {given!r}.")
    return values


def noise_of_magnitudes(y: Tensor) -> NoiseModel | None:
    """Rician, if `y` can be magnitudes."""
    if y.is_complex() or not all_true(y >= 0):
        return None
    return RicianNoise()
