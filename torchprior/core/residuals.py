"""How well a result explains its data."""

import torch
from torch import Tensor

from torchprior.core.gaussian import Gaussian
from torchprior.core.likelihood import Likelihood
from torchprior.core.measurement import Measurement
from torchprior.linalg.tensors import abs2, append_axes, last_axes, nonzero_or_one, real_part

TOO_LARGE = 1.5  # a misfit that no good model gives


@torch.no_grad()
def residuals(gaussian: Gaussian, x: Tensor) -> list[list[tuple[Tensor, Tensor]]]:
    """The misfit and the whiteness of each part's measurements at `x`, for each signal.

    The misfit is `|W^½ (y - F x)| / √(m - d)`, for `m` data and `d` effective degrees of freedom.
    """
    parts = []
    for q, signal in zip(gaussian.parts, gaussian.problem.layout.split(x), strict=True):
        left = (1 - q.freedom() / q.data.redundancy).clamp_min(0.1)
        pairs = zip(q.data.likelihoods, q.data.misfit(q.data.data, signal), strict=True)
        parts.append([_residual(term, values, left) for term, values in pairs])
    return parts


def misfits(gaussian: Gaussian, x: Tensor) -> list[Tensor]:
    """That of each measurement."""
    return [misfit for part in residuals(gaussian, x) for misfit, _ in part]


def _residual(term: Likelihood, values: Tensor, left: Tensor) -> tuple[Tensor, Tensor]:
    m = term.measurement
    used = m.observed & (term.sqrt_weight > 0)
    values = values * used
    axes = m.data_axes
    power = abs2(values).sum(axes)
    likeness = torch.zeros_like(power)
    if m.structure.output == "grid":
        shifted = sum(values.roll(1, axis) for axis in last_axes(m.ndim)) / m.ndim
        likeness = real_part(values.conj() * shifted).sum(axes) / nonzero_or_one(power)
    mean = power / nonzero_or_one(used.sum(axes) * (1 + values.is_complex()))
    mean, likeness = (
        append_axes(statistic, m.system_ndim - m.ndim) for statistic in (mean, likeness)
    )
    return (mean / left).sqrt(), (1 - likeness.clamp_min(0)).expand_as(left)


def check_units(m: Measurement) -> None:
    """Warn if a given level exceeds the whole scatter of the data, as one in other units does."""
    samples = m.working.samples
    std = m.working.standard_deviation(None)
    if std.shape[-samples.ndim :].numel() > 1:
        return
    y = samples.y.detach() / std
    count = nonzero_or_one(samples.count(True))
    squares = abs2(y - y.sum(samples.axes, keepdim=True) / count) * samples.seen
    scatter = samples.per_item(squares.sum(samples.axes, keepdim=True) / count).sqrt()
    message = (
        "The noise level given for {y} is over four times the whole scatter of its values, so the "
        "result is nearly flat. Is it in the units of the data?"
    )
    m.log.warn("units", (scatter > 0) & (scatter < 1 / 4), message, scatter=scatter)
