"""A quantity that follows from the signal, with its error bar."""

from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor


class Estimate(NamedTuple):
    """A `value`, and its standard deviation `std`; for complex values, that of each part."""

    value: Tensor
    std: Tensor

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Central Gaussian bounds `(lower, upper)`; for complex values, on each part."""
        half = reach_of(level) * self.std
        if self.value.is_complex():
            half = torch.complex(half, half)
        return self.value - half, self.value + half


def reach_of(level: float) -> float:
    """How many standard deviations a central interval of this probability reaches each way."""
    if not 0 < level < 1:
        raise ValueError(f"level is a probability between 0 and 1, such as 0.99; got {level}.")
    return NormalDist().inv_cdf((1 + level) / 2)
