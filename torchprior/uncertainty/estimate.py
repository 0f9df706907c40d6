"""A quantity that follows from the signal, with its error bar."""

from numbers import Number
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.linalg.tensors import nonzero_or_one, real_part

_MOST_SHARED = 0.98  # of the variance of a difference, so that rounding cannot take it all


class _Pair(NamedTuple):
    value: Tensor
    std: Tensor


class Estimate(_Pair):
    """A `value`, and its standard deviation `std`; for complex values, that of each part.

    Estimates from data with independent noise can be added and subtracted, and their variances add.
    A number scales one.
    Two results of `measure` know one exception: if the operators mix the same surroundings into
    both, that error cancels in their difference.
    """

    # `(*value.shape, L, 2, K)`: short projections of how the error depends on the scene's detail,
    # in units of `std`, and of that detail, with a norm of 1.
    _sketch: Tensor | None = None

    def __add__(self, other: "Estimate") -> "Estimate":  # type: ignore[override]
        return self._combined(other, 1)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return self._combined(other, -1)

    def __mul__(self, factor: float | Tensor) -> "Estimate":  # type: ignore[override]
        if not isinstance(factor, Number | Tensor):
            raise TypeError(f"An Estimate is scaled by a number, not a {type(factor).__name__}.")
        scaled = Estimate(self.value * factor, self.std * abs(factor))
        if self._sketch is not None:
            errors, scenes = self._sketch.unbind(-2)
            turn = torch.as_tensor(factor, device=errors.device).sgn()[..., None, None]
            scaled._sketch = torch.stack([errors * turn, scenes], -2)
        return scaled

    __rmul__ = __mul__  # type: ignore[assignment]

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Central Gaussian bounds `(lower, upper)`; for complex values, on each part."""
        half = reach_of(level) * self.std
        if self.value.is_complex():
            half = torch.complex(half, half)
        return self.value - half, self.value + half

    def _combined(self, other: "Estimate", sign: int) -> "Estimate":
        if not isinstance(other, Estimate):
            raise TypeError(f"An Estimate adds only to another, not to a {type(other).__name__}.")
        std, ours, theirs = torch.hypot(self.std, other.std), self._sketch, other._sketch
        if ours is not None and theirs is not None and ours.shape == theirs.shape:
            errors, scenes = (ours.conj() * theirs).sum(-1).unbind(-1)
            share = 2 * self.std / nonzero_or_one(std) * other.std / nonzero_or_one(std)
            share = share * real_part(errors * scenes.conj()).sum(-1).to(std.dtype)
            std = std * (1 + sign * share.clamp(-_MOST_SHARED, _MOST_SHARED)).sqrt()
        return Estimate(self.value + sign * other.value, std)


def reach_of(level: float) -> float:
    """How many standard deviations a central interval of this probability reaches each way."""
    if not 0 < level < 1:
        raise ValueError(f"level is a probability between 0 and 1, such as 0.99; got {level}.")
    return NormalDist().inv_cdf((1 + level) / 2)
