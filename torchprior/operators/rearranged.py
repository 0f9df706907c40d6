"""Data that were stored in another order than the operator gives them."""

import torch
from torch import Tensor

from torchprior.linalg.tensors import last_axes, prepend_axes
from torchprior.operators.algebra import factors, map_factors
from torchprior.operators.base import LinearOperator
from torchprior.operators.pointwise import Diagonal, Identity, Mask
from torchprior.operators.records import Log
from torchprior.operators.snapshot import map_tensors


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
        self.axes = last_axes(ndim)
        self.coils_last = coils_last
        self.in_corner = in_corner

    def forward(self, x: Tensor) -> Tensor:
        if self.in_corner:
            x = torch.fft.ifftshift(x, self.axes)
        if not self.coils_last:
            return x
        return x.movedim(self.axes[0] - 1, -1)

    def adjoint(self, y: Tensor) -> Tensor:
        if self.coils_last:
            y = y.movedim(-1, self.axes[0] - 1)
        if not self.in_corner:
            return y
        return torch.fft.fftshift(y, self.axes)

    def note(self, log: Log) -> None:
        """Record how the data were read."""
        log.repair("coils_last", self.coils_last, "The last axis of {y} was taken as coils.")
        message = "The zero frequency of {y} lies in the corner, and was moved to the middle."
        log.repair("in_corner", self.in_corner, message)

    def undone(self, values: Tensor, ndim: int) -> Tensor:
        """The adjoint, for `values` that broadcast against data of `ndim` axes."""
        return self.adjoint(prepend_axes(values, ndim))


def in_order(operator: LinearOperator, ndim: int) -> tuple[LinearOperator, Rearranged | None]:
    """The operator for data of `ndim` axes in the usual order, and the factor that it has lost."""
    parts = factors(operator)
    stored = next((part for part in parts if isinstance(part, Rearranged)), None)
    later = [] if stored is None else parts[parts.index(stored) + 1 :]
    if stored is None or not all(isinstance(part, Mask | Diagonal) for part in later):
        return operator, None

    def change(part: LinearOperator) -> LinearOperator:
        if part in later:
            return map_tensors(part, lambda _, values: stored.undone(values, ndim))
        return Identity() if part is stored else part

    return map_factors(operator, change), stored
