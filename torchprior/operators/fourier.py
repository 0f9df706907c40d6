"""Samples of the discrete Fourier transform."""

import torch
from torch import Tensor

from torchprior.linalg.tensors import last_axes, match, prepend_axes
from torchprior.operators.base import LinearOperator, as_signal, check_ndim, store
from torchprior.operators.pointwise import apply_mask, as_mask
from torchprior.operators.structure import Structure, Weighted


class PartialFourier(LinearOperator):
    """The unitary FFT, then a mask: `(*batch, *shape)` to a complex tensor of the same shape.

    Args:
        mask: The measured frequencies, read as by `Mask`. It must keep the zero frequency.
        ndim: How many trailing axes to transform; by default all of the mask's. Give it when
            the mask has batch axes, or is one row that selects whole lines.
        centered: The MRI convention: the zero frequency, and the origin of the image, lie at
            index `n // 2`. Otherwise both lie at index 0.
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

    def _transform(self, x: Tensor, inverse: bool = False) -> Tensor:
        axes = last_axes(self.ndim)
        if self.centered:
            x = torch.fft.ifftshift(x, axes)
        x = (torch.fft.ifftn if inverse else torch.fft.fftn)(x, dim=axes, norm="ortho")
        return torch.fft.fftshift(x, axes) if self.centered else x

    def structure(self, x: Tensor) -> Structure:
        mask = match(self.mask, x).clone()

        def weighted(weights: Tensor | float) -> Weighted:
            power = prepend_axes(mask.square() * weights, self.ndim)
            spectrum = torch.fft.ifftshift(power, last_axes(self.ndim)) if self.centered else power
            # Shifts commute with the Gram matrix, and whole lines need no transform along them.
            axes = [axis for axis in last_axes(self.ndim) if spectrum.shape[axis] > 1] or [-1]
            return Weighted(
                lambda v: torch.fft.ifftn(spectrum * torch.fft.fftn(v, dim=axes), dim=axes),
                spectrum,
            )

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
