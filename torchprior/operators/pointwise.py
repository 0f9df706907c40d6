"""Operators that treat each sample alone."""

import torch
from torch import Tensor

from torchprior.linalg.tensors import abs2, as_tensor, inexact, match, real_dtype
from torchprior.operators.base import LinearOperator, check_fit, store
from torchprior.operators.region import Region
from torchprior.operators.snapshot import map_tensors
from torchprior.operators.structure import Structure


def _no_halo(self: LinearOperator, like: Tensor, ndim: int) -> list[int]:
    return [0] * ndim


def with_cut_tensors(self: LinearOperator, signal: Region, data: Region) -> LinearOperator:
    """The restriction of an operator whose tensors all broadcast against its data."""
    return map_tensors(self, lambda _, values: data.cut(values))


class Identity(LinearOperator):
    """Denoising: the data are the signal. Any shape."""

    ndim = 0

    def forward(self, x: Tensor) -> Tensor:
        return inexact(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return inexact(y)

    def structure(self, x: Tensor) -> Structure:
        return Structure(
            forward=inexact,
            adjoint=inexact,
            spectrum=torch.ones((), dtype=real_dtype(x), device=x.device),
            circulant=True,
            diagonal=True,
            border="periodic",
            output="grid",
        )

    _halo = _no_halo
    _restricted = with_cut_tensors


class Mask(LinearOperator):
    """Missing samples, filled with zeros: `(*batch, *shape)` to the same shape.

    Args:
        mask: Broadcasts against the signal, so each batch item may have its own. Booleans and
            integers mark a measured sample by any value but zero; floats are weights. Whatever
            lies under a zero is ignored, NaN included.

    Example:
        >>> tp.Mask(torch.tensor([True, False, True]))(torch.tensor([1.0, 2, 3]))
        tensor([1., 0., 3.])
    """

    ndim = 0
    mask: Tensor

    def __init__(self, mask: Tensor) -> None:
        super().__init__()
        store(self, "mask", as_mask(mask))

    def forward(self, x: Tensor) -> Tensor:
        return apply_mask(inexact(x), self.mask)

    def adjoint(self, y: Tensor) -> Tensor:
        return apply_mask(inexact(y), self.mask)

    def structure(self, x: Tensor) -> Structure:
        return _multiplier(match(self.mask, x))

    _halo = _no_halo
    _restricted = with_cut_tensors


class Diagonal(LinearOperator):
    """Gains or coil sensitivities: `(*batch, *shape)` to the same shape.

    Args:
        weights: Real or complex; broadcasts against the signal.

    Example:
        >>> tp.Diagonal(torch.tensor([1.0, 10]))(torch.tensor([2.0, 3]))
        tensor([ 2., 30.])
    """

    ndim = 0
    weights: Tensor

    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        store(self, "weights", weights)

    def forward(self, x: Tensor) -> Tensor:
        return self._weights(inexact(x)) * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self._weights(inexact(y)).conj() * y

    def structure(self, x: Tensor) -> Structure:
        return _multiplier(self._weights(x))

    _halo = _no_halo
    _restricted = with_cut_tensors

    def _weights(self, like: Tensor) -> Tensor:
        check_fit(self.weights.shape, like.shape, "weights")
        return match(self.weights, like)


def as_mask(mask: Tensor) -> Tensor:
    """Read integers as booleans, so that a 0/255 image is a mask and not a gain."""
    mask = as_tensor(mask)
    if mask.is_complex():
        raise ValueError("A mask must be real. For complex weights use Diagonal.")
    return mask if mask.is_floating_point() else mask != 0


def apply_mask(x: Tensor, mask: Tensor) -> Tensor:
    """Multiply by `mask`, with 0 * NaN = 0."""
    check_fit(mask.shape, x.shape, "mask")
    mask = match(mask, x)
    # Finite values stay in place, so that a soft mask has its true gradient at zero.
    return torch.where((mask != 0) | x.isfinite(), x, 0) * mask


def _multiplier(weights: Tensor) -> Structure:
    # DistributedDataParallel overwrites buffers in place at each call, even between two calls
    # that share one backward pass, so the graph must hold a copy.
    weights = weights.clone()
    conjugate = weights.conj().resolve_conj()
    return Structure(
        forward=lambda x: weights * x,
        adjoint=lambda y: conjugate * y,
        spectrum=abs2(weights),
        diagonal=True,
        filled=weights != 0,
        output="grid",
    )
