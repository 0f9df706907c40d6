"""Constant borders and zero-filled k-space, which say nothing about the noise."""

from dataclasses import replace

import torch
from torch import Tensor

from torchprior.linalg.reads import may_need, rarely
from torchprior.linalg.tensors import last_axes
from torchprior.noise.neighbours import over_window
from torchprior.noise.samples import Samples

_SIDES = {1: 32, 2: 8}  # of a constant box that chance would not make, even in low counts
_SHORTEST_LINE = 16


def without_padding(samples: Samples) -> Samples:
    """`samples` with their padding marked, and those systems that are flat for lack of noise."""
    if samples.output is None:
        return samples
    found = (_on_a_grid if samples.output == "grid" else _in_fourier_space)(samples)
    if found is None:
        return samples
    padding, noise_free = found
    samples = replace(samples, usable=samples.usable & ~padding, noise_free=noise_free)
    if not rarely(padding):
        return samples
    return replace(samples, padding=padding)


def _in_fourier_space(samples: Samples) -> tuple[Tensor, Tensor] | None:
    zero = (samples.y == 0) | ~samples.seen
    axes = last_axes(samples.ndim)
    if not may_need(zero & samples.seen):
        return None
    # Noise is never exactly zero. A simple image without noise has zeros too, but few others.
    others = (~zero).sum(axes, keepdim=True)
    count = samples.seen.sum(axes, keepdim=True)
    noise_free = 32 * others < count
    # Data whose mean was taken off have a true zero at the zero frequency.
    origin = torch.zeros(zero.shape[-samples.ndim :], dtype=torch.bool, device=zero.device)
    origin[tuple(size // 2 * (samples.output == "centered") for size in origin.shape)].fill_(True)
    return zero & samples.seen & ~noise_free & ~origin, noise_free


def _on_a_grid(samples: Samples) -> tuple[Tensor, Tensor] | None:
    y = samples.y.detach()
    seen = samples.seen
    axes = last_axes(samples.ndim)
    axes = tuple(axis for axis in axes if y.shape[axis] > 1) or axes
    if y.is_complex():
        y = y.real + torch.pi * y.imag
    pairs = [seen & seen.roll(-1, axis) for axis in axes]
    equal = [pair & (y == y.roll(-1, axis)) for pair, axis in zip(pairs, axes, strict=True)]
    if not any(may_need(same.sum(axes) >= _SHORTEST_LINE) for same in equal):
        return None

    side = _SIDES.get(len(axes), 4)
    high = over_window(y.where(seen, -torch.inf), torch.maximum, axes, side, -1)
    low = over_window(y.where(seen, torch.inf), torch.minimum, axes, side, -1)
    count = over_window(seen.to(y.dtype), torch.add, axes, side, -1)
    where = over_window((high == low) & (count >= 12), torch.maximum, axes, side, 1)
    # A thin frame, or a repeated edge, is a whole line that equals the next one.
    for pair, same, axis in zip(pairs, equal, axes, strict=True):
        if others := [other_axis for other_axis in axes if other_axis != axis]:
            length = pair.sum(others, keepdim=True)
            line = (same.sum(others, keepdim=True) == length) & (length >= _SHORTEST_LINE)
            where = where | line | line.roll(1, axis)
    where = where & seen

    # Noise fills whole patches with changes. In a drawing they lie along thin edges.
    possible = torch.stack(pairs).all(0) & ~where
    grain = possible & ~torch.stack(equal).any(0)
    for axis in axes:
        possible = possible & possible.roll(2, axis)
        grain = grain & grain.roll(2, axis)
    grainy = 50 * grain.sum(axes, keepdim=True) > possible.sum(axes, keepdim=True) + 200
    # So few photons that they fall one by one are noise too.
    lone = (~where & seen) & ~torch.stack(equal).any(0)
    for axis in axes:
        lone = lone & (y.roll(1, axis) == y.roll(-1, axis))
    rest = (seen & ~where).sum(axes, keepdim=True)
    grainy = grainy | (100 * lone.sum(axes, keepdim=True) > rest + 3000)
    noise_free = ~grainy & (10 * where.sum(axes, keepdim=True) > seen.sum(axes, keepdim=True))
    return where & ~noise_free, noise_free
