"""A quantity that follows from the signal, with its error bar."""

import itertools
import uuid
from collections.abc import Callable, Hashable, Mapping
from numbers import Number
from statistics import NormalDist
from typing import NamedTuple, Union

import torch
from torch import Tensor

from torchprior.linalg.tensors import abs2, append_axes, real_part, safe_sqrt, total, unit_of

_MOST_SHARED = 0.98  # of what two scans take from one scene, so that rounding cannot take it all
Operand = Union["Estimate", Tensor, float]


class Cause(NamedTuple):
    """One source of error, as short projections that keep inner products: `(*shape, L, K)`.

    Attributes:
        effect: How the value depends on that source. Its norm is the deviation that it adds.
        scene: If the source is the scene's own detail, that detail, with a norm of 1.
    """

    effect: Tensor
    scene: Tensor | None = None


class _Pair(NamedTuple):
    value: Tensor
    std: Tensor


class Estimate(_Pair):
    """A `value`, and its standard deviation `std`; for complex values, that of each part.

    Estimates take part in arithmetic, with one another and with numbers. Errors are carried to
    first order, with their correlation: that among the measures of one posterior, and that of two
    scans whose operators mix the same surroundings into both. All others are independent.

    Example:
        >>> light = Estimate(torch.tensor(8.0), torch.tensor(0.3))
        >>> share = light / (light + Estimate(torch.tensor(2.0), torch.tensor(0.4)))
        >>> [round(float(part), 3) for part in share]
        [0.8, 0.033]
    """

    _causes: Mapping[Hashable, Cause] | None = None

    def __add__(self, other: Operand) -> "Estimate":  # type: ignore[override]
        return _carried(self.value + _value(other), (1, self), (1, other))

    def __sub__(self, other: Operand) -> "Estimate":
        return _carried(self.value - _value(other), (1, self), (-1, other))

    def __rsub__(self, other: Operand) -> "Estimate":
        return -self + other

    def __neg__(self) -> "Estimate":
        return self * -1

    def __mul__(self, other: Operand) -> "Estimate":  # type: ignore[override]
        return _carried(self.value * _value(other), (_value(other), self), (self.value, other))

    def __truediv__(self, other: Operand) -> "Estimate":
        divisor = _value(other)
        value = self.value / divisor
        return _carried(value, (1 / divisor, self), (-value / divisor, other))

    def __rtruediv__(self, other: Operand) -> "Estimate":
        return self**-1 * other

    def __pow__(self, power: float) -> "Estimate":
        if not isinstance(power, Number):
            raise TypeError(f"An Estimate's power is a number, not a {type(power).__name__}.")
        return _carried(self.value**power, (power * self.value ** (power - 1), self))

    __radd__ = __add__
    __rmul__ = __mul__  # type: ignore[assignment]

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Central Gaussian bounds `(lower, upper)`; for complex values, on each part.

        Args:
            level: The probability between the bounds.
        """
        half = reach_of(level) * self.std
        if self.value.is_complex():
            half = torch.complex(half, half)
        return self.value - half, self.value + half


def with_causes(value: Tensor, std: Tensor, known: Mapping[Hashable, Cause]) -> Estimate:
    """What these causes leave of `std` is the estimate's own."""
    estimate = Estimate(value, std)
    std = torch.as_tensor(std)
    unit = unit_of(std.unsqueeze(-1), (-1,))[..., 0]  # so that no square underflows
    rest = (std / unit).square()
    for cause in known.values():
        rest = rest - abs2(cause.effect / append_axes(unit, 2)).sum((-2, -1))
    unshared = append_axes(unit * safe_sqrt(rest.relu()), 2)
    estimate._causes = {**known, uuid.uuid4(): Cause(unshared)}
    return estimate


def reshaped(estimate: Estimate, change: Callable[[Tensor], Tensor]) -> Estimate:
    """With a `change` of its leading axes, such as an index or a sum over the first.

    The entries of one estimate share the causes of their posterior, but not their own.
    """
    causes = {}
    for key, (effect, scene) in _causes_of(estimate).items():
        if effect.shape[-1] > 1:
            mean_scene = None
            if scene is not None:
                mean_scene = change(scene) / change(torch.ones_like(scene))
            causes[key] = Cause(change(effect), mean_scene)
        else:
            causes[uuid.uuid4()] = Cause(safe_sqrt(change(abs2(effect))))
    return _from_causes(change(estimate.value), causes)


def about(estimate: Estimate, value: Tensor) -> Estimate:
    """Its errors, about another `value`."""
    return _from_causes(value, _causes_of(estimate))


def reach_of(level: float) -> float:
    """How many standard deviations a central interval of this probability reaches each way."""
    if not 0 < level < 1:
        raise ValueError(f"level is a probability between 0 and 1, such as 0.99; got {level}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def _value(operand: Operand) -> Tensor | float:
    if not isinstance(operand, Estimate | Number | Tensor):
        raise TypeError(
            f"An Estimate takes another, a number or a tensor, not a {type(operand).__name__}."
        )
    if isinstance(operand, Estimate):
        return operand.value
    return operand


def _causes_of(estimate: Estimate) -> Mapping[Hashable, Cause]:
    if estimate._causes is None:
        estimate._causes = with_causes(*estimate, {})._causes
    assert estimate._causes is not None
    return estimate._causes


def _carried(value: Tensor, *terms: tuple[Tensor | float, Operand]) -> Estimate:
    """`value`, whose error is the sum of each slope times the error of its operand."""
    causes: dict[Hashable, Cause] = {}
    for slope, operand in terms:
        if not isinstance(operand, Estimate):
            continue
        if isinstance(slope, Tensor):
            slope = append_axes(slope, 2)
        for key, (effect, scene) in _causes_of(operand).items():
            effect = slope * effect
            causes[key] = Cause(effect + causes[key].effect if key in causes else effect, scene)
    return _from_causes(value, causes)


def _from_causes(value: Tensor, causes: Mapping[Hashable, Cause]) -> Estimate:
    peaks = [cause.effect.detach().abs().amax((-2, -1), keepdim=True) for cause in causes.values()]
    unit = unit_of(total(peaks), (-2, -1))
    scaled = [cause._replace(effect=cause.effect / unit) for cause in causes.values()]
    variance = total([abs2(cause.effect).sum((-2, -1)) for cause in scaled])
    for (first, scene), (second, other) in itertools.combinations(scaled, 2):
        if scene is not None and other is not None and scene.shape[-2:] == other.shape[-2:]:
            alike = (scene.conj() * other).sum(-1).conj()
            shared = real_part((first.conj() * second).sum(-1) * alike).sum(-1)
            variance = variance + 2 * _MOST_SHARED * shared
    std = (unit[..., 0, 0] * safe_sqrt(variance.relu())).to(real_part(torch.as_tensor(value)).dtype)
    estimate = Estimate(
        value, std.expand(torch.broadcast_shapes(std.shape, torch.as_tensor(value).shape))
    )
    estimate._causes = causes
    return estimate
