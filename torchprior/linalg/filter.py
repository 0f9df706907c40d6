"""A convolution that is known by its frequency response."""

from dataclasses import dataclass

from torch import Tensor

from torchprior import kernels
from torchprior.kernels.dispatch import is_compiled
from torchprior.linalg.pairs import differentiable
from torchprior.linalg.tensors import complex_dtype


@dataclass(frozen=True)
class Filter:
    """Pads a signal with zeros to `sizes`, filters it periodically, and cuts it back to size.

    `response` is in FFT order, and broadcasts against `(*batch, *sizes)`. The result is complex.
    """

    response: Tensor
    sizes: tuple[int, ...]

    def __call__(self, x: Tensor, gains: Tensor | None = None) -> Tensor:
        """With `gains`, `(*batch, coils, *shape)`: `Σ_c conj(gains_c) filter(gains_c x)`.

        The response then has an axis of length 1 for the coils, if it has any more axes.
        """
        ndim = len(self.sizes)
        response = self.response
        if gains is not None and response.ndim > ndim:
            response = response.squeeze(-ndim - 1)
        x = x.to(complex_dtype(x))

        def apply(values: Tensor) -> Tensor:
            return kernels.convolve(values, response, self.sizes, tuple(x.shape[-ndim:]), gains)

        # A fixed, real response is its own adjoint, so both passes can be compiled.
        is_hermitian = x.requires_grad and not response.is_complex()
        if is_hermitian and is_compiled("convolve", x.detach(), response, gains):
            return differentiable(apply, apply)[0](x)
        return apply(x)
