"""A head that is larger than the field of view, and folds over."""

import warnings

import torch
from torch import Tensor

from torchprior.core.samples import estimate_noise_std
from torchprior.layers import FusedGSBL
from torchprior.linalg.tensors import abs2, nonzero_or_one
from torchprior.operators.base import LinearOperator
from torchprior.operators.fourier import PartialFourier
from torchprior.operators.pointwise import Diagonal
from torchprior.priors.edges import LocalDifference

_TOL = 1e-2


class _Overlaid(LinearOperator):
    """The sum of two images that lie one above the other."""

    ndim: int

    def __init__(self, ndim: int) -> None:
        super().__init__()
        self.ndim = ndim

    def forward(self, x: Tensor) -> Tensor:
        return torch.add(*x.chunk(2, -self.ndim))

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.cat([y, y], -self.ndim)


def one_set(kspace: Tensor, sets: Tensor) -> Tensor:
    """Maps `(coils, *shape)` that do for two `sets` of them, in this scan `(coils, *shape)`.

    Where the head folds, two places with different maps share a pixel. An image is recovered for
    each set (Uecker et al. 2014). The maps then point along the sum of both, so that one image,
    with the magnitude of the two together, explains the data.
    """
    ndim = kspace.ndim - 1
    fourier = PartialFourier((kspace != 0).any(0), ndim, centered=True)
    operator = fourier @ _Overlaid(ndim) @ Diagonal(torch.cat(list(sets), 1))
    std = estimate_noise_std(kspace, fourier, ndim, complex_signal=True)
    layer = FusedGSBL(LocalDifference(ndim), complex_signal=True, tol=_TOL, cg_tol=1e-3, auto=False)
    with warnings.catch_warnings(action="ignore"):  # the caller's own solve judges the result
        first, second = layer(kspace, operator, std.mean()).chunk(2)
    # Where the second set sees nothing but noise, the first stays as it is.
    size = (abs2(first) + abs2(second) + std.mean() ** 2).sqrt()
    turn = second * torch.polar(torch.ones_like(size), -first.angle()) / size
    maps = sets[0] * (1 - abs2(turn)).sqrt() + sets[1] * turn
    return maps / nonzero_or_one(maps.norm(dim=0))
