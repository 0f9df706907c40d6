"""A map of what has changed between two dates."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.layers import GSBL
from torchprior.linalg.reads import require
from torchprior.linalg.tensors import append_axes, as_tensor, inexact, last_axes, nonzero_or_one
from torchprior.priors.edges import LocalDifference
from torchprior.uncertainty.estimate import reach_of

_FLOOR = 0.01  # of the mean, so that a datum of zero has a logarithm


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
        ratio: Whether to take the ratio, as suits speckle. By default it is taken if the noise
            grows with the brightness.
        ndim: How many axes an image has.
        level: The probability of those intervals.
    """
    before, after = (inexact(as_tensor(y)) for y in (before, after))
    if before.shape != after.shape:
        raise ValueError(f"The dates differ in shape: {before.shape} and {after.shape}.")
    dates = torch.stack([before, after])
    dates = dates.abs() if dates.is_complex() else dates
    with warnings.catch_warnings(action="ignore"):  # only its noise is wanted
        rough = GSBL(LocalDifference(ndim), max_iter=3, tol=0).posterior(dates)
    if ratio is None:
        ratio = bool(getattr(rough.noise, "follows_fit", False)) and bool((dates >= 0).all())

    def middle(values: Tensor) -> Tensor:
        return append_axes(values.flatten(-ndim).median(-1).values, ndim)

    first, second = rough.mean
    if ratio:
        require(dates >= 0, "A ratio needs data that are nowhere negative. Take the difference.")
        logs = (dates + _FLOOR * nonzero_or_one(dates.mean(last_axes(ndim), keepdim=True))).log()
        data = logs[1] - logs[0]
    else:
        is_bright = first.abs() >= middle(first.abs())
        gains = (second / nonzero_or_one(first)).where(is_bright, torch.nan)
        gain = nonzero_or_one(append_axes(gains.flatten(-ndim).nanmedian(-1).values, ndim))
        data = dates[1] / gain - dates[0]
    layer = GSBL(LocalDifference(1)) if ndim == 1 else GSBL.pretrained("v2", ndim=ndim)
    post = layer.posterior(data)
    value, std = post.mean - middle(post.mean), post.std()
    gain = middle(post.mean).exp() if ratio else gain
    is_clear = value.abs() > reach_of(level) * std
    has_changed = is_clear & (value.abs() > append_axes(_otsu(value.abs().flatten(-ndim)), ndim))
    return Change(value, std, has_changed, gain.flatten(-ndim)[..., 0], ratio)


def _otsu(values: Tensor) -> Tensor:
    """The threshold along the last axis that leaves the least variance within the two classes."""
    ranked = values.sort().values
    counts = torch.arange(1, ranked.shape[-1] + 1, device=values.device).to(values)
    sums = (ranked - ranked.mean(-1, keepdim=True)).cumsum(-1)
    between = sums.square() / nonzero_or_one(counts * (len(counts) - counts))
    return ranked.gather(-1, between.argmax(-1, keepdim=True))[..., 0]
