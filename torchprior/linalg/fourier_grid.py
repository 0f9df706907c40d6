"""The orthonormal Fourier basis of a real or a complex signal."""

import math

import torch
from torch import Tensor

from torchprior import kernels
from torchprior.linalg.memory import constant
from torchprior.linalg.tensors import (
    append_axes,
    complex_dtype,
    last_axes,
    prepend_axes,
    real_dtype,
)


class FourierGrid:
    """FFTs over the last `ndim` axes of signals like `like`; for real signals, the half grid."""

    def __init__(self, like: Tensor, ndim: int) -> None:
        self.shape = tuple(like.shape[-ndim:])
        self.axes = last_axes(ndim)
        self.is_complex = like.is_complex()
        size = self.shape[-1]
        self._kept = size if self.is_complex else size // 2 + 1
        # A column of the half grid also stands for its mirror image, unless it is its own.
        # Scaling it by √2 keeps inner products, which CG relies on.
        index = torch.arange(self._kept, device=like.device)
        paired = (index > 0) & (2 * index != size) & (not self.is_complex)
        self.gain = 1 + (math.sqrt(2) - 1) * paired.to(real_dtype(like))
        self._share = self.gain.square() / math.prod(self.shape)  # of each frequency in a mean

    def fft(self, x: Tensor, with_gain: bool = False) -> Tensor:
        """The unitary FFT; `with_gain`, the coefficients in an orthonormal basis."""
        if self.is_complex:
            return self._dft(x, False)
        return kernels.rfft(x, len(self.shape), math.sqrt(2) if with_gain else 1.0)

    def ifft(self, coefficients: Tensor, with_gain: bool = False) -> Tensor:
        """The inverse of `fft`."""
        if self.is_complex:
            return self._dft(coefficients, True)
        return kernels.irfft(coefficients, self.shape, math.sqrt(0.5) if with_gain else 1.0)

    def filter(self, x: Tensor, response: Tensor) -> Tensor:
        """`ifft(response * fft(x))`."""
        response = prepend_axes(response, len(self.shape))
        if self.is_complex:
            x = x.to(complex_dtype(x))
        return kernels.convolve(x, response, self.shape, self.shape, None)

    def _dft(self, x: Tensor, inverse: bool) -> Tensor:
        axes = tuple(kernels.Axis(size, size) for size in self.shape)
        return kernels.dft(x.to(complex_dtype(x)), axes, inverse, math.prod(self.shape) ** -0.5)

    def crop(self, response: Tensor) -> Tensor:
        """Cut a real filter's response, given on the full grid, to this one."""
        return response[..., : self._kept]

    def fold(self, spectrum: Tensor) -> Tensor:
        """Eigenvalues on this grid of a circulant matrix; for real signals, of its real part."""
        spectrum = prepend_axes(spectrum, len(self.axes))
        if self.is_complex:
            return spectrum
        return self.crop((spectrum + mirror(spectrum, self.axes)) / 2)

    def mean(self, spectrum: Tensor) -> Tensor:
        """The mean over all frequencies, which is the diagonal of the circulant matrix."""
        share = self.gain.square() / self.shape[-1]
        return (spectrum * share).sum(-1, keepdim=True).mean(self.axes, keepdim=True)

    def mean_share(self, spectrum: Tensor, other: Tensor) -> Tensor:
        """The mean of `own / (own + other)` over all frequencies, `(*batch,)`."""
        return kernels.mean_share(
            spectrum, other, self._share.expand((*self.shape[:-1], self._kept))
        )

    def gaussian(self, variance: Tensor | float) -> Tensor:
        """The response of a blur with this `variance`, in squared samples."""
        return (-variance / 2 * self.laplacian()).exp()

    def laplacian(self) -> Tensor:
        """The eigenvalues of `Tᴴ T`, which grow like `|ω|²`."""
        total = _bends(self.gain, self.shape[-1])[: self._kept]
        for axis, size in enumerate(self.shape[-2::-1], 1):
            total = total + append_axes(_bends(self.gain, size), axis)
        return total

    def symmetrize_(self, coefficients: Tensor) -> Tensor:
        """Remove, in place, the rounding noise that no real signal has in its half spectrum.

        The inverse FFT drops that part, so to CG it would be a null space, in which it diverges.
        """
        if self.is_complex or len(self.axes) == 1:
            return coefficients
        return kernels.symmetrize(coefficients, self.shape)


@constant
def _bends(like: Tensor, size: int) -> Tensor:
    cycles = torch.fft.fftfreq(size, dtype=like.dtype, device=like.device)
    return 4 * torch.sin(math.pi * cycles).square()


def mirror(values: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The values at `-ω`."""
    return values.flip(axes).roll((1,) * len(axes), axes)


def fast_length(size: int) -> int:
    """The first length from `size` on whose only prime factors are 2, 3 and 5."""
    while True:
        rest = size
        for prime in (2, 3, 5):
            while rest % prime == 0:
                rest //= prime
        if rest == 1:
            return size
        size += 1
