"""Units that differ in their noise. Data are `(*batch, copies, units, samples)`."""

import math

import torch
from torch import Tensor

from torchprior.linalg.tensors import nonzero_or_one, ranked

_ORDER = 3  # of the differences along a unit, which leave little of the scene
# Of the levels' logarithms: the least scatter that counts, and its correlation between halves.
_SCATTER, _ALIKE = 0.2, 0.5
_GLANCED = 128  # samples of a unit that tell, about
_QUIET = 1.6  # units up to this many times the lower quartile have one level


def are_uneven(y: Tensor) -> Tensor:
    """Whether both halves of the samples say that the level jumps from unit to unit: `(*batch,)`.

    A level that changes slowly is left alone, since texture and photons give that too.
    """
    sizes = y.diff(2).abs()
    stride = min(1 + sizes.shape[-1] * sizes.shape[-3] // _GLANCED, sizes.shape[-1] // 8)
    stride -= 1 - stride % 2  # an even one would see one site of a colour filter
    # A low quantile, which the hot pixels of a row do not move.
    halves = torch.stack([_quantile(half, 0.35) for half in sizes[..., ::stride].chunk(2, -1)])
    # A unit with less noise than most, such as a black border, does no harm.
    usual = ranked(halves, round(0.3 * (halves.shape[-1] - 1)))
    halves = halves.maximum(usual.unsqueeze(-1))
    floor = 0.1 * nonzero_or_one(halves.mean((0, -1), keepdim=True))
    first, second = (halves + floor).log().diff(2)
    shared = (first * second).mean(-1)
    whole = (first.square() + second.square()).mean(-1) / 2
    return (shared > 6 * _SCATTER**2) & (shared > _ALIKE * whole)


def levels(y: Tensor) -> Tensor:
    """The standard deviation of each unit's noise, `(*batch, 1, units, 1)`."""
    if y.is_complex():  # the ends of a line of k-space hold the least of the scene
        quarter = y.shape[-1] // 4
        sizes = torch.cat([_roughness(y[..., :quarter]), _roughness(y[..., -quarter:])], -1)
        level = _quantile(sizes) / math.sqrt(2 * math.log(2))
    else:
        level = _quantile(_roughness(y)) / 0.6745
        if y.shape[-3] > 1:  # what the copies share is no noise
            level = level.minimum(_quantile(y.diff(dim=-3).abs()) / 0.6745 / math.sqrt(2))
    is_quiet = level <= _QUIET * level.quantile(0.25, -1, keepdim=True)
    usual = level.where(is_quiet, torch.nan).nanmedian(-1, keepdim=True).values
    return torch.where(is_quiet, usual, level)[..., None, :, None]


def _quantile(sizes: Tensor, share: float = 0.5) -> Tensor:
    """That of each unit."""
    sizes = sizes.transpose(-3, -2).flatten(-2)
    return ranked(sizes, math.ceil(share * sizes.shape[-1]) - 1)


def _roughness(y: Tensor) -> Tensor:
    return y.diff(_ORDER).abs() / math.sqrt(math.comb(2 * _ORDER, _ORDER))
