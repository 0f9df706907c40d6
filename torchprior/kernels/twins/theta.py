"""The θ-step."""

import torch
from torch import Tensor

from torchprior.kernels.dispatch import kernel


@kernel
def expected(
    energy: Tensor, theta: Tensor, weights: Tensor, others: Tensor, share: float
) -> Tensor:
    """`weights energy + share / (theta + others)`; `weights` and `others` are one for each row."""
    return torch.addcmul(share / (theta + others), weights, energy)


@kernel
def power(x: Tensor, floor: float, unit: float, exponent: float, gain: float) -> Tensor:
    """`gain ((floor + x) / unit) ** exponent`."""
    return gain * torch.exp(exponent * ((floor + x) / unit).log())


@kernel
def mean_log(x: Tensor) -> Tensor:
    """The mean logarithm along the last axis, which is kept."""
    return x.log().mean(-1, keepdim=True)


@kernel
def mean_share(spectrum: Tensor, other: Tensor, weights: Tensor) -> Tensor:
    """`Σ weights own / (own + other)` over the axes of `weights`. No part of nothing is zero."""
    whole = spectrum + other
    return (weights * spectrum / whole.masked_fill(whole == 0, 1)).sum(
        tuple(range(-weights.ndim, 0))
    )
