"""A map of what has changed between two dates."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.layers import GSBL
from torchprior.linalg.reads import require
from torchprior.linalg.tensors import (
    append_axes,
    as_tensor,
    inexact,
    last_axes,
    nonzero_or_one,
    smooth,
)
from torchprior.priors.edges import LocalDifference
from torchprior.uncertainty.estimate import reach_of

_FLOOR = 0.01  # of the mean, so that a datum of zero has a logarithm
_NOISIER = 1.5  # the factor that a ratio may cost, for being the same in dark and bright parts


class Change(NamedTuple):
    """What `change` returns. The maps are like the images.

    Attributes:
        value: The logarithm of their ratio, or their difference, denoised, without the gain.
        std: Its standard deviation.
        has_changed: Booleans.
        gain: `(*batch,)`, the factor on the second date that is the same all over.
        is_ratio: Which of the two `value` is.
    """

    value: Tensor
    std: Tensor
    has_changed: Tensor
    gain: Tensor
    is_ratio: bool


@torch.no_grad()
def change(
    before: Tensor, after: Tensor, *, ratio: bool | None = None, ndim: int = 2, level: float = 0.99
) -> Change:
    """Where two registered images differ, beyond an overall gain.

    Their ratio or difference is denoised, since it is far simpler than either. A sample has
    changed if its interval excludes zero, and it is nearer to the changed samples' mean than to
    that of the others (Otsu, 1979). Less than half of the scene may have changed.

    Args:
        before: `(*batch, *shape)`, the data themselves. Of complex ones the magnitude counts.
        after: Likewise.
        ratio: Whether to take the ratio, as suits speckle. It is the default, unless data are
            negative or a dark background would make it much noisier than the difference.
        ndim: How many axes an image has.
        level: The probability of those intervals.
    """
    before, after = (inexact(as_tensor(y)) for y in (before, after))
    if before.shape != after.shape:
        raise ValueError(f"The dates differ in shape: {before.shape} and {after.shape}.")
    dates = torch.stack([before, after])
    if dates.is_complex():
        dates = dates.abs()
    logs = (dates + _FLOOR * nonzero_or_one(dates.mean(last_axes(ndim), keepdim=True))).log()
    if ratio is None:
        ratio = bool((dates >= 0).all()) and _suits_ratio(dates, logs)

    def middle(values: Tensor) -> Tensor:
        return append_axes(values.flatten(-ndim).nanmedian(-1).values, ndim)

    if ratio:
        require(dates >= 0, "A ratio needs data that are nowhere negative. Take the difference.")
        gain = middle(logs[1] - logs[0]).exp()
        data = logs[1] - logs[0]
    else:
        first, second = smooth(dates, ndim, 2)
        is_bright = first.abs() >= middle(first.abs())
        gain = nonzero_or_one(middle((second / nonzero_or_one(first)).where(is_bright, torch.nan)))
        data = dates[1] / gain - dates[0]
    if ndim == 1:
        layer = GSBL(LocalDifference(1))
    else:
        layer = GSBL.pretrained("v2", ndim=ndim)
    post = layer.posterior(data)
    value = post.mean - middle(post.mean)
    std = post.std()
    threshold = append_axes(_otsu(value.abs().flatten(-ndim)), ndim)
    has_changed = value.abs() > (reach_of(level) * std).maximum(threshold)
    return Change(value, std, has_changed, gain.flatten(-ndim)[..., 0], ratio)


def _suits_ratio(dates: Tensor, logs: Tensor) -> bool:
    """Whether the steps of the log ratio are nearly as likely as those of the difference.

    Both are taken as Laplacian, and the logarithm's slope is allowed for (Box and Cox, 1964).
    """
    of_difference = (dates[1] - dates[0]).diff().abs().mean().log()
    of_ratio = (logs[1] - logs[0]).diff().abs().mean().log() + logs.mean()
    return bool(of_ratio < of_difference + math.log(_NOISIER))


def _otsu(values: Tensor) -> Tensor:
    """The threshold along the last axis that leaves the least variance within the two classes."""
    ranked = values.sort().values
    counts = torch.arange(1, ranked.shape[-1] + 1, device=values.device).to(values)
    sums = (ranked - ranked.mean(-1, keepdim=True)).cumsum(-1)
    between = sums.square() / nonzero_or_one(counts * (len(counts) - counts))
    return ranked.gather(-1, between.argmax(-1, keepdim=True))[..., 0]
