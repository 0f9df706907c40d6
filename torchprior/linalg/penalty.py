"""Keeping the signal above zero, by an augmented Lagrangian whose every step is still Gaussian.

A sample that has once gone below zero gets one more datum, which the method of alternating
directions moves until it balances the gradient (Boyd et al. 2011). The mean is then the constrained
optimum, whatever that datum's precision. If samples could lose it again, the loop could cycle.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_STIFFNESS = 0.5  # over the precision that a sample has without it


class Penalty(NamedTuple):
    """For the next x-step. Each field is like the signals, in the problem's units."""

    multiplier: Tensor
    precision: Tensor  # zero where the sample has no such datum
    linear: Tensor  # the precision times that datum


def advance(old: Penalty | None, x: Tensor, floor: Tensor, variance: Tensor) -> Penalty:
    """The penalty after an x-step that gave `x`, where a sample has about this `variance`."""
    stiffness = _STIFFNESS / variance
    is_active = x < floor
    force = stiffness * (floor - x)
    if old is not None:
        # The old force on a slacker sample would throw it far up, and that slackens the prior more.
        force = force + old.multiplier * stiffness / torch.maximum(stiffness, old.precision)
        is_active = is_active | (old.precision > 0)
    linear = torch.where(is_active, stiffness * floor + force.abs(), 0)
    return Penalty(force.relu(), stiffness * is_active, linear)
