"""A sensor's limits: finding them, and what a datum at one of them says."""

import math

import torch
from torch import Tensor

from torchprior.linalg.tensors import last_axes
from torchprior.noise.base import Limits, against
from torchprior.noise.samples import Samples


def pile_up(y: Tensor, among: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """Each system's top value if samples pile up there, else infinity; and the gap below it."""
    axes = last_axes(ndim)
    y = y.detach().where(among, -torch.inf)
    top = y.amax(axes, keepdim=True)
    second = y.where(y < top, -torch.inf).amax(axes, keepdim=True)
    at_top, at_second = ((y == end_value).sum(axes, keepdim=True) for end_value in (top, second))
    return top.where((at_top > 2 * at_second + 4) & second.isfinite(), torch.inf), top - second


def as_tensors(clip: Limits, samples: Samples) -> tuple[Tensor, Tensor]:
    """Both limits with the axes of the data; infinite where there is none."""
    if samples.y.is_complex():
        raise ValueError(f"clip is for real data, but {samples.name} is complex.")
    low, high = (
        against(sign * math.inf if limit is None else limit, samples.y, "clip")
        for sign, limit in zip((-1, 1), clip, strict=True)
    )
    return low, high


def censored(
    limit: Tensor, side: Tensor, fit: Tensor, std: Tensor, least: float
) -> tuple[Tensor, Tensor]:
    """A Gaussian datum, and a factor on its precision, that act as one beyond `limit` does.

    This is Newton's step for the log probability of lying beyond the limit, on the `side` 1 or -1.
    The factor is at least `least`; at 1 the step is that of expectation maximisation.
    """
    t = (side * (fit - limit) / std).clamp(-1e3, 6)
    gradient = math.sqrt(2 / math.pi) / torch.special.erfcx(-t / math.sqrt(2))
    weight = torch.where(t < -10, 1, gradient * (t + gradient)).clamp(least, 1)
    return torch.where(t > -1e3, fit + side * std * gradient / weight, limit), weight
