"""Fitting a pointwise model to each pixel alone, which gives the loop its start."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchprior.core.nonlinear import jacobian
from torchprior.core.nonlinear.jacobian import Images
from torchprior.linalg.tensors import abs2, last_axes, real_part

_FIRST_DAMPING = 0.03  # of the diagonal
_FAINT = 1e-3  # of a map's mean precision: a pixel with less stays near its start


class PixelFit(NamedTuple):
    """Its coordinates `z`; its weighted squared `misfit`, with one map; its last `Jᴴ W J`."""

    z: Tensor
    misfit: Tensor
    blocks: Tensor


def fit_pixels(images: Images, target: Tensor, weight: Tensor, z: Tensor, steps: int) -> PixelFit:
    """Levenberg and Marquardt's method, with a damping for each pixel.

    `target` and `weight` are `(*batch, T, *shape)`, and `z` is the start.
    """
    ndim = images.ndim
    axis = -images.ndim - 1

    def residual_at(z: Tensor) -> Tensor:
        return target - images.stacked(images.at(z), z)

    residual = residual_at(z)
    misfit = (weight * abs2(residual)).sum(axis, keepdim=True)
    damping = torch.full_like(misfit, _FIRST_DAMPING)
    for _ in range(steps):
        columns = images.columns(z)
        blocks = jacobian.gram_blocks(columns, weight, ndim)
        gradient = real_part(jacobian.times(columns.conj(), weight * residual, ndim))
        diagonal = jacobian.diagonal_of(blocks, ndim)
        root = jacobian.inverse_root(blocks, damping * diagonal + floor_of(diagonal, ndim), ndim)
        step = jacobian.times(root, jacobian.times(root, gradient, ndim), ndim, transposed=True)
        trial = images.link.inside(z + step)
        with torch.no_grad():
            trial_misfit = (weight * abs2(residual_at(trial))).sum(axis, keepdim=True)
        is_better = trial_misfit < misfit
        z = torch.where(is_better, trial, z)
        misfit = torch.where(is_better, trial_misfit, misfit)
        damping = torch.where(is_better, damping / 5, damping * 10)
        residual = residual_at(z)
    return PixelFit(z, misfit, blocks)


def floor_of(precision: Tensor, ndim: int) -> Tensor:
    """A precision that is negligible for each map, and not zero."""
    tiny = torch.finfo(precision.dtype).tiny ** 0.5
    return _FAINT * precision.mean(last_axes(ndim), keepdim=True) + tiny
