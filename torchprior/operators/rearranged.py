"""Data that were stored in another order than the operator gives them."""

import torch
from torch import Tensor

from torchprior.linalg.tensors import last_axes
from torchprior.operators.base import LinearOperator


class Rearranged(LinearOperator):
    """From centred k-space, `(*batch, coils, *shape)`, to the order that it was stored in.

    As the last factor of an operator, a layer undoes it on the data instead.

    Args:
        ndim: How many axes the image has.
        coils_last: Whether the coils follow those.
        in_corner: Whether the zero frequency lies at index 0.
    """

    def __init__(self, ndim: int, coils_last: bool, in_corner: bool) -> None:
        super().__init__()
        self.axes, self.coils_last, self.in_corner = last_axes(ndim), coils_last, in_corner

    def forward(self, x: Tensor) -> Tensor:
        if self.in_corner:
            x = torch.fft.ifftshift(x, self.axes)
        return x.movedim(self.axes[0] - 1, -1) if self.coils_last else x

    def adjoint(self, y: Tensor) -> Tensor:
        if self.coils_last:
            y = y.movedim(-1, self.axes[0] - 1)
        return torch.fft.fftshift(y, self.axes) if self.in_corner else y
