"""Cheap filters over a sample's neighbours. They wrap round at the borders."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchprior import kernels
from torchprior.linalg.tensors import last_axes, nonzero_or_one, smooth

Combine = Callable[[Tensor, Tensor], Tensor]
_WIDE = {1: 64, 2: 16}


def over_window(x: Tensor, combine: Combine, axes: Sequence[int], side: int, sign: int) -> Tensor:
    """Combine the box that starts (`sign` -1) or ends at each sample.

    `combine` is `torch.add`, `torch.maximum` or `torch.minimum`, and `side` is 2ᵏ or 3 · 2ᵏ.
    """
    extreme = {torch.add: 0, torch.maximum: 1, torch.minimum: -1}[combine]
    for axis in axes if side > 1 else ():
        x = kernels.window(x, axis, side, sign, extreme)
    return x


def median(x: Tensor, axes: Sequence[int], reach: int = 1) -> Tensor:
    """The median of three samples `reach` apart, along each axis in turn."""
    for axis in axes:
        before = x.roll(reach, axis)
        after = x.roll(-reach, axis)
        x = x.clamp(torch.minimum(before, after), torch.maximum(before, after))
    return x


def local_mean(x: Tensor, usable: Tensor, ndim: int, passes: int) -> Tensor:
    """A smooth average of the usable samples; far from any, their overall mean."""
    weight = usable.to(x.real.dtype if x.is_complex() else x.dtype)
    axes = last_axes(ndim)
    overall = (weight * x).sum(axes, keepdim=True) / nonzero_or_one(weight.sum(axes, keepdim=True))
    near = smooth(weight * (x - overall), ndim, passes)
    return overall + near / (smooth(weight, ndim, passes) + 1e-4)


def wide_mean(x: Tensor, usable: Tensor, ndim: int) -> Tensor:
    """An average over so many usable samples that no one of them matters."""
    axes = last_axes(ndim)
    side = _WIDE.get(ndim, 4)
    sums = torch.stack([x * usable, usable.to(x.dtype)])
    for sign in (1, -1):
        sums = over_window(sums, torch.add, axes, side, sign)
    return sums[0] / nonzero_or_one(sums[1])
