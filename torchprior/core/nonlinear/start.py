"""Where the loop starts for a nonlinear model, and the units that it sees each map in."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.core.likelihood import Likelihood
from torchprior.core.nonlinear import jacobian
from torchprior.core.nonlinear.jacobian import Images
from torchprior.core.nonlinear.pixel_fit import PixelFit, fit_pixels, floor_of
from torchprior.core.nonlinear.term import typical_of
from torchprior.linalg import probes
from torchprior.linalg.tensors import abs2, append_axes, last_axes, nonzero_or_one, safe_sqrt

_STEPS = 16
_STEPS_FROM_A_SEARCH = 4
_OTHER_STARTS = (0.4, 2.5)  # times the caller's
_ALIKE = 1.0  # two fits' misfits, in noise variances
_APART = 6.0  # their maps, in deviations
_LEAST_SPREAD = 3.0  # deviations of a typical pixel


class Start(NamedTuple):
    """All but the first have one value for each map, with its axes.

    Attributes:
        z: In the link's coordinates, `(*batch, L, *shape)`.
        precision: That of a typical pixel.
        level: The map's mean where the data determine it.
        spread: How far it varies there.
        ambiguous: `(*batch,)`, the share of pixels for which another start gave another answer.
    """

    z: Tensor
    precision: Tensor
    level: Tensor
    spread: Tensor
    ambiguous: Tensor


def from_pixels(images: Images, target: Tensor, weight: Tensor, z: Tensor) -> Start:
    """For a pointwise model: the fit of each pixel to smooth images, the `target`."""
    ndim = images.ndim
    axes = last_axes(images.ndim)
    is_searched = images.model.is_pointwise  # those models look at all values for their guess
    fit = fit_pixels(images, target, weight, z, _STEPS_FROM_A_SEARCH if is_searched else _STEPS)
    ambiguous = torch.zeros_like(fit.misfit, dtype=torch.bool)
    for factor in () if is_searched else _OTHER_STARTS:
        other_start = images.link.centre_of(factor * images.link.values(z))
        other = fit_pixels(images, target, weight, other_start, _STEPS)
        ambiguous = ambiguous | _disagree(fit, other, ndim)
        is_better = other.misfit < fit.misfit - _ALIKE
        fit = PixelFit(
            torch.where(is_better, other.z, fit.z),
            torch.where(is_better, other.misfit, fit.misfit),
            torch.where(is_better.unsqueeze(-ndim - 1), other.blocks, fit.blocks),
        )

    floor = floor_of(jacobian.diagonal_of(fit.blocks, ndim), ndim)
    precision = jacobian.marginal_precision(fit.blocks, 0.01 * floor, ndim)
    typical = typical_of(precision, ndim)
    trust = (precision / typical).clamp_max(1) + 1e-6
    level = (trust * fit.z).sum(axes, True) / trust.sum(axes, True)
    # Where the data say little, as in air, a fit is wild.
    z = level + (fit.z - level) * trust / (trust + 0.03)
    spread = safe_sqrt((trust * (z - level).square()).sum(axes, True) / trust.sum(axes, True))
    share = ambiguous.flatten(-ndim - 1).to(z.dtype).mean(-1)
    return Start(z, typical, level, _at_least(spread, typical, images), share)


def from_probes(images: Images, given: Likelihood, z: Tensor) -> Start:
    """For any other model: `z` itself, with the precision that random changes of it show."""
    ndim = images.ndim
    axes = last_axes(images.ndim)
    change = images.jacobian(z).forward
    count = z.shape[-ndim - 1]
    noise = probes.white(z.shape[-ndim:], 0, z).expand_as(z)
    powers = []
    for chosen in torch.eye(count, device=z.device):
        data = given.whiten(given.measurement.forward(change(noise * append_axes(chosen, ndim))))
        powers.append(abs2(data).flatten(z.ndim - ndim - 1).sum(-1))
    precision = append_axes(torch.stack(powers, -1), ndim) / abs2(noise).sum(axes, True)
    precision = nonzero_or_one(precision)
    level = z.mean(axes, keepdim=True)
    # A start may be flat, and then only its size says how far the map can vary.
    spread = safe_sqrt(abs2(z - level).mean(axes, True) + abs2(level) / 4)
    spread = _at_least(spread.where(~images.link.is_logarithm, 0), precision, images)
    return Start(z, precision, level, spread, spread.new_zeros(z.shape[: -ndim - 1]))


def _at_least(spread: Tensor, precision: Tensor, images: Images) -> Tensor:
    least = _LEAST_SPREAD * precision.rsqrt()
    return torch.maximum(spread, least.where(~images.link.is_logarithm, 1))


@torch.no_grad()
def _disagree(fit: PixelFit, other: PixelFit, ndim: int) -> Tensor:
    """The pixels that both fits explain as well, with maps that lie far apart."""
    change = other.z - fit.z
    distances = [
        (change * jacobian.times(candidate.blocks, change, ndim)) for candidate in (fit, other)
    ]
    distance = torch.minimum(*[values.sum(-ndim - 1, keepdim=True) for values in distances])
    return ((other.misfit - fit.misfit).abs() < _ALIKE) & (distance > _APART**2)
