"""The phase error of each pulse of a radar, by the sharpness of the image."""

import math

import torch
from torch import Tensor

from torchprior.linalg.tensors import abs2, nonzero_or_one
from torchprior.operators.structure import Maps

_STEPS, _SETTLED = 60, 0.02  # the latter in radians
_CLEAR = 0.05  # a fall in the entropy, beside that which clutter alone would give


def find_phases(y: Tensor, maps: Maps) -> Tensor:
    """For a phase history `(pulses, K)`: the phases that give the least entropy, or zeros.

    Each step turns every pulse towards the image weighted by its log power, which is the entropy's
    gradient (Kragh and Kharbouch 2006). A constant or linear phase does not blur, and is left out.
    """
    y, phases = y / nonzero_or_one(y.abs().max()), y.real.new_zeros(len(y))
    entropies = []
    speed = torch.zeros_like(phases)
    for _ in range(_STEPS):
        x = maps.adjoint(y * torch.polar(torch.ones_like(phases), -phases - speed)[:, None])
        power = abs2(x) / nonzero_or_one(abs2(x).mean())
        entropies.append(float(-(power * (power + 1e-12).log()).mean()))
        new = (y * maps.forward(x * (power + 1).log()).conj()).sum(-1).angle()
        step = _wrapped(new - phases)
        phases = new
        speed = 0.6 * step
        if step.std() < _SETTLED:
            break
    if entropies[0] - entropies[-1] < _CLEAR + 3 / y.shape[-1]:
        return torch.zeros_like(phases)
    turns = torch.polar(torch.ones_like(phases), phases)
    spectrum = torch.fft.fft(turns, 32 * len(turns))
    slope = _wrapped(2 * math.pi * spectrum.abs().argmax() / len(spectrum))
    # An error that wanders has a clear mean step. One that jumps about has only this peak.
    steps = turns[1:] * turns[:-1].conj()
    index = torch.arange(len(y), device=y.device) - (len(y) - 1) / 2
    if steps.mean().abs() > 0.9:
        slope = torch.cat([phases[:1] * 0, steps.angle().cumsum(0)]) @ index / (index @ index)
    turns = turns * torch.polar(torch.ones_like(phases), -slope * index)
    return (turns * turns.sum().conj()).angle()


def _wrapped(phases: Tensor) -> Tensor:
    return (phases + math.pi) % (2 * math.pi) - math.pi
