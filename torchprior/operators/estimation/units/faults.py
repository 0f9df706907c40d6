"""What can be wrong with a unit, and the test that a correction has to pass.

Data are `(..., units, samples)` throughout, and a fault has its own amounts for each unit.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.linalg.tensors import abs2, nonzero_or_one, real_part


class Effect(NamedTuple):
    """One way in which units differ.

    Attributes:
        name: For a message.
        sign: How it shows, likewise.
        undone: Takes data and amounts, `(units, size)`, to the data without them.
        slope: How data change with a small first amount.
        size: How many amounts a unit has.
    """

    name: str
    sign: str
    undone: Callable[[Tensor, Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]
    size: int = 1


class Fault(NamedTuple):
    """An `effect` that was found.

    Attributes:
        amounts: As the effect takes them.
        fall: The share by which it lowered the energy of data that it was not fitted to.
        doubt: The variance that is left in a sample, in the mean.
    """

    effect: Effect
    amounts: Tensor
    fall: float
    doubt: float


def _cycles(y: Tensor) -> Tensor:
    """For each sample of a centred line, `2π i` times its frequency."""
    count = y.shape[-1]
    return 2j * math.pi * (torch.arange(count, device=y.device) - count // 2) / count


def _moved(y: Tensor, amounts: Tensor) -> Tensor:
    """Mirrored at the ends. A Fourier shift leaves white noise as it is."""
    count = y.shape[-1]
    turns = 2j * math.pi * torch.fft.rfftfreq(2 * count, device=y.device) * amounts
    spectrum = torch.fft.rfft(torch.cat([y, y.flip(-1)], -1))
    return torch.fft.irfft(spectrum * turns.exp())[..., :count]


def _along_the_readout(y: Tensor, factor: Tensor) -> Tensor:
    return torch.fft.fft(torch.fft.ifft(y) * torch.fft.ifftshift(factor, -1))


def _in_time(y: Tensor, amounts: Tensor) -> Tensor:
    """A late echo has turned too, so a phase may follow the delay."""
    phase = amounts[..., 1:].sum(-1, keepdim=True)
    return _along_the_readout(y, (-_cycles(y) * amounts[..., :1] - 1j * phase).exp())


def _gradient(y: Tensor) -> Tensor:
    return torch.nn.functional.pad(y[..., 2:] - y[..., :-2], (1, 1)) / 2


OFFSET = Effect("an offset", "stripes", torch.sub, torch.ones_like)
GAIN = Effect("a gain", "stripes", lambda y, amounts: y * (-amounts).exp(), lambda y: y)
SHIFT = Effect(
    "a shift", "jitter, or the comb of a bidirectional scan", _moved, lambda y: -_gradient(y)
)
PHASE = Effect(
    "a phase",
    "ghosts, as from motion or in EPI",
    lambda y, amounts: y * (-1j * amounts).exp(),
    lambda y: 1j * y,
)
MOTION = Effect(
    "a shift of the object",
    "ghosts from motion",
    lambda y, amounts: y * (-_cycles(y) * amounts).exp(),
    lambda y: _cycles(y) * y,
)
DELAY = Effect(
    "a delay",
    "ghosts, as in EPI",
    _in_time,
    lambda y: _along_the_readout(y, _cycles(y)),
    size=2,
)


def halves_of(count: int, like: Tensor) -> Tensor:
    """`(2, 1, count)`: weights for two parts of a unit's samples, each of two quarters."""
    is_first = torch.arange(count, device=like.device) * 4 // count % 2 == 0
    return torch.stack([is_first, ~is_first])[:, None].to(like.real.dtype)


def promise(residual: Tensor, slope: Tensor, are_steps: bool = False) -> Tensor:
    """The share of a residual's energy that amounts from the other half would explain.

    It is `judged` to first order, at almost no cost. Both are `(*batch, units, samples)`. If the
    residuals `are_steps` between units, the next must take a fault's back, as an edge's does not.
    """
    halves = halves_of(residual.shape[-1], residual)[:, 0].T
    sizes = nonzero_or_one(abs2(slope).sum(-1, keepdim=True)).sqrt()
    scores = real_part(slope.conj() * residual) @ halves / sizes
    shared = 4 * scores.prod(-1).sum(-1)
    if are_steps:
        terms = -2 * (scores[..., 1:, :] * scores[..., :-1, :].flip(-1)).flatten(-2)
        chance = terms.square().sum(-1).sqrt()
        shared = torch.minimum(shared / 2, terms.sum(-1)) - chance
    return shared / nonzero_or_one(abs2(residual).sum((-2, -1)))


def judged(
    effect: Effect, y: Tensor, fitted: Tensor, energies: Callable[[Tensor], Tensor]
) -> float:
    """The share by which the halves' `energies` fall, each under what was `fitted` to the other."""
    first, second = (effect.undone(y, amounts) for amounts in fitted)
    return float(1 - (energies(first)[1] + energies(second)[0]) / nonzero_or_one(energies(y).sum()))
