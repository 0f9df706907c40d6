"""Samples of the discrete Fourier transform."""

import math

import torch
from torch import Tensor

from torchprior import kernels
from torchprior.linalg.filter import Filter
from torchprior.linalg.tensors import complex_dtype, last_axes, match, prepend_axes
from torchprior.operators.algebra import factors
from torchprior.operators.base import LinearOperator, as_signal, check_ndim, store
from torchprior.operators.pointwise import apply_mask, as_mask, with_cut_tensors
from torchprior.operators.region import Region
from torchprior.operators.structure import Structure, Weighted


class PartialFourier(LinearOperator):
    """The unitary FFT, then a mask: `(*batch, *shape)` to a complex tensor of the same shape.

    Args:
        mask: The measured frequencies, read as by `Mask`. It must keep the zero frequency.
        ndim: How many trailing axes to transform; by default all of the mask's. Give it when
            the mask has batch axes, or is one row that selects whole lines.
        centered: The MRI convention: the zero frequency, and the origin of the image, lie at
            index `n // 2`. Otherwise both lie at index 0.

    Example:
        >>> tp.PartialFourier(torch.tensor([1, 1, 0, 0]))(torch.tensor([2.0, 0, 0, 0])).abs()
        tensor([1., 1., 0., 0.])
    """

    ndim: int
    mask: Tensor

    def __init__(self, mask: Tensor, ndim: int | None = None, centered: bool = False) -> None:
        super().__init__()
        store(self, "mask", as_mask(mask))
        self.ndim = check_ndim(self.mask.ndim if ndim is None else ndim)
        self.centered = centered

    def forward(self, x: Tensor) -> Tensor:
        return apply_mask(self._transform(as_signal(x, self.ndim, self)), self.mask)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transform(apply_mask(as_signal(y, self.ndim, self), self.mask), inverse=True)

    def extra_repr(self) -> str:
        return f"ndim={self.ndim}, centered={self.centered}"

    def _signal_like(self, y: Tensor) -> Tensor:
        return y

    def _restricted(self, signal: Region, data: Region) -> LinearOperator | None:
        if signal.is_spatial:
            return None
        return with_cut_tensors(self, signal, data)

    def _transform(self, x: Tensor, inverse: bool = False) -> Tensor:
        shape = x.shape[-self.ndim :]
        origins = [size // 2 if self.centered else 0 for size in shape]
        axes = tuple(kernels.Axis(n, n, at, at) for n, at in zip(shape, origins, strict=True))
        return kernels.dft(x.to(complex_dtype(x)), axes, inverse, math.prod(shape) ** -0.5)

    def structure(self, x: Tensor) -> Structure:
        mask = match(self.mask, x).clone()

        def weighted(weights: Tensor | float) -> Weighted:
            power = prepend_axes(mask.square() * weights, self.ndim)
            spectrum = power
            if self.centered:
                spectrum = torch.fft.ifftshift(power, last_axes(self.ndim))
            # Shifts commute with the Gram matrix.
            return Weighted(Filter(spectrum, tuple(x.shape[-self.ndim :])), spectrum)

        gram, spectrum, _ = weighted(1.0)
        return Structure(
            forward=lambda v: mask * self._transform(v),
            adjoint=lambda v: self._transform(mask * v, inverse=True),
            gram=gram,
            spectrum=spectrum,
            circulant=True,
            weighted=weighted,
            filled=mask != 0,
            output="centered" if self.centered else "fourier",
        )


def outer_fourier(operator: LinearOperator) -> PartialFourier | None:
    """The transform, if `operator` ends in Fourier samples on a grid, or in gains on those."""
    mixing = [part for part in factors(operator) if part.ndim != 0]
    if not mixing or not isinstance(mixing[-1], PartialFourier):
        return None
    return mixing[-1]
