"""Masks as people have them: pictures, with NaN, or inverted."""

import math

import torch
from torch import Tensor

from torchprior.linalg.reads import all_true, rarely
from torchprior.linalg.tensors import append_axes, broadcasts_to
from torchprior.operators.algebra import factors, map_factors, replace_factor
from torchprior.operators.base import LinearOperator
from torchprior.operators.fourier import PartialFourier
from torchprior.operators.pointwise import Mask
from torchprior.operators.records import FEWEST, Log
from torchprior.operators.snapshot import with_tensors

_WHITES = (255, 65535)


def correct_masks(y: Tensor, operator: LinearOperator, ndim: int, log: Log) -> LinearOperator:
    """Read a black and white picture as a mask, and invert one that hides all of an item's data."""
    operator = map_factors(operator, lambda part: _from_a_picture(part, y, log))
    outer = next(reversed(factors(operator)), None)
    if not isinstance(outer, Mask | PartialFourier) or not broadcasts_to(outer.mask.shape, y.shape):
        return operator
    if y.shape[-ndim:].numel() < FEWEST:
        return operator
    mask = outer.mask.to(y.device)
    observed = (mask != 0).expand(y.shape).flatten(-ndim)
    filled = ((y != 0) & ~y.isnan()).flatten(-ndim)
    is_empty = observed.any(-1) & ~(filled & observed).any(-1)
    inverted = is_empty & (2 * filled.sum(-1) >= (~observed).sum(-1)) & filled.any(-1)
    if not rarely(inverted):
        return operator
    message = (
        "{y} is empty wherever its mask says that it was measured, and filled elsewhere, so the "
        "mask was inverted. A mask is true where there are data: pass ~mask."
    )
    log.warn("masks", inverted, message, "repair, warning")
    mask = torch.where(append_axes(inverted, ndim), mask == 0, mask)
    return replace_factor(operator, outer, with_tensors(outer, mask=mask))


def opened_mask(operator: LinearOperator) -> tuple[Tensor, LinearOperator] | None:
    """If `operator` ends in a mask that is being trained: that, and the operator without it."""
    last = next(reversed(factors(operator)), None)
    if not isinstance(last, Mask | PartialFourier) or not last.mask.requires_grad:
        return None
    opened = with_tensors(last, mask=torch.ones_like(last.mask.detach()))
    return last.mask, replace_factor(operator, last, opened)


def _from_a_picture(part: LinearOperator, y: Tensor, log: Log) -> LinearOperator:
    if not isinstance(part, Mask | PartialFourier):
        return part
    mask = part.mask
    if not mask.is_floating_point() or mask.requires_grad:
        return part
    if rarely(mask.isnan()):
        log.repair("masks", True, "NaN in the mask for {y} was read as not measured.")
        mask = mask.nan_to_num(0, math.inf, -math.inf)
    for white in _WHITES:
        if rarely(mask == white) and all_true((mask >= 0) & (mask <= white)):
            message = "The mask for {y} was read as an image, with {white:g} for 1."
            log.repair("masks", True, message, white=white)
            mask = mask / white
    while mask.ndim > max(y.ndim, part.ndim or 0) and len(mask) == 1:  # a grey image's channel
        mask = mask[0]
    if mask is part.mask:
        return part
    return with_tensors(part, mask=mask)
