"""Data that no signal gives through their operator: fill values, zingers and spikes in k-space."""

import itertools
import math

import torch
from torch import Tensor
from torch.nn import functional

from torchprior.linalg.fourier_grid import mirror
from torchprior.linalg.tensors import abs2, last_axes, unit_of

_HEIGHT = 6.0  # standard deviations
_STEEP = 3.0  # times the step beside it. A point behind a blur of 0.6 samples has less.
_CHANCE = 1e-3  # that any Fourier sample of a signal passes for a spike
_LOW = 5  # up to this many cycles, a lone peak is a wave in the scene
_REACH = {1: 9, 2: 2}  # of a Fourier sample's neighbours


def fill_values(y: Tensor, observed: Tensor, ndim: int, gap: float) -> Tensor:
    """The samples at either end of real `y` that lie `gap` times the range of the rest from it."""
    axes = last_axes(ndim)

    def ends(among: Tensor) -> tuple[Tensor, Tensor]:
        return y.where(among, torch.inf).amin(axes, True), y.where(among, -torch.inf).amax(
            axes, True
        )

    low, high = ends(observed)
    inner = observed & (y > low) & (y < high)
    least, most = ends(inner)
    reach = gap * (most - least)
    is_telling = (reach > 0) & (4 * inner.sum(axes, True) > observed.sum(axes, True))
    # A sensor's full scale is a hot pixel or a highlight, and other steps find those.
    is_full_scale = sum(high == 2**bits - 1 for bits in (8, 10, 12, 14, 16))
    return (
        observed & is_telling & ((y < least - reach) | ((y > most + reach) & (is_full_scale == 0)))
    )


def thin_peaks(y: Tensor, observed: Tensor) -> Tensor:
    """By how much single samples of real `y` stand out along its last axis; 0 for all others."""
    rows = (y / unit_of(y, (-1,))).reshape(-1, 1, y.shape[-1])
    width = y.shape[-1]
    padded = functional.pad(rows, (2, 2), "reflect").reshape(*y.shape[:-1], -1)
    whole = functional.pad(observed, (2, 2), value=True).unfold(-1, 5, 1).all(-1)
    far_left, left, middle, right, far_right = (padded[..., k : k + width] for k in range(5))
    excess = middle - middle.clamp(torch.minimum(left, right), torch.maximum(left, right))
    step = torch.minimum((left - far_left).abs(), (right - far_right).abs())
    # The mean size of a second difference of white noise is 1.95 standard deviations.
    kinks = torch.stack([(left + right - 2 * middle).abs() * whole, whole.to(y.dtype)])
    sums = functional.pad(kinks, (16, 16)).unfold(-1, 33, 1).sum(-1)
    std = sums[0] / sums[1].clamp_min(1) / 1.95
    is_thin = excess.abs() > torch.maximum(_STEEP * step, (left - right).abs())
    return excess * unit_of(y, (-1,)) * (whole & is_thin & (excess.abs() > _HEIGHT * std))


def spectral_peaks(y: Tensor, observed: Tensor, ndim: int) -> Tensor:
    """The Fourier samples, in FFT order, whose power is far above that of their neighbours.

    A sample's power over the mean of `n` like it exceeds `t` with the chance `(1 + t / n) ** -n`.
    A peak that has a twin at the opposite frequency is a wave in the scene.
    """
    axes = last_axes(ndim)
    reach = _REACH.get(ndim, 1)
    power = abs2(y / unit_of(y, axes))
    observed = observed & (power > 0)
    origin = torch.zeros(y.shape[-ndim:], dtype=torch.bool, device=y.device)
    origin[(0,) * ndim] = True
    total, largest, second, count = (torch.zeros_like(power) for _ in range(4))
    is_low = origin
    for shifts in itertools.product(range(-reach, reach + 1), repeat=ndim):
        if any(shifts):
            other = power.roll(shifts, axes)
            # The largest neighbour may be a spike too, and does not count.
            smaller = torch.minimum(largest, other)
            largest = torch.maximum(largest, other)
            total = total + smaller
            second = torch.maximum(second, smaller)
            count = count + observed.roll(shifts, axes)
            is_low = is_low | (origin.roll(shifts, axes) & (max(map(abs, shifts)) <= _LOW))
    count = count - 1
    is_high = power > 1.3 * total * torch.expm1(
        math.log(origin.numel() / _CHANCE) / count.clamp_min(1)
    )
    is_lone = (power > 10 * second) & (power > 4 * mirror(power, axes))
    # Without noise, all but a few samples may be rounding.
    return observed & is_high & is_lone & ~is_low & (count >= 3) & (total > 1e-12 * count)


def stripes(y: Tensor, observed: Tensor) -> Tensor:
    """The offset of single bins of a sinogram that is the same in all views, `(*batch, bins - 6)`.

    An offset `d` misses the cubic through the bins beside it by `d`, and makes those miss theirs by
    `-2 d / 3`. The edge of an object is lopsided.
    """
    misses = (y.diff(4) / 6).where(observed.unfold(-1, 5, 1).all(-1), 0)
    profile = misses.sort(-2).values[..., y.shape[-2] // 2, :]
    left = profile[..., :-2]
    middle = profile[..., 1:-1]
    right = profile[..., 2:]
    off = torch.maximum((left + 2 / 3 * middle).abs(), (right + 2 / 3 * middle).abs())
    return middle * (off < 0.15 * middle.abs())
