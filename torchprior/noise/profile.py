"""The noise's variance against brightness, and how well each distribution explains it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.linalg.tensors import nonzero_or_one, real_part
from torchprior.noise.blocks import Blocks, flatness, measure_blocks, quantile, weighted_mean
from torchprior.noise.samples import Samples

_MOST_GROUPS = 48
_FLAT_SHARE = 0.35
_SCATTER = 0.06  # of the log variance about any model, beyond its sampling error
_LEAK = 0.5  # of excess log texture into the log variance
_RISES = 96  # lines tried, from a variance that rises by 5 % to one that rises 10⁵-fold


class Profile(NamedTuple):
    """Groups of like brightness, `(*batch, groups)`, in units of `unit`, `(*batch, 1)`."""

    unit: Tensor
    level: Tensor
    log_variance: Tensor
    weight: Tensor  # the precision of `log_variance`; zero for an empty group


class Fit(NamedTuple):
    """A model `variance = scale * shape(level)`. Each field is `(*batch, [candidates])`."""

    scale: Tensor
    misfit: Tensor  # minus the log likelihood


def measure_profile(samples: Samples) -> Profile:
    """By the route that suits the data."""
    if samples.output == "grid":
        return from_blocks(measure_blocks(samples))
    return from_misfit(samples)


def from_blocks(blocks: Blocks) -> Profile:
    """From the flattest blocks of every brightness."""
    count = blocks.level.shape[-1]
    level = real_part(blocks.level)
    groups = max(1, min(_MOST_GROUPS, count // 16))
    # Usable blocks are dealt out by rank, so that every group gets the same share of them.
    order = torch.where(blocks.usable, level, torch.inf).argsort(-1)
    usable = blocks.usable.sum(-1, keepdim=True)
    size = -(-count // groups)
    edges = torch.arange(groups + 1, device=level.device) * usable // groups
    rank = edges[..., :-1, None] + torch.arange(size, device=level.device)
    used = rank < edges[..., 1:, None]
    index = order.gather(-1, rank.flatten(-2).clamp_max(count - 1))
    level, noise, texture, freedom = (
        field.gather(-1, index).unflatten(-1, (groups, size))
        for field in (level, blocks.noise, blocks.texture, blocks.freedom)
    )
    flat = flatness(texture, used, _FLAT_SHARE)
    variance = weighted_mean(noise, flat)
    freedom = (flat * freedom).sum(-1) / nonzero_or_one(weighted_mean(flat, flat))
    filled = variance > 0
    variance = torch.where(filled, variance, 1)
    # Texture that shows in the middle orders also leaks into the high ones.
    rough = (weighted_mean(texture, flat) / variance + 0.1).log()
    excess = (rough - quantile(rough, filled, 0.25).clamp_min(0).unsqueeze(-1)).clamp_min(0)
    error = 2 / freedom.clamp_min(1e-3) + _SCATTER**2 + (_LEAK * excess).square()
    return Profile(blocks.unit, weighted_mean(level, flat), variance.log(), filled / error)


def from_misfit(samples: Samples) -> Profile:
    """From the misfit of a rough reconstruction, for data that are not on a grid."""
    fit, squares = (field.flatten(-samples.ndim) for field in samples.misfit())
    usable = samples.usable.flatten(-samples.ndim)
    unit = samples.unit().flatten(-samples.ndim)
    ones = torch.ones_like(squares)
    blocks = Blocks(unit, fit, squares, 0 * ones, 0 * ones, ones, ones, ones, usable, ~usable)
    return from_blocks(blocks)


def fit_law(profile: Profile, shape: Tensor, scale: Tensor | None = None) -> Fit:
    """Fit `scale * shape`, for candidates `shape` of `(*batch, candidates, groups)`."""
    weight = profile.weight.unsqueeze(-2)
    ratio = profile.log_variance.unsqueeze(-2) - shape.clamp_min(1e-12).log()
    if scale is None:
        centre = weighted_mean(ratio, weight)
        for _ in range(3):  # towards the optimum for Student's t with four degrees of freedom
            squares = weight * (ratio - centre.unsqueeze(-1)).square()
            centre = weighted_mean(ratio, weight / (4 + squares))
    else:
        centre = scale.log()
    misfit = 2.5 * torch.log1p(weight * (ratio - centre.unsqueeze(-1)).square() / 4).sum(-1)
    return Fit(centre.exp(), misfit)


def fit_power(profile: Profile, exponent: int) -> Fit:
    """Fit `scale * level ** exponent`: 0 for Gaussian noise and 2 for speckle."""
    shape = profile.level.clamp_min(1e-6).pow(exponent).unsqueeze(-2)
    return Fit(*(field.squeeze(-1) for field in fit_law(profile, shape)))


@torch.no_grad()
def misfits(profile: Profile) -> tuple[Tensor, Tensor, Tensor]:
    """Minus the log likelihood of a variance that is constant, a line and a square."""
    return fit_power(profile, 0).misfit, fit_line(profile)[0].misfit, fit_power(profile, 2).misfit


def fit_line(
    profile: Profile, gain: Tensor | None = None, root: Tensor | None = None
) -> tuple[Fit, Tensor]:
    """Fit `gain * (level - root)`, and return the root too. What is given is `(*batch, 1)`."""
    level = profile.level
    filled = profile.weight > 0
    if root is None:
        low, high = (quantile(level, filled, share).unsqueeze(-1) for share in (0, 0.999))
        rises = torch.linspace(math.log(0.05), math.log(1e5), _RISES, device=level.device)
        span = (high - low).clamp_min(1e-6)
        if gain is not None:  # a flat image gives no slope, but its variance gives the root
            span = torch.maximum(span, profile.log_variance.amax(-1, keepdim=True).exp() / gain)
        roots = low - span * (-rises).exp().to(level.dtype)
        chance = torch.softmax(-fit_law(profile, _above(level, roots), gain).misfit, -1)
        root = low - (chance * (low - roots).clamp_min(1e-12).log()).sum(-1, keepdim=True).exp()
    fit = fit_law(profile, _above(level, root), gain)
    return Fit(fit.scale.squeeze(-1), fit.misfit.squeeze(-1)), root.squeeze(-1)


def _above(level: Tensor, roots: Tensor) -> Tensor:
    return level.unsqueeze(-2) - roots.unsqueeze(-1)
